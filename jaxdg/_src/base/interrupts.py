"""Keeps Ctrl-C out of code that shares locks with other threads.

Python may raise KeyboardInterrupt just after a future or a pool has taken its lock, and before it
has arranged to free it. The thread that needs the lock next then waits for ever, and so does the
clean-up that waits for that thread.
"""

import concurrent.futures
import contextlib
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any


@contextlib.contextmanager
def postponed() -> Iterator[Callable[[], bool]]:
    """Raises a Ctrl-C once the block has ended, and a second one at once.

    It yields a test of whether one is waiting. A program's own handler is left alone.
    """
    is_pressed = False

    def note(*_: Any) -> None:
        nonlocal is_pressed
        if is_pressed:
            raise KeyboardInterrupt
        is_pressed = True

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield lambda: False
        return
    try:
        signal.signal(signal.SIGINT, note)
        yield lambda: is_pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if is_pressed:
            raise KeyboardInterrupt


def map_in_threads(function: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
    """Returns the function's value at each item. Ctrl-C waits only for those that have begun."""
    if len(items) < 2:
        return list(map(function, items))
    with postponed() as is_pressed, concurrent.futures.ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda item: None if is_pressed() else function(item), items))
