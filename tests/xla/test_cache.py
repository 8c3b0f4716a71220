"""Compiled programs are kept for the next process, and are never stale."""

import concurrent.futures
import errno
import os
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples.programs import afresh
from support import python

from jaxdg._src.kernels import constants, update
from jaxdg._src.xla import cache, jit


@pytest.fixture
def steps(monkeypatch):
    """Lists each tracing and each compiling."""
    taken = []
    for owner, name in ((jit, "_trace"), (jax.stages.Lowered, "compile")):
        original = getattr(owner, name)

        def noted(*arguments, name=name, original=original):
            taken.append(name.strip("_"))
            return original(*arguments)

        monkeypatch.setattr(owner, name, noted)
    return taken


def test_a_program_is_traced_again_and_not_compiled_again(folder, steps):
    assert afresh(update.loss, 1.0, -0.5, 1.0) == -0.5 and afresh(update.loss, 2.0, -1.0, 1.0) == -1
    assert steps == ["trace", "compile", "trace"]
    assert afresh(update.loss, np.ones(2), -np.ones(2), np.ones(2)).shape == (2,)
    with jax.enable_x64(False):
        assert afresh(update.loss, 1.0, -0.5, 1.0).dtype == np.float32


def test_a_patch_to_jaxdg_is_never_missed(folder, monkeypatch):
    def p():
        return float(afresh(update.final_probability, 2.0, 1.0, True))

    assert p() == pytest.approx(2 / 3)
    monkeypatch.setattr(update, "_TIE", 0.1)
    assert p() == 1
    for chance in (0.25, 0.5):
        monkeypatch.setattr(update, "smallest_loss", lambda *_: (chance, 0))  # noqa: B023
        assert p() == chance


def test_a_patch_to_a_library_does_not_outlive_itself(folder):
    with mock.patch.object(jnp, "log", jnp.log2):
        patched = afresh(constants.rgl_blocks, 1e6)
    assert afresh(constants.rgl_blocks, 1e6) == 22100 != patched


@pytest.mark.parametrize("size", [1, 10_000])  # JAX keeps a large constant out of the text.
def test_users_code_is_always_traced_and_its_constants_count(folder, steps, size):
    for last in (1.0, 1.0, 2.0):
        table = np.append(np.arange(size), last)
        assert afresh(lambda k, table=table: jnp.asarray(table)[k], size) == last
    assert steps == ["trace", "compile", "trace", "trace", "compile"]


def test_programs_that_differ_only_in_what_their_text_omits_are_told_apart(folder):
    assert [afresh(lambda *x, k=k: x[k] + 1, 1.0, 2.0) for k in (0, 1)] == [2, 3]
    assert afresh(lambda *x: x[0] + 1, 1.0, 2.0, 3.0) == 2
    bits = np.zeros(2, np.uint32)
    assert afresh(lambda x: jax.random.wrap_key_data(x + 1), bits).shape == ()
    assert afresh(lambda x: x + 1, bits).shape == (2,)
    assert afresh(lambda x: x + 1.0, 1.0).weak_type
    assert not afresh(lambda x: x + 1.0, np.float64(1)).weak_type


def test_a_program_that_jax_has_in_its_own_cache_is_still_stored_whole(folder):
    def wave(x):
        return jnp.sin(x) * x + 1

    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    afresh(wave, np.zeros(3))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least)
    next(folder.iterdir()).unlink()
    assert afresh(wave, np.zeros(3)).sum() == afresh(wave, np.zeros(3)).sum() == 3


def test_a_callback_is_not_kept(folder):
    for answer in (1.0, 2.0):
        found = afresh(lambda x, y=answer: jax.pure_callback(lambda _: np.float64(y), x, x), 0.0)
        assert found == answer
    assert not list(folder.iterdir())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("damage", ["cut short", "altered", "no program", "anyone's"])
def test_a_damaged_entry_is_replaced(folder, steps, damage):
    afresh(update.loss, 1.0, -0.5, 1.0)
    (entry,) = folder.iterdir()
    data = entry.read_bytes()
    if damage == "no program":
        cache.write(entry.stem, b"junk")
    elif damage == "anyone's":
        entry.chmod(0o666)
    else:
        entry.write_bytes(data[:-9] + b"x" * 9 * (damage == "altered"))
    assert afresh(update.loss, 1.0, -0.5, 1.0) == afresh(update.loss, 1.0, -0.5, 1.0) == -0.5
    assert steps.count("compile") == 2


def test_the_cache_is_bounded_and_touches_no_other_file(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    (folder / "notes").write_text("x" * 9000)
    for age, key in ((20, "old"), (10, "unused")):
        cache.write(key, bytes(1000))
        os.utime(next(folder.glob(f"{key}.*")), (time.time() - age,) * 2)
    cache.read("old")
    cache.write("new", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["new", "notes", "old"]


def test_writers_that_race_or_fail_leave_only_whole_entries(folder, monkeypatch):
    def write_and_read(k):
        cache.write("key", bytes([k]) * 100_000)
        return len(set(cache.read("key")))

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(64))) == {1}

    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "replace", full)
    cache.write("other", b"x")
    assert [path.stem for path in folder.iterdir()] == ["key"]


def test_it_can_be_switched_off(folder, steps, monkeypatch):
    afresh(update.loss, 1.0, -0.5, 1.0)
    monkeypatch.setenv("JAXDG_CACHE", "off")
    monkeypatch.chdir(folder)
    afresh(update.loss, 1.0, -0.5, 1.0)
    assert steps.count("compile") == 2 and len(list(folder.iterdir())) == 1


REPEATED = """
import jax, numpy as np, jaxdg as dg
settings = dict(jax.config.values)
if {is_second}:
    jax.stages.Lowered.compile = None
problems = [dg.Problem(f) for f in (dg.Modular([1.0, -1.0]), dg.LogDet(np.eye(2) + 1))]
print(dg.sweep(problems, "rgl", 1e9, 4)["regret"].values.tolist())
assert settings == dict(jax.config.values)
"""


@pytest.mark.long
def test_a_second_process_compiles_nothing_and_gets_the_same_numbers(folder):
    first, second = (python(REPEATED.format(is_second=x)) for x in (False, True))
    assert first.returncode == second.returncode == 0, second.stderr
    assert first.stdout == second.stdout
