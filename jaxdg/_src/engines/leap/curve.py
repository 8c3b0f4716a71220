"""The regret curve of a run that is known only by its stretches: each item's, then the commit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import clipped_sqrt, look_up, safe_divide
from jaxdg._src.base.control import update_if
from jaxdg._src.base.streams import Stream, counters
from jaxdg._src.engines.blocks import is_indexed, is_random
from jaxdg._src.functions.table import values_at
from jaxdg._src.kernels import sampling
from jaxdg._src.problems.problem import Problem, gap, values_of


class Stretches(NamedTuple):
    """Consecutive stretches of rounds. Every array is float[d + 1]."""

    start: Array
    length: Array  # In whole blocks, except for the commit: a cut-off block lies past the end.
    gaps: tuple[Array, ...]  # The mean regret of each of a block's four rounds.
    variance: Any = None  # Of the regret, for each round. None if every set is certain.
    luck: Any = None  # The stretch's regret less its mean.


def mean_regret(gaps: tuple[Array, ...], rounds: Array) -> Array:
    """Returns the mean regret of a stretch's first rounds, a cut-off block included."""
    blocks = jnp.floor(rounds / 4)
    terms = ((blocks + (rounds - 4 * blocks > k)) * mean for k, mean in enumerate(gaps))
    return sum(terms, jnp.zeros(()))


def regret_at(
    stream: Stream,
    problem: Problem,
    p: Array,
    stretches: Stretches,
    checkpoints: Array,
    is_short: Array | None,
) -> Array:
    """Returns the regret at each checkpoint. Inside a stretch, luck follows a Brownian bridge.

    A block that a checkpoint cuts off is really drawn on a table, and at the end of a short run.
    Elsewhere it counts at its mean.
    """
    d, is_certain = p.shape[0], stretches.luck is None
    totals = mean_regret(stretches.gaps, stretches.length) + (0 if is_certain else stretches.luck)
    before = jnp.pad(jnp.cumsum(totals[:-1]), (1, 0))
    method = "compare_all" if d <= 32 else "scan_unrolled"
    index = jnp.searchsorted(stretches.start[1:], checkpoints, method=method)

    def pick(x: Array) -> Array:
        return look_up(x, index)

    offset = checkpoints - pick(stretches.start)
    gaps = tuple(map(pick, stretches.gaps))
    regret = pick(before) + mean_regret(gaps, offset)

    def add_luck(regret: Array) -> Array:
        def bridge(last: tuple[Array, ...], point: tuple[Array, ...]) -> tuple[tuple, Array]:
            index, offset, length, variance, final, normal = point
            time, luck = (jnp.where(last[0] == index, x, 0) for x in last[1:])
            share = safe_divide(offset - time, length - time)
            sd = clipped_sqrt(variance * share * (length - offset))
            luck += share * (final - luck) + sd * normal
            return (index, offset, luck), luck

        cut_off = jnp.where(index < d, offset - 4 * jnp.floor(offset / 4), 0)
        if is_indexed(problem.f):
            words = sampling.draw_indices(stream.child(0), p[None], checkpoints - cut_off)
            for k, played in enumerate(sampling.block_indices(words, index, d)[:3]):
                luck = gap(problem, values_at(problem.f, played)) - gaps[k]
                regret += jnp.where(k < cut_off, luck, 0)
        elif is_short is not None:
            sets = sampling.block_sets(sampling.draw_masks(stream.child(0), p, 1)[0], index[-1])
            luck = gap(problem, values_of(problem, sets)) - jnp.stack([x[-1] for x in gaps])
            last = jnp.sum(luck * (jnp.arange(4) < cut_off[-1]))
            regret += jnp.where(is_short & (checkpoints == checkpoints[-1]), last, 0)
        normals = stream.normal_pair(counters(len(checkpoints)))[0]
        own = map(pick, (stretches.length, stretches.variance, stretches.luck))
        start = (jnp.zeros((), index.dtype), jnp.zeros(()), jnp.zeros(()))
        return regret + jax.lax.scan(bridge, start, (index, offset - cut_off, *own, normals))[1]

    return regret if is_certain else update_if(is_random(p), add_luck, regret)
