"""One item as `leap` explores it: what is known before, and the walk under way."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.engines.assumed import Assumed
from jaxdg._src.engines.leap import tolerances
from jaxdg._src.engines.leap.reach import Tails, clear_span
from jaxdg._src.engines.leap.small_counts import Item
from jaxdg._src.engines.leap.walk import BlockLaw, Walk
from jaxdg._src.engines.leap.walls import first_passage
from jaxdg._src.policies.rule import Rule
from jaxdg._src.smoothness.proof import RuleShape
from jaxdg._src.xla.streams import Stream


class Task(NamedTuple):
    """One item, about to be explored."""

    stream: Stream
    item: Item | None  # None if every block is normal.
    law: BlockLaw
    tails: Tails
    rule: Rule
    rule_shape: RuleShape
    limit: Array  # The cap, or the blocks that the horizon leaves.
    has_slot_walk: bool  # Whether that code is compiled: see `Parts`.

    @property
    def normal_from(self) -> Array:
        """The τ from which all that the rule sees is close to normal."""
        fewest = tolerances.FEWEST_FOR_VARIANCES if self.rule.facts.uses_variance else 0
        return jnp.maximum(self.tails.normal_from, fewest)

    @property
    def fewest(self) -> Array:
        """The blocks within which the item must not end, if its sums are to count as normal."""
        # Where only the horizon ends the item, its sums decide nothing, and only a short run's
        # regret shows their law.
        is_idle = (self.limit < self.rule.cap) & (self.rule.setting.horizon >= tolerances.SHORT_RUN)
        is_idle |= self.limit == 0
        return jnp.where(is_idle, jnp.minimum(self.normal_from, self.limit), self.normal_from)

    def first_passage(self, walk: Walk, limit: Array, is_whole: bool) -> tuple[Walk, Array]:
        """Carries a walk on to where UpdExp fires, or else to a limit, and says if it fired."""
        return first_passage(self.stream, self.law, self.rule.width, walk, limit, is_whole)

    def clear_span(self, walk: Walk, most: Array) -> Array:
        """Returns a number of further blocks in which the rule all but surely cannot hold."""
        rungs = tolerances.RUNGS if self.rule.width is None else tolerances.FEW_RUNGS
        return clear_span(self.rule, self.law, self.tails, walk, most, rungs)


class RealBlocks(NamedTuple):
    """The blocks that were really drawn: their number, and their centred sums."""

    blocks: Array
    alpha: Array
    beta: Array
    total: Array  # Of the four true values.


class State(NamedTuple):
    """An item's walk so far: its sums, whether it has stopped, and what it drew and assumed."""

    walk: Walk
    stopped: Array
    real: RealBlocks
    assumed: Assumed

    @classmethod
    def origin(cls, law: BlockLaw) -> "State":
        """Returns the state before the first block."""
        zero, no = jnp.zeros(()), jnp.array(False)
        return cls(Walk.origin(law), no, RealBlocks(zero, zero, zero, zero), Assumed(no, no, no))

    @property
    def leapt(self) -> Walk:
        """The walk without its real blocks."""
        (alpha, beta), real = self.walk.gains, self.real
        return Walk(self.walk.tau - real.blocks, (alpha - real.alpha, beta - real.beta))


def most_single_blocks(d: Any) -> Any:
    """Returns how many blocks each of d items may draw one by one. d may be traced."""
    least = min if isinstance(d, int) else jnp.minimum
    return 1.0 * least(tolerances.SINGLE_BLOCKS_AN_ITEM, tolerances.SINGLE_BLOCKS_A_RUN // d)


def most_evaluated_blocks(d: Any) -> Any:
    """Returns how many real blocks each of d items may draw, if each block evaluates f."""
    least, most = (min, max) if isinstance(d, int) else (jnp.minimum, jnp.maximum)
    affordable = most(tolerances.EVALUATED_ITEMS_A_RUN // d**2, tolerances.FEWEST_EVALUATED_BLOCKS)
    return least(most_single_blocks(d), 1.0 * affordable)
