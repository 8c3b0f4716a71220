"""The regret curve of a run that is known only by its stretches: each item's, then the commit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.control import divide, look_up, root, when
from jaxdg._src.base.streams import Stream
from jaxdg._src.kernels.sampling import WORD, block_indices, draw_indices
from jaxdg._src.problems.problem import Problem


class Stretches(NamedTuple):
    """Consecutive stretches of rounds. Every array is float[d + 1]."""

    start: Array
    length: Array  # In whole blocks, except for the commit: a cut-off block lies past the end.
    gaps: tuple[Array, ...]  # The mean regret of each of a block's four rounds.
    variance: Array  # Of the regret, for each round.
    luck: Array  # The stretch's regret less its mean.


def mean_regret(gaps: tuple[Array, ...], rounds: Array) -> Array:
    """Returns the mean regret of a stretch's first rounds, a cut-off block included."""
    blocks = jnp.floor(rounds / 4)
    terms = ((blocks + (rounds - 4 * blocks > k)) * gap for k, gap in enumerate(gaps))
    return sum(terms, jnp.zeros(()))


def regret_at(
    stream: Stream, problem: Problem, p: Array, stretches: Stretches, checkpoints: Array
) -> Array:
    """Returns the regret at each checkpoint. Inside a stretch, luck follows a Brownian bridge.

    A block that a checkpoint cuts off is really drawn up to d = 16, and counts at its mean beyond.
    """
    d = p.shape[0]
    totals = mean_regret(stretches.gaps, stretches.length) + stretches.luck
    before = jnp.pad(jnp.cumsum(totals[:-1]), (1, 0))
    method = "compare_all" if d < 32 else "scan_unrolled"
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
            share = divide(offset - time, length - time)
            luck += share * (final - luck) + root(variance * share * (length - offset)) * normal
            return (index, offset, luck), luck

        cut_off = jnp.where(index < d, offset - 4 * jnp.floor(offset / 4), 0)
        if d <= WORD:
            prefixes = draw_indices(stream.child(0), p[None], checkpoints - cut_off)
            for k, played in enumerate(block_indices(prefixes, index, d)[:3]):
                regret += jnp.where(k < cut_off, problem._gap(problem.f._at(played)) - gaps[k], 0)
        normals = stream.normal_pair(jnp.arange(checkpoints.shape[0]))[0]
        own = map(pick, (stretches.length, stretches.variance, stretches.luck))
        start = (jnp.zeros((), index.dtype), jnp.zeros(()), jnp.zeros(()))
        return regret + jax.lax.scan(bridge, start, (index, offset - cut_off, *own, normals))[1]

    return when(jnp.any(p * (1 - p) > 0), add_luck, regret)
