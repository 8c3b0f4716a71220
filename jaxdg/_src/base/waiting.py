"""Shows that long work is going on, in a terminal or a notebook."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxdg._src.base.checks import warn_the_caller

HOUR = 3600.0
_QUIET_SECONDS = 2.0  # Work that ends sooner shows nothing, unless progress was asked for.
_REFRESH_SECONDS = 0.5
_BAR_LETTERS = 20

_shown = threading.Lock()  # Held by the outermost work, which alone is shown.
_compilers: list[None] = []  # One for each thread that is compiling.

Show = Callable[[str, bool], None]  # Takes the words, and whether they stay once the work ends.


class Work:
    """What is going on, and how far it has got if that can be counted.

    Attributes:
        done, total, at_first: The runs that are finished, that are asked for, and that were
            finished before.
        begun: The runs' worth of work that is done on those under way.
        round: The round that the latest of those has reached, or 0.
    """

    def __init__(self, what: str) -> None:
        self.what, self.began = what, time.monotonic()
        self.done = self.total = self.at_first = 0
        self.begun = self.round = self._seconds_left = 0.0
        self._has_warned = False

    def expect(self, total: int, done: int) -> None:
        """Says how many runs there are, and how many of them were made before."""
        self.total, self.done, self.at_first = total, done, done

    def foresee(self, seconds_left: float, advice: str, long: float = HOUR) -> None:
        """Says how long the rest takes at the measured pace. It warns once if that is long."""
        self._seconds_left = seconds_left
        if seconds_left > long and not self._has_warned:
            self._has_warned = True
            warn_the_caller(
                f"at its pace so far, this may take another {_in_words(seconds_left)}: {advice}",
            )

    def __str__(self) -> str:
        parts = [self.what + (" (compiling)" if _compilers else "")]
        if self.total:
            letters = int(_BAR_LETTERS * (self.done + self.begun) / self.total)
            parts.append(f"[{'#' * letters:-<{_BAR_LETTERS}}] {self.done:,}/{self.total:,} runs")
        if self.round:
            parts.append(f"(at round {self.round:,.0f})")
        if self.at_first:
            parts.append(f"(resuming at {self.at_first:,})")
        parts.append(_on_a_clock(time.monotonic() - self.began))
        if self._seconds_left >= 1:
            parts.append(f"and about {_on_a_clock(self._seconds_left)} to go")
        return " ".join(parts)


def _in_words(seconds: float) -> str:
    """Words a time of a minute or more, in the largest unit of which it has at least two."""
    units = (("days", 24 * HOUR), ("hours", HOUR), ("minutes", 60), ("seconds", 1))
    return next(f"{seconds / size:,.0f} {name}" for name, size in units if seconds >= 2 * size)


def _on_a_clock(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Has any work that is shown say that it is compiling."""
    _compilers.append(None)
    try:
        yield
    finally:
        _compilers.pop()


@contextlib.contextmanager
def announced(what: str, progress: bool | None = None) -> Iterator[Work]:
    """Shows the work inside, as a block or as a decorator.

    With `progress` None, that is after a wait, and only where someone is watching. True shows it
    at once and leaves the last line. False hides it, and any work within it.
    """
    work = Work(what)
    if not _shown.acquire(blocking=False):
        yield work
        return
    with contextlib.ExitStack() as stack:
        stack.callback(_shown.release)
        if progress or (progress is None and (_in_a_notebook() or _in_a_terminal())):
            ended = threading.Event()
            thread = threading.Thread(target=_follow, args=(work, ended, progress), daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(ended.set)
        yield work


def _follow(work: Work, ended: threading.Event, is_asked_for: bool | None) -> None:
    if not is_asked_for and ended.wait(_QUIET_SECONDS):
        return
    with (_notebook_line if _in_a_notebook() else _terminal_line)() as show:
        show(str(work), False)
        while not ended.wait(_REFRESH_SECONDS):
            show(str(work), False)
        stays = bool(is_asked_for and work.total)
        show(str(work) if stays else "", stays)


def _in_a_terminal() -> bool:
    stream: Any = sys.stderr
    return hasattr(stream, "isatty") and not stream.closed and stream.isatty()


def _in_a_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


@contextlib.contextmanager
def _terminal_line() -> Iterator[Show]:
    from rich import console, live, text

    screen = console.Console(stderr=True)

    def show(words: str, stays: bool) -> None:
        line.update(text.Text("" if stays else words), refresh=True)
        if stays:
            screen.print(text.Text(words), soft_wrap=True)

    with live.Live(
        console=screen, transient=True, auto_refresh=False, redirect_stdout=False
    ) as line:
        screen.show_cursor()  # A kill would leave it hidden.
        yield show


@contextlib.contextmanager
def _notebook_line() -> Iterator[Show]:
    line = sys.modules["IPython"].display.display({"text/plain": ""}, raw=True, display_id=True)
    yield lambda words, stays: line.update({"text/plain": words}, raw=True)
