"""Tells from a rule's traced program whether `leap` may pass over blocks without testing them.

It may where the stopping region only grows with τ. The region at the end of a stretch then holds
every stop within it, which is not so under a test every 100 blocks, or within a window.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdg._src.base.limits import MAX_HORIZON
from jaxdg._src.base.precision import as_arrays, is_traced
from jaxdg._src.constraints.base import ActionSet
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.policies.base import setting_for
from jaxdg._src.policies.double_greedy import rules_of
from jaxdg._src.policies.rule import GainEstimates, Rule, Rules
from jaxdg._src.smoothness import trends
from jaxdg._src.smoothness.intervals import ANY, NOT_NEGATIVE, ZERO_TO_ONE, Interval
from jaxdg._src.smoothness.operations import TrendAnalysis
from jaxdg._src.smoothness.trends import Trend
from jaxdg._src.xla.jaxprs import shape_of as shape_of_array

# The τ from which a proof is tried. They are few, as each is compiled apart. A width such as
# √(log τ / τ) rises for its first blocks, and has long turned by the second of these.
_STARTS = [16.0**k for k in range(6)]
# The τ from which steps may have ended. They are finer, as halving needs its bracket past them.
_STEP_ENDS = [4.0**k for k in range(16)]
FIRST_BLOCKS = _STARTS[1]
_NUMBER = jax.ShapeDtypeStruct((), np.float64)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RuleShape:
    """How the region where a rule stops moves with τ."""

    smooth_from: float = 1.0  # Before this τ every block must be tested. It may be infinite.
    steps_until: float = 1.0  # Before this τ, maybe infinite, the growing region may jump or kink.
    # The traced attributes whose sign all this rests on. `has_assumed_signs` checks them in a run.
    needs_signs: tuple[str, ...] = ()

    @property
    def has_steps(self) -> bool:
        """Whether the region can jump at some τ, as it does at a minimum number of blocks."""
        return self.steps_until > 1


class _Growth(NamedTuple):
    """Whether the stopping region only grows from some τ on, and whether it jumps as it does."""

    grows: bool
    has_step: bool


class _Arguments(NamedTuple):
    """All that a rule is given, beside those of its own attributes that have values."""

    estimates: GainEstimates
    horizon: Any
    c: Any
    sigma: Any
    item: Any
    memory: Any
    traced_attributes: dict[str, Any]


def shape_of(policy: Any, d: int, horizons: Interval) -> RuleShape:
    """Returns what can be shown of a rule, for any function and noise with d items.

    The policy must carry its digest. An attribute that `jit` or `vmap` traces has no value yet:
    where its sign matters, it counts as not negative, and `delta` as at most 1.
    """
    if is_traced(policy) and is_traced(policy := jax.lax.stop_gradient(policy)):
        return _shape_of(policy, d, horizons)
    if is_always_smooth(policy, d, max(horizons.high, MAX_HORIZON)):
        return RuleShape()
    leaves, layout = jax.tree.flatten(policy)
    key = _PolicyKey(layout, fingerprint(leaves), jax.tree.unflatten(layout, leaves))
    return _remembered(key, d, horizons)


def is_always_smooth(policy: Any, d: int, longest: float) -> bool:
    """Tells whether one proof shows a rule to be smooth and free of steps, up to a horizon.

    That proof rests on no attribute's value, but at most on its sign, so a whole grid shares it.
    """
    leaves, layout = jax.tree.flatten(policy)
    types = tuple(shape_of_array(jax.typeof(x)) for x in leaves)
    shape = _general_shape(layout, types, d, longest)
    return shape.smooth_from == 1 and not shape.has_steps and bool(has_assumed_signs(policy, shape))


@functools.lru_cache(maxsize=1024)
def _general_shape(layout: Any, types: tuple[Any, ...], d: int, longest: float) -> RuleShape:
    """Returns a rule's shape up to a horizon, for any attributes that have these types."""

    def prove(*leaves: Any) -> RuleShape:
        return _shape_of(layout.unflatten(leaves), d, Interval(1.0, longest))

    return jax.eval_shape(prove, *types)


def has_assumed_signs(policy: Any, shape: RuleShape) -> Any:
    """Tells, as bool[], whether a rule's attributes lie where its shape took them to."""
    holds: Any = np.True_
    for path, leaf in jax.tree.leaves_with_path(policy):
        if (name := jax.tree_util.keystr(path)) in shape.needs_signs:
            usual = _usual_range(name)
            arrays: Any = jnp if is_traced(leaf) else np
            holds &= arrays.all((leaf >= usual.low) & (leaf <= usual.high))
    return holds


def _usual_range(attribute: str) -> Interval:
    return ZERO_TO_ONE if attribute == ".delta" else NOT_NEGATIVE


@dataclasses.dataclass(frozen=True)
class _PolicyKey:
    """A policy as a key: equal to another with the same code and data."""

    layout: Any
    data_fingerprint: str
    policy: Any = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=1024)
def _remembered(known: _PolicyKey, d: int, horizons: Interval) -> RuleShape:
    return _shape_of(known.policy, d, horizons)


def _shape_of(policy: Any, d: int, horizons: Interval) -> RuleShape:
    """Returns a rule's shape, resting on the signs of as few traced attributes as it can."""
    programs = _programs(policy, d, horizons)
    ranges = {name: _usual_range(name) for name in _traced_attributes(policy)}
    shape = _shape_within(programs, ranges, d, horizons)
    for name in list(ranges):
        if _shape_within(programs, wider := ranges | {name: ANY}, d, horizons) == shape:
            ranges = wider
    return dataclasses.replace(shape, needs_signs=tuple(x for x in ranges if ranges[x] != ANY))


def _shape_within(
    programs: tuple[Any, Any, Any], ranges: dict[str, Interval], d: int, horizons: Interval
) -> RuleShape:
    """Returns a rule's shape, if each of its traced attributes lies in the range given."""
    start, stops, remember = programs
    free, size = trends.fixed(ANY), trends.fixed(NOT_NEGATIVE)
    most = max(horizons.high / 4, 1)
    known = _Arguments(
        GainEstimates(free, free, trends.fixed(Interval(1.0, most)), size, size),  # type: ignore[arg-type]
        horizon=trends.fixed(horizons),
        c=size,
        sigma=size,
        item=trends.fixed(Interval(0.0, d - 1.0)),
        memory=[],
        traced_attributes={name: trends.fixed(within) for name, within in ranges.items()},
    )
    known = known._replace(memory=_memory_signs(start, remember, known))
    _, cap = _follow(TrendAnalysis(), stops, known)
    most = min(most, max(cap.range.high, 1))

    def from_tau(first: float) -> _Growth:
        tau = trends.trend(Interval(first, max(first, most)), power=Interval(1.0, 1.0))
        moving = known._replace(estimates=known.estimates._replace(tau=tau))  # type: ignore[arg-type]
        holds, _ = _follow(analysis := TrendAnalysis(), stops, moving)
        return _Growth(grows=holds.slope.low >= 0, has_step=analysis.met_step)

    starts = (first for first in _STARTS if first == 1 or first < most)
    smooth_from = next((first for first in starts if from_tau(first).grows), math.inf)
    if smooth_from > 1:  # Such a rule is walked in slots, to which steps do not matter.
        return RuleShape(smooth_from, math.inf)
    ends = (first for first in _STEP_ENDS if first == 1 or first < most)
    return RuleShape(1.0, next((first for first in ends if not from_tau(first).has_step), math.inf))


def _memory_signs(start: Any, remember: Any, known: _Arguments) -> list[Trend]:
    """Returns each part of the memory as not negative, if it starts so and stays so."""

    def signs(parts: list[Trend]) -> list[Trend]:
        return [trends.fixed(NOT_NEGATIVE if x.range.low >= 0 else ANY) for x in parts]

    memory = signs(_follow(TrendAnalysis(), start, known))
    while True:
        later = _follow(TrendAnalysis(), remember, known._replace(memory=memory))
        if (both := signs(list(map(trends.either, memory, later)))) == memory:
            return memory
        memory = both


def _follow(analysis: TrendAnalysis, program: Any, arguments: _Arguments) -> list[Trend]:
    """Returns the trends of a program's results, from those of its arguments."""
    return analysis.run(program, jax.tree.leaves(arguments, lambda x: isinstance(x, Trend)))


def _traced_attributes(policy: Any) -> dict[str, Any]:
    paths = jax.tree.leaves_with_path(policy)
    return {jax.tree_util.keystr(path): leaf for path, leaf in paths if is_traced(leaf)}


def _programs(policy: Any, d: int, horizons: Interval) -> tuple[Any, Any, Any]:
    """Traces the first memory, the rule with its cap, and the next memory.

    Whatever depends on the policy's attributes alone is worked out now, and becomes a constant.
    """

    def rules(given: _Arguments) -> Rules:
        def leaf_at(path: Any, leaf: Any) -> Any:
            return given.traced_attributes.get(jax.tree_util.keystr(path), leaf)

        own = as_arrays(jax.tree.map_with_path(leaf_at, policy))
        horizon = horizons.low if horizons.low == horizons.high else given.horizon
        return rules_of(own, as_arrays(setting_for(ActionSet(d), horizon, given.c, given.sigma)))

    def rule(given: _Arguments) -> Rule:
        return rules(given).at(given.item, given.memory)

    def stops(given: _Arguments) -> Any:
        return (applied := rule(given)).stops(given.estimates), applied.cap

    def trace(method: Any, given: _Arguments) -> Any:
        def with_constants(given: _Arguments) -> Any:
            with jax.ensure_compile_time_eval():
                return method(given)

        return jax.make_jaxpr(with_constants, return_shape=True)(given)

    estimates: Any = GainEstimates(*[_NUMBER] * len(GainEstimates._fields))  # type: ignore[arg-type]
    item = jax.ShapeDtypeStruct((), np.int64)
    traced = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), _traced_attributes(policy)
    )
    given = _Arguments(estimates, _NUMBER, _NUMBER, _NUMBER, item, None, traced)
    with jax.enable_x64(True), jax.disable_jit(False):
        first, memory = trace(lambda given: rules(given).first_memory(), given)
        given = given._replace(memory=memory)
        later, _ = trace(lambda given: rule(given).remember(given.estimates), given)
        return first, trace(stops, given)[0], later
