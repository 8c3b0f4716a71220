"""What the benchmarks share: racing jobs in turns, whole processes, and the command line.

Things that are compared take turns, and each time is the best of the turns. A first call is made
beforehand, and what it takes beyond a later one is reported as compile time.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
os.environ.setdefault("JAXDG_CACHE", "off")  # Or compile times would depend on what was run before.


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def race(jobs, turns=5):
    """Times {name: (job, runs)} in turns, prints each, and returns the seconds for one run."""
    first = [seconds(job) for job, _ in jobs.values()]
    later = np.min([[seconds(job) for job, _ in jobs.values()] for _ in range(turns)], axis=0)
    each = later / [runs for _, runs in jobs.values()]
    for name, a_run, compiling in zip(jobs, each, np.maximum(first - later, 0), strict=True):
        print(f"  {name:<42}{1 / a_run:>12,.1f} runs/s   compile {compiling:4.1f} s")
    return each


def result(what, value):
    print(f"  => {what}: {value:,.2f}", flush=True)


def environment(cache=None, source=None):
    env = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    env |= {"XDG_CACHE_HOME": cache, "JAXDG_CACHE": cache} if cache else {}
    return env | ({"PYTHONPATH": source} if source else {})


@contextlib.contextmanager
def source_at(commit):
    """Yields a folder with jaxdg's source as of a commit."""
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.check_output(["git", "archive", commit, "jaxdg"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        yield source


@contextlib.contextmanager
def resident(setup, job, source):
    """Starts Python and runs a job once. Yields a function that has it run again, and times it."""
    loop = f"for _ in sys.stdin: print(harness.seconds(lambda: {job}), flush=True)"
    words = [sys.executable, "-c", f"import sys, harness; {setup}\n{loop}"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        words, env=environment(source=source), cwd=ROOT / "bench", **pipes
    ) as child:

        def time_once():
            print(file=child.stdin, flush=True)
            return float(child.stdout.readline())

        time_once()
        yield time_once


def process(code, cores=None, cache=None, source=None):
    """Runs Python, and returns its seconds, its peak memory in MB and its output's lines."""
    pin = f"import os; os.sched_setaffinity(0, {cores}); " if cores else ""
    report = "open('/proc/self/status').read().split('VmHWM:')[1].split()[0]"
    code = f"{pin}import atexit; atexit.register(lambda: print({report})); {code}"
    env, start = environment(cache, source), time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code], env=env, cwd=ROOT / "bench", capture_output=True
    )
    if done.returncode:
        sys.exit(done.stderr.decode())
    *output, peak = done.stdout.decode().splitlines()
    return time.perf_counter() - start, int(peak) / 1024, output


def command(*words, **options):
    return process(f"from jaxdg._src.cli.main import main; exit(main({[*words]}))", **options)


def sparse_graph(nodes, degree=12):
    ends = np.random.default_rng(0).integers(nodes, size=(2, nodes * degree // 2))
    arcs = scipy.sparse.coo_array((ends[0] != ends[1], ends), shape=(nodes, nodes))
    return (arcs + arcs.T).tocsr().astype(float)


def main(description, *sections):
    """Runs the sections named on the command line, or all."""
    sections = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    for name in parser.parse_args().sections or sections:
        print(f"{name}: {sections[name].__doc__}", flush=True)
        sections[name]()
