"""Measures speed and memory against the targets: `python bench/speed.py [SECTION ...]`.

Sweeps run on JAX's default devices, so on a GPU machine this times the GPU against the CPU
baselines. Things that are compared take turns, and each time is the best of the turns. A first
call is made beforehand, and what it takes beyond a later one is reported as compile time.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import baselines
import jax
import numpy as np
import scipy.sparse

import jaxdg as dg

LAWS = json.loads((Path(__file__).parents[1] / "tests/golden/laws.json").read_text())
LONG = LAWS["example-8-long"]
NOISE = dg.Gaussian(LONG["sigma"])
SECTIONS = {}


def section(fn):
    SECTIONS[fn.__name__] = fn
    return fn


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


def verdict(what, value, at_least=None, at_most=None):
    met = value >= at_least if at_most is None else value <= at_most
    target = f"≥ {at_least:,}" if at_most is None else f"≤ {at_most:,}"
    print(f"  => {what}: {value:,.2f} (target {target}: {'met' if met else 'MISSED'})", flush=True)


def sweep(problems, horizon, seeds, engine="leap"):
    problems = problems if isinstance(problems, list) else [problems]
    return lambda: dg.sweep(problems, "dg-etc", horizon, seeds, 0, engine), len(problems) * seeds


def example():
    return dg.Problem(dg.Table(LONG["values"]), NOISE)


def sparse_graph(nodes, degree=12):
    ends = np.random.default_rng(0).integers(nodes, size=(2, nodes * degree // 2))
    arcs = scipy.sparse.coo_array((ends[0] != ends[1], ends), shape=(nodes, nodes))
    return (arcs + arcs.T).tocsr().astype(float)


def process(arguments, cores=None, cache=None):
    """Runs Python, and returns its seconds, its peak memory in MB and its output."""
    pin = f"import os; os.sched_setaffinity(0, {cores}); " if cores else ""
    report = "open('/proc/self/status').read().split('VmHWM:')[1].split()[0]"
    code = f"{pin}import atexit; atexit.register(lambda: print({report})); {arguments}"
    env = os.environ | ({"XDG_CACHE_HOME": cache} if cache else {})
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code], env=env, cwd=Path(__file__).parent, capture_output=True
    )
    if done.returncode:
        sys.exit(done.stderr.decode())
    *output, peak = done.stdout.decode().splitlines()
    return time.perf_counter() - start, int(peak) / 1024, output


def command(*words, cache):
    return process(f"from jaxdg._src.cli.main import main; exit(main({[*words]}))", cache=cache)


@section
def leap():
    """leap against the Numba loop, on example-8-long"""
    numba = (lambda: baselines.dg_etc(LONG["values"], LONG["sigma"], 1e12, 128), 128)
    base, ours = race({"Numba loop": numba, "leap": sweep(example(), 1e12, 1 << 18)})
    verdict("leap / baseline", base / ours, at_least=2000)


@section
def horizon():
    """leap's cost against the horizon"""
    short, long = race({f"T = {t:g}": sweep(example(), t, 1 << 18) for t in (1e9, 1e15)})
    verdict("cost at 1e15 / at 1e9", long / short, at_most=1.5)


@section
def instances():
    """1,000 different d = 8 tables × 100 seeds, against one × 100,000"""

    def tables(family):
        return [
            dg.Problem(dg.Table(f.table()), NOISE) for f in dg.random_functions(family, 8, 1000)
        ]

    for family in ("signed-power", "directed-cut"):
        many = tables(family)
        jobs = {f"one {family}": sweep(many[0], 1e12, 100_000), "1,000": sweep(many, 1e12, 100)}
        one, all_of_them = race(jobs)
        verdict("cost of a run, many / one", all_of_them / one, at_most=1.5)


@section
def graphs():
    """leap on sparse cuts of mean degree 12, at T = 1e15"""
    problems = {n: dg.Problem(dg.Cut(sparse_graph(n))) for n in (800, 8000)}
    small, large = race({f"{n} nodes": sweep(p, 1e15, 512) for n, p in problems.items()}, 3)
    verdict("cost, 8,000 / 800 nodes", large / small, at_most=15)


@section
def batch():
    """batch on a directed cut with d = 16, at T = 1e7"""
    problem = dg.Problem(dg.random_functions("directed-cut", 16, 1)[0], NOISE)
    numba = (lambda: baselines.dg_etc(problem.f.table(), LONG["sigma"], 1e7, 128), 128)
    # A round costs `step` the same at any horizon, so a hundredth of the rounds stands for a run.
    job, runs = sweep(problem, 1e5, 512, "step")
    jobs = {"Numba loop": numba, "batch": sweep(problem, 1e7, 128, "batch")}
    base, ours, step = race(jobs | {"step (from T = 1e5)": (job, runs / 100)}, 3)
    verdict("batch / baseline", base / ours, at_least=1)
    verdict("batch / step", step / ours, at_least=10)


@section
def cores():
    """leap on two cores against one, on CPU"""
    code = (
        "os.environ['JAX_PLATFORMS'] = 'cpu'; import speed; "
        "job = speed.sweep(speed.example(), 1e12, 1 << 19)[0]; job(); "
        "print(min(speed.seconds(job) for _ in range(5)))"
    )
    allowed = sorted(os.sched_getaffinity(0))
    times = [[float(process(code, set(allowed[:n]))[2][-1]) for n in (1, 2)] for _ in range(2)]
    one, two = np.min(times, axis=0)
    verdict("two cores / one", one / two, at_least=1.7)


@section
def offline():
    """offline Double Greedy, best of 4,096 on an 800-node cut"""
    graph = sparse_graph(800)
    f, key = dg.Cut(graph), jax.random.key(0)
    base, ours = race(
        {
            "NumPy, all runs at once": (lambda: baselines.double_greedy(graph, 4096), 4096),
            "jaxdg.solve": (lambda: float(dg.solve(f, key, 4096).value), 4096),
        }
    )
    print(f"  => solve / NumPy: {base / ours:.2f} (no target)")


@section
def hardness():
    """hardness: 10,000 gradients at d = 10, and one enumeration at d = 24"""
    weights = np.random.default_rng(0).random((10_000, 10, 10))
    gap = jax.value_and_grad(lambda w: dg.hardness(dg.Cut(w, directed=True), 0.01).gap)
    with jax.enable_x64(True):
        call = jax.jit(jax.vmap(gap))
        race({"gap and gradient": (lambda: jax.block_until_ready(call(weights)), 10_000)}, 3)
    code = "import jaxdg as dg; dg.hardness(dg.random_functions('{}', 24, 1)[0])"
    for family in ("directed-cut", "coverage"):
        took, peak, _ = process(code.format(family))
        verdict(f"{family}, d = 24, whole process, seconds", took, at_most=30)
        verdict("peak MB", peak, at_most=2000)


@section
def cli():
    """`jaxdg run`, whole process"""
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (command("run", cache=cache)[0] for _ in range(4))
    verdict("cold cache, seconds", cold, at_most=60)
    verdict("warm cache, seconds", min(warm), at_most=10)


@section
def memory():
    """a million seeds of the example at T = 1e12, stored and reported"""
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        for seeds in ("4096", "1e5", "1e6"):  # The first only fills the compilation cache.
            flags = ["--policy", "dg-etc", "--horizon", "1e12", "--out", f"{folder}/{seeds}"]
            took, peak, _ = command("run", "--seeds", seeds, *flags, cache=folder)
            peaks.append(peak)
    print(f"  a million seeds took {took:.1f} s")
    verdict("peak MB", peaks[2], at_most=2000)
    verdict("peak, 1e6 / 1e5 seeds", peaks[2] / peaks[1], at_most=1.3)


@section
def loading():
    """reading edge lists of 100,000 and 1,000,000 edges"""
    code = (
        "import time, tracemalloc, jaxdg; load = jaxdg.load; t = time.time(); load({0!r}); "
        "t = time.time() - t; tracemalloc.start(); load({0!r}); "
        "print(t, tracemalloc.get_traced_memory()[1] / 2**20)"
    )
    costs = []
    with tempfile.TemporaryDirectory() as folder:
        for edges in (10**5, 10**6):
            path = f"{folder}/{edges}.csv"
            ends = np.random.default_rng(0).integers(edges // 10, size=(edges, 2))
            np.savetxt(path, ends, "%d", ",")
            costs.append(np.array(process(code.format(path))[2][-1].split(), float))
            print(f"  {edges:>9,} edges: {costs[-1][0]:.1f} s, {costs[-1][1]:.0f} MB")
    verdict("time or memory ratio, whichever is higher", max(costs[1] / costs[0]), at_most=13)


def g14(path):
    print("g14: 1,024 seeds of both policies at T = 1e13, whole process, cold cache")
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "--horizon",
            "1e13",
            "--seeds",
            "1024",
            "--optimum",
            "3064",
            "--policy",
            "dg-etc",
            "--policy",
            "rgl",
        ]
        took, peak, _ = command("run", path, *flags, "--out", f"{folder}/out", cache=folder)
    verdict("seconds", took, at_most=120)
    verdict("peak MB", peak, at_most=2000)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--g14", metavar="FILE", help="also time the command on Gset's G14")
    args = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.devices()}, {len(os.sched_getaffinity(0))} CPU cores")
    for name in args.sections or SECTIONS:
        print(f"{name}: {SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name]()
    if args.g14:
        g14(str(Path(args.g14).resolve()))
