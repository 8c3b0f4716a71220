"""A stored sweep records runs soon, on a clock that the tests set."""

import numpy as np
import pytest
import xarray as xr
from support import golden_problem

import jaxdg as dg
from jaxdg._src.engines.slicing import Reached
from jaxdg._src.sweep import narrowing, workers
from jaxdg._src.sweep.shards import PausedBatch


def test_a_stored_sweep_records_within_a_minute_and_keeps_its_runs(
    tmp_path, slices_of, monkeypatch
):
    def sweep(out):
        problem = golden_problem("averaged-tie")
        return dg.sweep(problem, "gradient", 2000, 15, shard_size=16, out=out, device="cpu")

    whole, clock, records, run_task = sweep(None), [], [0.0], workers.run_task

    def timed(*arguments):
        clock.append((report := run_task(*arguments)).seconds)
        if report.done.any():
            records.append(sum(clock))
        return report

    monkeypatch.setattr(workers, "run_task", timed)
    monkeypatch.setattr(workers.machine, "thread_devices", list)
    slices_of(2e-6, lambda lanes: 0.15 * lanes + 0.15)  # A run has 55 slices.
    xr.testing.assert_allclose(sweep(tmp_path), whole, rtol=1e-11)
    assert sum(clock) > 120 and np.diff(records).max() < 60


def settled_width(fixed, a_run, width=256):
    """Narrows a batch whose time is a fixed part and a part for each run, until it stays."""
    wider = None
    while True:
        whole = fixed + a_run * width
        paused = PausedBatch(np.arange(1), np.arange(width), [], Reached(1, 0.0, True), 1.0, wider)
        _, new = narrowing.narrower((1, width), paused, whole, narrowing.PATIENCE)
        if new == width:
            return width
        wider, width = (width, whole), new


@pytest.mark.parametrize(
    ("fixed", "a_run", "width"),
    [(1, 0.1, 256), (10, 0.5, 64), (0, 100, 1), (1000, 50, 16)],
    ids=["quick", "a minute", "dear runs", "one run takes over a minute"],
)
def test_a_batch_is_narrowed_only_while_that_helps(fixed, a_run, width):
    assert settled_width(fixed, a_run) == width
