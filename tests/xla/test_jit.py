"""Small work compiles few programs, and compiling leaves Python as it was."""

import contextlib
import gc

import jax.monitoring
import networkx
import numpy as np
import pandas
import pytest

import jaxdg as dg
from jaxdg._src.base import machine
from jaxdg._src.xla.jit import cached_jit


@contextlib.contextmanager
def programs_compiled(at_most):
    """Counts every program that XLA is asked for, also one that is then found on the disk."""
    asked = []

    def note(event, *_, fun_name=None, **__):
        if event == "/jax/core/compile/backend_compile_duration":
            asked.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert len(asked) <= at_most, asked


@pytest.fixture(autouse=True)
def nothing_from_the_disk(monkeypatch):
    monkeypatch.setenv("JAXDG_CACHE", "off")


def test_the_best_pair_of_the_karate_club_takes_few_programs():
    with programs_compiled(at_most=5):
        dg.Problem(dg.Influence(networkx.karate_club_graph(), worlds=96), max_size=2)


def test_a_built_in_function_is_one_program_however_often_it_is_called():
    f, masks = dg.Influence(networkx.path_graph(13), worlds=33), np.eye(13, dtype=bool)
    with programs_compiled(at_most=2):
        assert np.array_equal(f(masks), f(masks))


def test_a_built_in_function_follows_an_edit_to_an_attribute_of_any_type():
    f, mask = dg.Modular([1.0, 2, 3]), [True, False, True]
    f.weights, f.names = pandas.Series([1.0, 2, 4]), np.array(["a", "b", "c"])
    before, f.weights[2] = f(mask), 10
    assert (before, f(mask)) == (5, 11)


def test_checking_a_policy_takes_few_programs():
    class Everything(dg.UniformRandom):
        def ask(self, key, state):
            return state > 0

    with programs_compiled(at_most=6):
        dg.check_policy(Everything())


@pytest.mark.parametrize("was_enabled", [True, False])
def test_the_collector_of_cycles_is_left_as_it_was_even_after_an_error(was_enabled):
    def fail(_):
        raise KeyError(gc.isenabled())

    try:
        gc.enable() if was_enabled else gc.disable()
        with pytest.raises(KeyError, match="False"):
            cached_jit(fail)(1.0)
        assert gc.isenabled() == was_enabled
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("platform", "chosen", "is_whole"),
    [("gpu", None, True), ("gpu", "tensorfloat32", False), ("cpu", None, False)],
)
def test_products_on_a_gpu_keep_all_their_digits(platform, chosen, is_whole, monkeypatch):
    monkeypatch.setattr(machine, "default_platform", lambda: platform)
    with jax.default_matmul_precision(chosen):
        program = jax.make_jaxpr(cached_jit(lambda x: x @ x))(np.eye(2, dtype=np.float32))
    assert ("HIGHEST" in str(program)) == is_whole
