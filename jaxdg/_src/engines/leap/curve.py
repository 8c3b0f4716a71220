"""The regret curve of a run that is known only by its stretches: each item's, then the commit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import clipped_sqrt, look_up, safe_divide
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.blocks import is_indexed, is_random
from jaxdg._src.engines.counters import CUT_OFF_SETS
from jaxdg._src.functions.table import values_at
from jaxdg._src.kernels import sampling
from jaxdg._src.xla.control import computed_once, update_if
from jaxdg._src.xla.streams import Stream, counters

_COMPARED_AT_ONCE = 32  # Up to so many items, comparing with all is quicker than a binary search,
_SELECTED_UP_TO = 10  # and up to so many, a chain of choices is quicker than a look-up.


class Stretches(NamedTuple):
    """Consecutive stretches of rounds. Every array is float[d + 1]."""

    start: Array
    length: Array  # In whole blocks, except for the commit: a cut-off block lies past the end.
    gaps: tuple[Array, ...]  # The mean regret of each of a block's four rounds.
    variance: Any = None  # Of the regret, for each round. None if every set is certain.
    residual: Any = None  # The stretch's regret less its mean.


def mean_regret(gaps: Sequence[Array], rounds: Array) -> Array:
    """Returns the mean regret of a stretch's first rounds, a cut-off block included."""
    blocks = jnp.floor(rounds / 4)
    terms = ((blocks + (rounds - 4 * blocks > k)) * mean for k, mean in enumerate(gaps))
    return sum(terms, jnp.zeros(()))


def regret_at(
    stream: Stream,
    instance: Instance,
    p: Array,
    stretches: Stretches,
    checkpoints: Array,
    is_short: Array | None,
) -> Array:
    """Returns the regret at each checkpoint. Within a stretch, its residual is a Brownian bridge.

    A block that a checkpoint cuts off is really drawn on a table, and at the end of a short run.
    Elsewhere it counts at its mean.
    """
    d, is_certain = p.shape[0], stretches.residual is None
    totals = mean_regret(stretches.gaps, stretches.length)
    totals += 0 if is_certain else stretches.residual
    before = jnp.pad(jnp.cumsum(totals[:-1]), (1, 0))
    method = "compare_all" if d <= _COMPARED_AT_ONCE else "scan_unrolled"
    index = jnp.searchsorted(stretches.start[1:], checkpoints, method=method)

    # One row for each stretch, so that a run's numbers lie together.
    rows = computed_once(jnp.stack([stretches.start, before, *stretches.gaps], axis=1))
    starts, *others = (rows[:, k] for k in range(rows.shape[1]))

    def pick(x: Array) -> Array:
        if d > _SELECTED_UP_TO:
            return look_up(x, index)
        chosen = jnp.full(checkpoints.shape, x[0])
        for k in range(1, d + 1):
            chosen = jnp.where(checkpoints > starts[k], x[k], chosen)
        return chosen

    start, earlier, *gaps = map(pick, (starts, *others))
    offset = checkpoints - start
    regret = computed_once(earlier + mean_regret(gaps, offset))

    def add_residuals(regret: Array) -> Array:
        def bridge(last: tuple[Array, ...], point: tuple[Array, ...]) -> tuple[tuple, Array]:
            index, offset, length, variance, final, normal = point
            last_index, *reached = last
            time, residual = (jnp.where(last_index == index, x, 0) for x in reached)
            share = safe_divide(offset - time, length - time)
            sd = clipped_sqrt(variance * share * (length - offset))
            residual += share * (final - residual) + sd * normal
            return (index, offset, residual), residual

        cut_off = jnp.where(index < d, offset - 4 * jnp.floor(offset / 4), 0)
        sets_stream = stream.child(CUT_OFF_SETS)
        if is_indexed(instance):
            words = sampling.draw_indices(sets_stream, p[None], checkpoints - cut_off)
            *before_the_last, _ = sampling.block_indices(words, index, d)
            for k, played in enumerate(before_the_last):
                residual = instance.gap(values_at(instance.f, played)) - gaps[k]
                regret += jnp.where(k < cut_off, residual, 0)
        elif is_short is not None:
            sets = sampling.block_sets(sampling.draw_masks(sets_stream, p, 1)[0], index[-1])
            residual = instance.gap(instance.values(sets)) - jnp.stack([x[-1] for x in gaps])
            last = jnp.sum(residual * (jnp.arange(4) < cut_off[-1]))
            regret += jnp.where(is_short & (checkpoints == checkpoints[-1]), last, 0)
        normals = stream.normal_pair(counters(len(checkpoints)))[0]
        own = map(pick, (stretches.length, stretches.variance, stretches.residual))
        start = (jnp.zeros((), index.dtype), jnp.zeros(()), jnp.zeros(()))
        return regret + jax.lax.scan(bridge, start, (index, offset - cut_off, *own, normals))[1]

    return regret if is_certain else update_if(is_random(p), add_residuals, regret)
