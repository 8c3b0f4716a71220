"""`leap` as an `Engine`: what it can run, which parts it compiles, and its rough costs."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.interface import Engine, Outcome, Slice
from jaxdg._src.engines.leap import phases, tolerances, whole_run
from jaxdg._src.engines.leap.laws import is_enumerated, why_mean_is_unknown
from jaxdg._src.engines.leap.laws.variances import most_prefixes
from jaxdg._src.engines.leap.tolerances import PATHS, SLOTS
from jaxdg._src.engines.leap.whole_run import Parts
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.xla.streams import Stream

_AN_ITEM, _A_NUMBER = 1e-6, 2e-9  # Seconds on one CPU core: for an item's walk, and a number of f.
_AN_ITEM_A_PHASE = 1e-5  # On a changing function, where no walk ends by a formula.
_MOST_PHASES = 10_000  # A batch then takes about a minute, in one call that Ctrl-C cannot stop.


@dataclasses.dataclass(frozen=True)
class Leap(Engine):
    """Draws the sums of many blocks at once, with some or all of its parts compiled."""

    name, tabulates, has_slices, skips_curve = "leap", TABULATED_UP_TO, False, True
    why_slow = (
        "engine 'leap' is slow if the rewards are almost always the same, if the rule must be "
        "tested after every block, or if f has no formula for its mean"
    )
    parts: Parts = dataclasses.field(default_factory=Parts)

    def obstacle(self, cell: Cell) -> str | None:
        if reason := super().obstacle(cell):
            return reason
        if cell.instance.most_phases(cell.horizon) > _MOST_PHASES:
            return f"takes at most {_MOST_PHASES:,} phases, and this run may have more: use 'batch'"
        reason = why_mean_is_unknown(cell)
        return reason and f"needs the exact mean reward, but {reason}: use 'batch'"

    def readied(self, cell: Cell) -> Cell:
        return cell.proved()

    def play(self, stream: Stream, cell: Cell, checkpoints: Array, part: Slice) -> Outcome:
        if cell.instance.changes:
            return phases.play(stream, cell, checkpoints)
        return whole_run.play(stream, cell, checkpoints, self.parts)

    def seconds(self, cell: Cell) -> float:
        f = cell.instance.f
        return (
            seconds_for_laws(cell) + f.d * _sets_for_noise(cell) * _A_NUMBER * f.numbers_touched()
        )

    def numbers(self, cell: Cell) -> float:
        f, facts, slots = cell.instance.f, cell.instance.facts, SLOTS * self.parts.slot_walk
        is_table = f.d <= TABULATED_UP_TO
        work = f.d if is_table else f.numbers_touched()
        for_noise = _sets_for_noise(cell) * f.numbers_touched()
        if cell.rule.fixed_set:
            return 2 * work + 64 * slots + for_noise
        sums_prefixes = cell.rule.uses_variance or not facts.has_closed_mean
        if sums_prefixes and not (is_table or facts.has_stated_moments):
            return 1024 * work  # 128 prefixes at once, with four sets and their temporaries each.
        copies = 4 if facts.f.mean_gains or is_table else 8 * PATHS
        return (copies + 4 * slots) * work + 2 * PATHS * f.d + for_noise

    @property
    def cpu_lanes(self) -> int:
        if self.has_uneven_runs:
            return 64  # A batch waits for its slowest run.
        # With a random prefix, more would outgrow the cache. Without one, fewer would take no
        # longer than the Python around them, which only one thread can run at a time.
        return 4096 if self.parts.random_prefix else 32768

    @property
    def has_uneven_runs(self) -> bool:
        return self.parts.slot_walk

    @property
    def unoptimised_seconds(self) -> float:
        # The slot walk's time is too unsure. A random prefix takes three times as long to compile.
        factor = 0 if self.parts.slot_walk else 3 if self.parts.random_prefix else 1
        return factor * super().unoptimised_seconds

    def shares_horizons(self, cell: Cell) -> bool:
        return not self.has_uneven_runs

    def takes_padding(self, cell: Cell) -> bool:
        # A noise could see idle items, and enumerating them is dear.
        facts, is_table = cell.instance.facts, cell.instance.f.d <= TABULATED_UP_TO
        return (is_table or facts.has_closed_mean) and not facts.noise.sees_sets

    def first_try(self, cell: Cell) -> "Leap":
        if cell.instance.changes:
            return self
        rule, is_normal = cell.rule, cell.instance.facts.noise.is_normal
        is_random = not rule.fixed_set and _may_have_coins(cell.instance)
        is_short = cell.horizon < tolerances.SHORT_RUN or cell.facts.restarts
        reasons_for_slots = (
            not (rule.has_known_shape or is_normal),
            is_short and (is_random or not is_normal),
            cell.rule_shape.smooth_from > 1,
            is_random and rule.uses_variance,
        )
        return Leap(Parts(random_prefix=is_random, slot_walk=any(reasons_for_slots)))

    def retries(self, needs: np.ndarray) -> Iterator[tuple["Leap", np.ndarray]]:
        is_left = np.ones(needs.shape, bool)  # A run that lacks both parts gets one at a time.
        for bit, name in enumerate(Parts._fields):
            again = is_left & (needs >> bit & 1 == 1)
            if not getattr(self.parts, name) and again.any():
                yield Leap(self.parts._replace(**{name: True})), again
                is_left &= ~again


def seconds_for_laws(cell: Cell) -> float:
    """Returns the time of a run that draws no single blocks. It reads only facts and shapes."""
    f, epochs = cell.instance.f, math.log2(2 + cell.horizon) if cell.facts.restarts else 1
    passes = epochs + cell.instance.most_phases(cell.horizon) - 1
    an_item = _AN_ITEM_A_PHASE if cell.instance.changes else _AN_ITEM
    return passes * f.d * (an_item + _A_NUMBER * f.numbers_touched() * _evaluations(cell))


def _evaluations(cell: Cell) -> float:
    """Returns how many whole evaluations of f the law of one item costs, at most."""
    f, facts = cell.instance.f, cell.instance.facts
    if f.d <= TABULATED_UP_TO:
        return 0
    if cell.rule.fixed_set:
        return 2 / f.d if facts.f.fast_path else 4
    if facts.has_stated_moments:
        return 4 / f.d
    if is_enumerated(cell.instance, cell.rule.uses_variance):
        return 2.0 ** (f.d + 1) / f.d
    if cell.rule.uses_variance:  # Few items need all the prefixes that they may have.
        return math.sqrt(tolerances.PREFIXES_AT_ONCE * most_prefixes(f))
    return PATHS / f.d if facts.f.mean_gains else 4 * PATHS


def _sets_for_noise(cell: Cell) -> int:
    """Returns how many sets the noise is shown for one item. Each may cost it as much as f does."""
    return cell.instance.facts.noise.sees_sets * 4 * (1 if cell.rule.fixed_set else PATHS)


def _may_have_coins(instance: Instance) -> bool:
    """Guesses whether some p will be neither 0 nor 1, by a greedy pass if f is a table."""
    f: Any = instance.f
    if not instance.facts.f.is_table or instance.has_order:
        return not instance.facts.f.maximiser
    values, x, y = np.asarray(f.values), 0, (1 << f.d) - 1
    for bit in (1 << item for item in range(f.d)):
        alpha, beta = values[x | bit] - values[x], values[y ^ bit] - values[y]
        if alpha * beta >= 0:
            return True
        x, y = (x | bit, y) if alpha > beta else (x, y ^ bit)
    return False
