"""Ctrl-C ends a sweep wherever it falls."""

import concurrent.futures
import itertools
import signal
import threading
import time
from concurrent.futures import Future

import pytest
from support import golden_problem

import jaxdg as dg
from jaxdg._src.base import interrupts


@pytest.fixture(autouse=True)
def default_handler():
    """A shell's background jobs ignore SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_no_lock_of_a_future_is_taken_while_ctrl_c_could_leave_it_held(tmp_path, monkeypatch):
    is_postponed = []

    def watched(method):
        def call(*arguments, **options):
            if threading.current_thread() is threading.main_thread():
                handler = signal.getsignal(signal.SIGINT)
                is_postponed.append(handler is not signal.default_int_handler)
            return method(*arguments, **options)

        return call

    for name in ("__init__", "done", "result", "cancel"):
        monkeypatch.setattr(Future, name, watched(getattr(Future, name)))
    monkeypatch.setattr("concurrent.futures.wait", watched(concurrent.futures.wait))
    for seeds in (6, 12):
        dg.sweep(golden_problem("averaged-tie"), "rgl", 1e6, seeds, shard_size=3, out=tmp_path)
    assert len(is_postponed) > 20 and all(is_postponed)


@pytest.mark.parametrize("presses", [1, 2])
def test_one_press_waits_for_the_block_and_a_second_does_not(presses):
    survived = []
    with pytest.raises(KeyboardInterrupt), interrupts.postponed():
        for press in range(presses):
            signal.raise_signal(signal.SIGINT)
            survived.append(press)
    assert survived == [0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_press_skips_the_work_that_has_not_begun():
    begun = itertools.count()

    def work(item):
        next(begun)
        if item == 0:
            signal.raise_signal(signal.SIGINT)
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        interrupts.map_in_threads(work, range(500), 1)
    assert next(begun) < 500


def test_a_press_leaves_no_thread_that_python_would_wait_for(monkeypatch):
    started, start = [], threading.Thread.start

    def start_then_press(thread):
        start(thread)
        started.append(thread)
        if len(started) == 1:
            signal.raise_signal(signal.SIGINT)

    problem = golden_problem("averaged-tie")
    monkeypatch.setattr(threading.Thread, "start", start_then_press)
    with pytest.raises(KeyboardInterrupt):
        dg.sweep(problem, "rgl", 1e6, 6)
    assert started and not any(thread.is_alive() for thread in started)
