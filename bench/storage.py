"""Reading large files and writing stores: `python bench/storage.py [SECTION ...]`."""

import concurrent.futures
import functools
import tempfile

import numpy as np
import pandas as pd
from harness import command, main, process, result, seconds
from speed import example

import jaxdg as dg


class Replay:
    """An executor of 32 workers that runs one shard of each shape, and then repeats its answer."""

    _max_workers = 32

    def __init__(self):
        self.reports = {}

    def submit(self, run, shard, rows, setups, task, *options):
        shape = task.wanted.shape
        if shape not in self.reports:
            self.reports[shape] = run(shard, rows, setups, task, *options)
        report, future = self.reports[shape], concurrent.futures.Future()
        assert not report.left, "a shard took over a slice, so its answer cannot be repeated"
        future.set_result(report._replace(results=dict(report.results)))
        return future


def writer():
    """how many workers the one writer keeps up with, at d = 8"""
    code = (
        "import harness, speed; job = speed.sweep(speed.example(), 1e12, 1 << 18)[0]; job(); "
        "print(harness.seconds(job) / (1 << 18))"
    )
    a_run, seeds = float(process(code, {0})[2][-1]), 1 << 22
    print(f"  one worker makes {1 / a_run:,.0f} runs/s")
    for keep in ([], ["tau"], ["tau", "p", "stopped_early", "curve"]):
        options = {"executor": Replay(), "keep": keep}
        for _ in range(2):  # The first turn makes the answers.
            with tempfile.TemporaryDirectory() as out:
                job = functools.partial(dg.sweep, example(), "dg-etc", 1e12, seeds, out=out)
                took = seconds(functools.partial(job, **options))
        result(f"keep={keep}: {seeds / took:,.0f} runs/s, in workers", a_run * seeds / took)


def memory():
    """a million seeds of the example at T = 1e12, stored and reported by the command line"""
    with tempfile.TemporaryDirectory() as folder:
        for seeds in ("1e5", "1e6"):
            flags = ["--policy", "dg-etc", "--horizon", "1e12", "--out", f"{folder}/{seeds}"]
            took, peak, _ = command("run", "--seeds", seeds, *flags, cache=folder)
            print(f"  {seeds} seeds: {took:.1f} s, {peak:.0f} MB")


def reading():
    """ten million edges on a million nodes against pandas.read_csv, and with one comment"""
    code = (
        "import time, pandas, jaxdg; read = {}; t = time.time(); read({!r}); print(time.time() - t)"
    )
    ends = np.random.default_rng(0).integers(10**6, size=(2, 10**7))
    table = pd.DataFrame({"source": ends[0], "target": ends[1]})
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/edges.csv"
        for name, edges in (
            ("plain", table),
            ("weighted", table.assign(weight=ends.sum(axis=0) % 97 / 8)),
        ):
            edges.to_csv(path, index=False)
            for cores in ({0}, {0, 1}):  # Given a path, pandas reads on every core.
                readers = [code.format(x, path) for x in ("pandas.read_csv", "jaxdg.load")]
                runs = [[process(reader, cores) for reader in readers] for _ in range(3)]
                theirs, ours = np.min([[float(x[2][-1]) for x in turn] for turn in runs], axis=0)
                took = f"{ours:.1f} s, {runs[0][1][1]:.0f} MB"
                result(f"{name}, {len(cores)} core(s): {took}; time / pandas's", ours / theirs)
            with open(path, "a") as file:
                file.write("# A comment among the edges.\n")
            edges[:1].to_csv(path, mode="a", index=False, header=False)
            _, peak, output = min(process(code.format("jaxdg.load", path)) for _ in range(3))
            result(
                f"  with a comment: {peak:.0f} MB; time / that without", float(output[-1]) / ours
            )


if __name__ == "__main__":
    main(__doc__, writer, memory, reading)
