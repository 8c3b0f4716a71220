"""The host's side of a run in slices: how much work each gets, and how long the rest may take."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdg._src.cell.cell import Cell
from jaxdg._src.engines.interface import Engine, Pause, Slice
from jaxdg._src.engines.one_run import blank_state
from jaxdg._src.xla.slices import SliceSize

# The work of a program's first slice, in rough seconds over all its lanes. A user's code may be
# thousands of times dearer than the rough costs take it to be.
_FIRST_WORK, _FIRST_WORK_OF_USERS = 3e-2, 1e-4
_FEWEST_LANES = 16  # A narrower batch takes about as long as one of so many.
_SETUPS_A_SLICE = 4  # Each slice sets its runs up again, which may take a quarter of its time.
_PROGRAMS_REMEMBERED = 256
# A run that is not steady may end at any moment. Only after so many seconds is it taken not to.
_BENEFIT_OF_THE_DOUBT = 300.0


class Slicer:
    """Hands out the slices of one compiled program, and remembers its pace for later calls."""

    def __init__(self) -> None:
        self._blank: list[Any] = []
        self._size: SliceSize | None = None

    def prepare(self, cell: Cell, checkpoints: Any, engine: Engine, lanes: tuple[int, ...]) -> None:
        """Learns the shapes of the state, if it has not yet. `lanes` are the batch's axes."""
        if self._size is None:
            blank = jax.eval_shape(functools.partial(blank_state, engine=engine), cell, checkpoints)
            self._blank = [(lanes + x.shape, x.dtype) for x in blank]
            work = _FIRST_WORK_OF_USERS if cell.holds_users_code else _FIRST_WORK
            self._size = SliceSize(work / max(math.prod(lanes), _FEWEST_LANES), _SETUPS_A_SLICE)

    def first_state(self) -> list[np.ndarray]:
        """Returns the state of runs that have not begun."""
        return [np.zeros(shape, dtype) for shape, dtype in self._blank]

    def play(
        self, program: Any, arguments: Any, state: Any, **options: Any
    ) -> tuple[Any, Pause, float]:
        """Calls `program(*arguments, part)`, and returns its results, its pause and its seconds.

        Unless the runs are over, those leave out all that may have gone on setting the slice up,
        which says nothing of the pace.
        """
        assert self._size is not None
        part = Slice(state, np.float64(self._size.amount))
        (results, pause), seconds = program.timed(*arguments, part, **options)
        self._size.note(part.work, seconds, is_used_up=(is_paused := not is_over(pause)))
        return results, pause, seconds - self._size.quickest if is_paused else seconds


@functools.lru_cache(maxsize=_PROGRAMS_REMEMBERED)
def slicer_for(program: Any) -> Slicer:
    """Returns the slicer of a program, which any key that tells it from others stands for."""
    return Slicer()


def is_over(pause: Pause) -> bool:
    """Tells whether all the runs of a slice have ended."""
    return bool(np.all(np.asarray(pause.work_left) > 0))


class Reached(NamedTuple):
    """How far the run has come that a paused batch waits for."""

    round: float
    share: float  # Of its horizon.
    is_steady: bool  # Whether that is about its share of the time too.

    @classmethod
    def of(cls, pause: Pause, horizons: Any) -> "Reached":
        """Reads a pause. If some runs are steady, the others will end before them."""
        rounds, is_steady = np.asarray(pause.rounds), np.asarray(pause.is_steady)
        shares = rounds / horizons
        slowest = np.where(is_steady | ~is_steady.any(), shares, np.inf).argmin()
        return cls(rounds.flat[slowest], shares.flat[slowest], bool(is_steady.any()))

    def share_of_time(self, seconds: float) -> float:
        """Returns the share of its time that these seconds were. If that is unknown, it is 1."""
        is_known = self.is_steady or seconds > _BENEFIT_OF_THE_DOUBT
        return self.share if is_known and self.share else 1.0
