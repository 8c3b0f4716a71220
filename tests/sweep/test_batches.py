"""A worker's side of a sweep: stopping, JAX's settings, and an accelerator's memory."""

import threading

import jax
import numpy as np
import pytest
import xarray as xr
from support import golden_problem

import jaxdg as dg
from jaxdg._src.base import machine
from jaxdg._src.sweep import program, sizes, workers
from jaxdg._src.sweep.forecast import Forecast
from jaxdg._src.xla import jit
from jaxdg._src.xla.settings import settings_here

EXAMPLE = golden_problem("example-4")


@pytest.mark.parametrize("stop", [KeyboardInterrupt, ValueError])
@pytest.mark.parametrize(("policy", "engine"), [("uniform", "step"), ("dg-etc", "batch")])
def test_nothing_goes_on_after_ctrl_c_or_an_error(monkeypatch, policy, engine, stop):
    def press(*_):
        raise stop

    monkeypatch.setattr(Forecast, "note", press)
    with pytest.raises(stop):
        dg.sweep(golden_problem("averaged-tie"), policy, 1e15, 3, engine=engine, shard_size=3)
    for thread in (x for x in threading.enumerate() if x.name == workers._THREAD):
        thread.join(60)  # On a busy machine, the last slice may outlast the sweep's own wait.
        assert not thread.is_alive()


def test_with_blocks_reach_the_threads():
    seen = set()

    class Noting(dg.UniformRandom):
        def ask(self, key, state):
            is_worker = threading.current_thread() is not threading.main_thread()
            seen.add((is_worker, jax.config.jax_default_matmul_precision))
            return super().ask(key, state)

    with jax.default_matmul_precision("highest"):
        dg.sweep(EXAMPLE, Noting(), 10, 1)
    assert seen == {(False, "highest"), (True, "highest")}


def test_a_block_that_only_forbids_things_does_not_stop_the_threads():
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        assert not settings_here()


@pytest.fixture
def accelerator(monkeypatch):
    """Gives a function that has the CPU pass for an accelerator with so many bytes."""
    return lambda memory: monkeypatch.setattr(machine, "memory_of", lambda device: memory)


def test_an_accelerator_starts_from_a_batch_that_fits_and_compiles_through_the_cache(
    accelerator, monkeypatch, calls
):
    widths, compile = [], jit._program

    def noted(fn, static, layout, leaves, *others):
        if fn.__name__ == "run_batch":
            widths.append(len(layout.unflatten(leaves)[0].seeds))
        return compile(fn, static, layout, leaves, *others)

    monkeypatch.setattr(jit, "_program", noted)
    monkeypatch.setattr(sizes, "bytes_a_run", lambda *_: 1 << 18)
    accelerator(5 << 18)
    dg.sweep(EXAMPLE, "uniform", 10, 4096, checkpoints=31, shard_size=4096)
    (shape,) = set(calls)
    assert widths == [4, shape[1]] and 64 <= shape[1] < 4096


def test_an_accelerators_shards_follow_its_memory_and_not_the_stores_chunk(
    accelerator, monkeypatch
):
    def look(shard, task, *_):
        raise InterruptedError(task.wanted.size)

    monkeypatch.setattr(workers, "run_task", look)
    monkeypatch.setattr(machine, "thread_devices", list)
    accelerator(60 << 30)
    with pytest.raises(InterruptedError, match="8192"):
        dg.sweep(dg.Problem(dg.Modular(np.ones(10_000))), "rgl", 1e12, 10**5, keep=[])


def test_a_batch_that_runs_out_of_memory_is_halved(monkeypatch):
    whole, timed, most = (
        dg.sweep(EXAMPLE, "uniform", 10, 64, shard_size=8),
        program.run_batch.timed,
        8,
    )

    def cramped(batch, *others, **options):
        if len(batch.seeds) > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return timed(batch, *others, **options)

    monkeypatch.setattr(program.run_batch, "timed", cramped)
    xr.testing.assert_equal(dg.sweep(EXAMPLE, "uniform", 10, 64, shard_size=32), whole)
    most = 0
    with pytest.raises(MemoryError, match="one run does not fit"):
        dg.sweep(EXAMPLE, "uniform", 10, 64)
