"""Reference values, small instances, and the statistical tests that the suite shares."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats

import jaxdg as dg
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.stacks import Common
from jaxdg._src.cell.cell import resolve
from jaxdg._src.cell.instance import Instance
from jaxdg._src.conformance.reference import LAWS
from jaxdg._src.engines.interface import Slice
from jaxdg._src.engines.one_run import checkpoint_rounds
from jaxdg._src.engines.slicing import Slicer
from jaxdg._src.store.layout import OPTIONAL
from jaxdg._src.sweep.program import Batch, Row, Setup
from jaxdg._src.xla.streams import Stream

ROOT = Path(__file__).parents[1]
FORMULAS = json.loads((ROOT / "tests/golden/formulas.json").read_text())
FAMILIES = [
    "signed-power",
    "modular",
    "cut",
    "directed-cut",
    "coverage",
    "facility-location",
    "log-det",
    "concave-over-modular",
]
# Each assertion below fails a right answer with at most this probability, by Bonferroni's bound.
LEVEL = 1e-4
# Optimised code takes four times as long to compile, and a ninth as long to run. That pays past so
# many rounds, or on leap so many items, over all runs.
WORTH_OPTIMISING = {"step": 3e6, "batch": 3e6, "leap": 1e5}


def golden_problem(name):
    case = LAWS[name]
    return dg.Problem(dg.Table(case["values"]), dg.Gaussian(case["sigma"]), c=case["c"])


def public_instance(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public instance {name} is not distributed with jaxdg")
    return path


def resolved(problem):
    """A problem as engines see it, inside compiled code."""
    return as_arrays(Instance.of(problem))


def small_batch(problem, engine, lanes=1):
    """The arguments of a sweep's compiled code, for one instance under DG-ETC."""
    cell, rounds = engine.readied(resolve(problem, dg.DGETC(), 1e12)), checkpoint_rounds(1e12, 32)
    rows = Row(dg.stack([cell.instance]), np.zeros(1, int))
    setups = Setup(*map(Common, (cell.policy, cell.horizon, rounds, np.int64(0))))
    bare = cell._replace(instance=None, policy=None, horizon=None)
    batch = Batch(bare, rows, setups, np.arange(lanes), Stream.from_seed(0))
    part = None
    if engine.has_slices:
        (slicer := Slicer()).prepare(cell, rounds, engine, (1, lanes))
        part = Slice(slicer.first_state(), np.float64(1))
    return batch, engine, ("regret", "half_regret", "committed", *OPTIONAL), part


def all_masks(d):
    return np.arange(1 << d)[:, None] >> np.arange(d) & 1 == 1


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def assert_mean(sample, mean, sd=0.0, runs=1):
    """A t-test on each column, counting the reference's own error. Certain values must match."""
    sample, mean = np.asarray(sample, float), np.asarray(mean)
    variance = np.maximum(sample.var(axis=0, ddof=1), np.square(sd))
    error = np.sqrt(variance / len(sample) + np.square(sd) / runs)
    limit = scipy.stats.t.isf(LEVEL / 2 / mean.size, len(sample) - 1) * error + 1e-9 * np.abs(mean)
    assert np.all(np.abs(sample.mean(axis=0) - mean) <= limit), (sample.mean(axis=0), mean, limit)


def assert_deciles(sample, deciles, runs):
    """A Kolmogorov-Smirnov test at the reference's deciles, which allows for atoms."""
    sample = np.asarray(sample, float).reshape(len(sample), -1, 1)
    deciles, levels = np.reshape(deciles, (-1, 9)), np.arange(1, 10) / 10
    limit = scipy.stats.kstwobign.isf(LEVEL / len(deciles)) * np.sqrt(1 / len(sample) + 1 / runs)
    slack = 1e-9 * np.abs(deciles)
    assert np.all((sample < deciles - slack).mean(axis=0) <= levels + limit)
    assert np.all((sample <= deciles + slack).mean(axis=0) >= levels - limit)


def assert_same_law(a, b):
    """A two-sample Kolmogorov-Smirnov test on each column. Rounding counts as a tie."""
    a, b = (np.asarray(x, float).reshape(len(x), -1) for x in (a, b))
    step = 1e-9 * np.abs(np.vstack([a, b])).max(axis=0) + 1e-12
    a, b = (np.round((x - a[0]) / step) for x in (a, b))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ks_2samp")
        values = scipy.stats.ks_2samp(a, b).pvalue
    assert values.min() > LEVEL / len(values), f"column {values.argmin()}: p = {values.min():.1g}"


def optimise(on=True):
    """Compiles as users do, for the rest of a test that takes longer to run than to compile."""
    jax.config.update("jax_disable_most_optimizations", not on)


def columns(runs):
    return np.column_stack([runs["tau"], runs["p"], runs["regret"]])


def cell(problem, policy, horizon, seeds, engine, seed=0, **options):
    """Returns one cell's runs as {name: array[seeds, ...]}."""
    work = seeds * (problem.f.d if engine == "leap" else horizon)
    optimise(work > WORTH_OPTIMISING[engine])
    data = dg.sweep([problem], [policy], [horizon], seeds, seed, engine, **options)
    assert data["engine"].item() == engine
    return {name: values.values[0, 0, 0] for name, values in data.items()}


def assert_engines_agree(problem, policy, horizon, seeds=400, engines=("leap", "batch")):
    """Compares τ, p and regret in law. The two engines get independent root seeds."""
    a = cell(problem, policy, horizon, seeds * (4 if engines[0] == "leap" else 1), engines[0], 1)
    b = cell(problem, policy, horizon, seeds, engines[1], seed=2)
    assert_same_law(*(columns(x) for x in (a, b)))
    assert_mean(b["curve"], a["curve"].mean(axis=0), a["curve"].std(axis=0), len(a["curve"]))
    return a, b
