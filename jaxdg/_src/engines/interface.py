"""What an engine is: a pure function of a cell and a random stream, which knows what it costs."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxdg._src.cell.cell import Cell
from jaxdg._src.engines.assumed import Assumed
from jaxdg._src.kernels.sampling import WORD
from jaxdg._src.policies.base import Progress
from jaxdg._src.xla.streams import Stream

_UNOPTIMISED_SECONDS = 0.06  # Unoptimised, so much work takes 0.3 s more: what compiling saves.
READ_LESS = "read only a rule's state.setting, item, tau, p, stopped_early and memory"


class Slice(NamedTuple):
    """Where a run is to go on from, and for how long.

    Attributes:
        state: As the last slice left it, or the engine's `blank`. None for an engine without one.
        work: float[], about how many seconds of one lane it may take, by the engine's rough costs.
    """

    state: Any
    work: Any


class Pause(NamedTuple):
    """Where a slice has left a run. How a run is sliced changes none of its numbers.

    Attributes:
        state: For the next slice.
        work_left: float[]. If it is positive in every lane, their runs are over. Only an engine
            that plays rules need give the true amount, which the next epoch then gets.
        rounds: float[], those played so far.
        is_steady: bool[], whether each of the other rounds is known to cost about as much as these.
    """

    state: Any
    work_left: Any
    rounds: Any
    is_steady: Any


class Outcome(NamedTuple):
    """What an engine returns. If the run is only paused, nothing but `pause` has a meaning."""

    progress: Progress
    curve: Array  # The regret at each checkpoint.
    # The least regret of a round that the engine knows of: `step` sees each round, and the others
    # only the commit phase. Under 0, it shows that the optimum is too low.
    least_gap: Array
    quantities: dict[str, Array]  # The policy's own, each float[].
    needs: Any = np.uint16(0)  # Bits of the engine's own, which `Engine.retries` reads.
    assumed: Assumed = Assumed()
    breaks_constraint: Any = False  # Whether a set that was played is not allowed.
    pause: Any = None  # A `Pause`, from an engine that plays in slices.


@dataclasses.dataclass(frozen=True)
class Engine:
    """A way to play runs. Equal engines share compiled code.

    The methods from `shares_horizons` on let a sweep save work. By default they save none.

    Attributes:
        why_slow: What makes it take long, as a warning says it.
        tabulates: Up to this many items, it works on a table of the function.
        plays_rules: Whether it plays a double-greedy rule itself, and not `ask` and `tell`.
        has_slices: Whether a run can be paused. If not, its time hardly grows with the horizon.
        skips_curve: Whether a run is the same, and quicker, with only its last checkpoints.
    """

    name: ClassVar[str]
    why_slow: ClassVar[str]
    tabulates: ClassVar[int] = WORD
    plays_rules: ClassVar[bool] = True
    has_slices: ClassVar[bool] = True
    skips_curve: ClassVar[bool] = False

    def obstacle(self, cell: Cell) -> str | None:
        """Says why it cannot run a cell, or returns None."""
        if self.plays_rules and cell.facts.quantities_need_rounds:
            return (
                f"keeps no single rounds, which {type(cell.rule_policy).__name__}.read_quantities "
                f"needs: {READ_LESS}, or use engine 'step'"
            )
        if cell.facts.rule is not None or not self.plays_rules:
            return None
        return (
            f"runs only double-greedy policies, and {type(cell.policy).__name__} plays round by "
            "round: use engine 'step' or 'auto'"
        )

    def readied(self, cell: Cell) -> Cell:
        """Returns a cell with all that the methods below need to know of it, and no more."""
        return cell._replace(rule_shape=None)

    def blank(self, cell: Cell, checkpoints: Array) -> Any:
        """Returns the state of a run that has not begun, all zeros. None if it has no slices."""

    def play(self, stream: Stream, cell: Cell, checkpoints: Array, part: Slice) -> Outcome:
        """Plays a slice of a run that ends at the last checkpoint, on an arranged instance."""
        raise NotImplementedError

    def seconds(self, cell: Cell) -> float:
        """Returns a rough time for one run on one CPU core, from facts and shapes alone.

        It tells which work is little. What users are told of time comes from the clock.
        """
        raise NotImplementedError

    def numbers(self, cell: Cell) -> float:
        """Returns a generous count of the numbers that a run holds at once, beside its results."""
        raise NotImplementedError

    @property
    def cpu_lanes(self) -> int:
        """The most runs to vmap on CPU. Wider batches fall out of the cache."""
        raise NotImplementedError

    @property
    def has_uneven_runs(self) -> bool:
        """Whether runs differ so much in length that a batch should keep to one instance."""
        return False

    @property
    def unoptimised_seconds(self) -> float:
        """Up to so many seconds of work, optimising its code takes longer than it saves."""
        return _UNOPTIMISED_SECONDS

    def shares_horizons(self, cell: Cell) -> bool:
        """Tells whether a run takes about as long at any horizon, so that a batch may mix them."""
        return False

    def takes_padding(self, cell: Cell) -> bool:
        """Tells whether a cell may get idle items, so that many sizes share compiled code."""
        return False

    def first_try(self, cell: Cell) -> "Engine":
        """Returns a form of this engine that is quicker to compile, and may do for a cell."""
        return self

    def retries(self, needs: np.ndarray) -> Iterator[tuple["Engine", np.ndarray]]:
        """Yields each form with which runs must be made again, and those runs, from their needs."""
        yield from ()
