"""The engines' speed, against a Numba loop and each other: `python bench/speed.py [SECTION ...]`.

Sweeps run on JAX's default devices, so on a GPU machine this times the GPU against the CPU loop.
"""

import collections
import functools
import itertools
import os
import tempfile
import unittest.mock
from pathlib import Path

import baselines
import jax
import jax.numpy as jnp
import networkx
import numpy as np
from harness import main, process, race, result, seconds, sparse_graph

import jaxdg as dg
from jaxdg._src.conformance import reference
from jaxdg._src.sweep import program

LONG = reference.LAWS["example-8-long"]
NOISE = dg.Gaussian(LONG["sigma"])


class Scaled(dg.DoubleGreedyPolicy):
    """A user's rule with a parameter, which `leap` must first prove smooth."""

    def __init__(self, scale):
        self.scale = scale

    def margin(self, alpha, beta, tau, setting):
        g = dg.confidence_width(setting.d, setting.horizon, setting.c, setting.sigma)
        return dg.smallest_loss(alpha, beta)[1] * jnp.sqrt(tau) + self.scale * g


def sweep(problems, horizon, seeds, engine="leap", policy="dg-etc"):
    problems = problems if isinstance(problems, list) else [problems]
    return lambda: dg.sweep(problems, policy, horizon, seeds, 0, engine), len(problems) * seeds


def example():
    return dg.Problem(dg.Table(LONG["values"]), NOISE)


def baseline():
    """the Numba loop against the reference laws that it can play"""
    for name, case in reference.LAWS.items():
        is_plain = (
            case["policy"] == "dg-etc" and case["delta"] == 1 and case["c"] == max(case["values"])
        )
        if is_plain and name != "horizon-ends-exploring":
            found = baselines.dg_etc(case["values"], case["sigma"], case["horizon"], 1000)
            value = reference.p_value(dict(zip(("tau", "p", "regret"), found, strict=True)), case)
            print(f"  {name}: p = {value:.2g}")
            assert value > reference.LEVEL, "the baseline is wrong"


def leap():
    """leap against the Numba loop, on the eight-item example at T = 1e12"""
    numba = (lambda: baselines.dg_etc(LONG["values"], LONG["sigma"], 1e12, 128), 128)
    base, ours = race({"Numba loop": numba, "leap": sweep(example(), 1e12, 1 << 18)})
    result("leap's speed / the loop's", base / ours)


def purposes():
    """where a run's time goes on the example at T = 1e12: use one core"""
    compiled, inside, seeds = program.run_batch.timed, [], 1 << 18

    def timed(*arguments, **options):
        found, seconds = compiled(*arguments, **options)
        inside.append(seconds)
        return found, seconds

    def times(policy, keep):
        inside.clear()
        whole = seconds(lambda: dg.sweep(example(), policy, 1e12, seeds, keep=keep))
        return whole, sum(inside)

    of_items = ["tau", "p", "stopped_early"]
    jobs = list(itertools.product(("dg-etc", "rgl"), ([*of_items, "curve"], of_items, [])))
    with unittest.mock.patch.object(program.run_batch, "timed", timed):
        turns = [[times(*job) for job in jobs] for _ in range(15)]
    best = np.min(turns, axis=0).reshape(2, 3, 2) / seeds * 1e6
    (whole, with_curve), (_, no_curve), (bare, _) = best.transpose(1, 2, 0)
    parts = {
        "the whole sweep": whole,
        "the driver": whole - with_curve,
        "the curve": with_curve - no_curve,
        "the walk to the stop": no_curve - no_curve[1],
        "the rest": no_curve[[1, 1]],
        "the whole sweep with keep=[]": bare,
    }
    for name, (dg_etc, rgl) in parts.items():
        print(f"  {name:<30} DG-ETC {dg_etc:.2f} µs, RGL {rgl:.2f} µs")


def horizon():
    """leap's cost against T: the example, and Bernoulli rewards with 30 successes an item"""
    short, long = race({f"T = {t:g}": sweep(example(), t, 1 << 18) for t in (1e9, 1e15)})
    result("cost at 1e15 / at 1e9", long / short)

    def rare(horizon):
        values = np.array([0.3, 1, 0, 0.7]) * 30 / float(dg.tau_max(2, horizon))
        return sweep(dg.Problem(dg.Table(values), dg.Bernoulli(), c=1.0), horizon, 4096)

    short, long = race({f"rare successes, T = {t:g}": rare(t) for t in (1e9, 1e15)}, 3)
    result("cost at 1e15 / at 1e9", long / short)


def instances():
    """1,000 different d = 8 tables × 100 seeds, against each alone in a batch of the same size"""
    for family in ("signed-power", "directed-cut"):
        many = [
            dg.Problem(dg.Table(f.table()), NOISE) for f in dg.random_functions(family, 8, 1000)
        ]
        alone, together = (
            (lambda x=many, n=n: dg.sweep(x, "dg-etc", 1e12, n, shard_size=1000), 1000 * n)
            for n in (1000, 100)
        )
        one, all_at_once = race({f"{family}, one at a time": alone, "together": together}, 3)
        result("cost of a run, together / alone", all_at_once / one)


def grids():
    """grids of a policy's parameter with a few seeds each, against as many runs in one cell"""
    scales, horizons = np.linspace(1, 2, 64), np.geomspace(1e9, 1e15, 24).round()
    karate = dg.Problem(dg.Cut(networkx.karate_club_graph()), NOISE)
    cases = {
        "DG-ETC": (example(), lambda scale: dg.DGETC(scale=scale), horizons, 64),
        "a user's rule": (example(), Scaled, horizons, 64),
        "GradientBandit": (karate, dg.GradientBandit, [10_000], 4),
    }
    for name, (problem, build, times, seeds) in cases.items():
        policies, runs = dg.grid(build, scale=scales), len(scales) * len(times) * seeds
        whole = functools.partial(dg.sweep, problem, policies, times, seeds)
        one = functools.partial(dg.sweep, problem, build(1.5), times[len(times) // 2], runs)
        alone, grid = race({f"{name}, one cell": (one, runs), "the grid": (whole, runs)}, 9)
        result(
            f"cost of 64 values × {len(times)} horizons × {seeds} seeds / one cell's", grid / alone
        )


def graphs():
    """leap on sparse cuts of mean degree 12, at T = 1e15"""
    problems = {n: dg.Problem(dg.Cut(sparse_graph(n))) for n in (800, 8000)}
    small, large = race({f"{n} nodes": sweep(p, 1e15, 512) for n, p in problems.items()}, 3)
    result("cost, 8,000 / 800 nodes", large / small)


def batch():
    """batch on the example at T = 1e12, and on directed cuts at T = 1e7"""
    cases = {"the example": (example(), 1e12)}
    for d in (8, 16):
        cases[f"d = {d}"] = dg.Problem(dg.random_functions("directed-cut", d, 1)[0], NOISE), 1e7
    for name, (problem, horizon) in cases.items():
        loop = functools.partial(baselines.dg_etc, problem.f.table(), LONG["sigma"], horizon, 128)
        base, ours = race({"Numba loop": (loop, 128), name: sweep(problem, horizon, 128, "batch")})
        result("batch's speed / the loop's", base / ours)


def exact():
    """step on a directed cut with d = 16, at T = 1e7"""
    problem = dg.Problem(dg.random_functions("directed-cut", 16, 1)[0], NOISE)
    numba = (lambda: baselines.dg_etc(problem.f.table(), LONG["sigma"], 1e7, 128), 128)
    jobs = {"Numba loop": numba}
    for policy in ("dg-etc", "uniform"):  # A round costs `step` the same at any horizon.
        job, runs = sweep(problem, 2e4, 2048, "step", policy)
        jobs[f"step, {policy} (from T = 2e4)"] = job, runs / 500
    base, step, uniform = race(jobs, 3)
    result("step's cost / the loop's", step / base)
    result("the same for UniformRandom", uniform / base)


def cores():
    """leap on two cores against one, on CPU"""
    code = (
        "os.environ['JAX_PLATFORMS'] = 'cpu'; import harness, speed; "
        "job = speed.sweep(speed.example(), 1e12, 1 << 19)[0]; job(); "
        "print(min(harness.seconds(job) for _ in range(5)))"
    )
    allowed = sorted(os.sched_getaffinity(0))
    times = [[float(process(code, set(allowed[:n]))[2][-1]) for n in (1, 2)] for _ in range(2)]
    one, two = np.min(times, axis=0)
    result("two cores / one", one / two)


def offline():
    """offline Double Greedy, best of 4,096 on an 800-node cut"""
    graph = sparse_graph(800)
    f, key = dg.Cut(graph), jax.random.key(0)
    numpy = (lambda: baselines.double_greedy(graph, 4096), 4096)
    base, ours = race(
        {
            "NumPy, all runs at once": numpy,
            "solve": (lambda: float(dg.solve(f, key, 4096).value), 4096),
        }
    )
    result("solve's speed / NumPy's", base / ours)


def hardness():
    """hardness: 10,000 gradients at d = 10"""
    weights = np.random.default_rng(0).random((10_000, 10, 10))
    gap = jax.value_and_grad(lambda w: dg.hardness(dg.Cut(w, directed=True), 0.01).gap)
    with jax.enable_x64(True):
        call = jax.jit(jax.vmap(gap))
        race({"gap and gradient": (lambda: jax.block_until_ready(call(weights)), 10_000)}, 3)


def profile():
    """where the compiled code spends its time, by XLA's profiler"""
    cut = dg.Problem(dg.random_functions("directed-cut", 16, 1)[0], NOISE)
    jobs = {"leap": sweep(example(), 1e12, 1 << 17), "step": sweep(cut, 4000, 2048, "step")}
    for name, (job, _) in jobs.items():
        job()
        with tempfile.TemporaryDirectory() as folder:
            with jax.profiler.trace(folder):
                job()
            data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        times = collections.Counter()
        for event in (x for plane in data.planes for line in plane.lines for x in line.events):
            if (
                "fusion" in event.name or event.name.startswith("copy")
            ) and not event.name.startswith("end:"):
                times[event.name] += event.duration_ns
        shares = np.sort([*times.values()])[::-1] / times.total()
        half = np.searchsorted(shares.cumsum(), 0.5) + 1
        print(
            f"  {name}: {len(shares)} kernels; the dearest takes {shares[0]:.0%}, and half the "
            f"time takes {half}"
        )


if __name__ == "__main__":
    main(
        __doc__,
        baseline,
        leap,
        purposes,
        horizon,
        instances,
        grids,
        graphs,
        batch,
        exact,
        cores,
        offline,
        hardness,
        profile,
    )
