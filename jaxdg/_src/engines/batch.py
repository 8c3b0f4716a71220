"""The batch engine: real blocks, many at once, for double-greedy policies."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.control import per_lane
from jaxdg._src.base.streams import Stream
from jaxdg._src.engines.walkers import tabulated
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.kernels import sampling
from jaxdg._src.kernels.constants import gain_scale
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.update import can_stop
from jaxdg._src.policies.base import Progress, Setting
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.problems.problem import Problem

CHUNK = 512  # Blocks, or committed rounds, drawn at once.
_Z = 8.0  # A chunk that is only totalled hides a stop with probability under 4·exp(-Z²/2) = 5e-14.


class _Walk(NamedTuple):
    """One item's exploration so far, and the run's."""

    tau: Array
    sum_alpha: Array
    sum_beta: Array
    stopped: Array
    played: Array  # Rounds, over all items.
    regret: Array


def play(
    stream: Stream,
    problem: Problem,
    policy: DoubleGreedyPolicy,
    setting: Setting,
    checkpoints: Array,
) -> tuple[Progress, Array]:
    """Plays up to the last checkpoint, and returns the progress and the regret at each one."""
    problem = tabulated(problem, sampling.WORD)
    cap = policy._cap(setting)

    def explore(carry: Any, item: Array) -> tuple[Any, Progress]:
        p, played, regret, curve = carry
        explorer = _Explorer(stream.child(item), problem, policy, setting, checkpoints, p, item)
        walk, curve = explorer.run(played, regret, curve)
        blocks = jnp.maximum(walk.tau, 1)
        p_item, done, early = policy._conclude(
            walk.sum_alpha / blocks, walk.sum_beta / blocks, walk.tau, walk.stopped, cap
        )
        p_item = policy._settle(p_item, done, explorer.stream)
        carry = (p.at[item].set(p_item), walk.played, walk.regret, curve)
        return carry, Progress(walk.tau.astype(int), p_item, early, done)

    start = (jnp.zeros(setting.d), jnp.zeros(()), jnp.zeros(()), jnp.zeros_like(checkpoints))
    (p, played, regret, curve), items = jax.lax.scan(
        explore, per_lane(start, stream.low), jnp.arange(setting.d)
    )
    later = regret + _commit(stream.child(setting.d), problem, p, played, checkpoints)
    progress = items._replace(committed=items.committed[-1])
    return progress, jnp.where(checkpoints > played, later, curve)


def _block_values(f: SetFunction, stream: Stream, p: Array, item: Array) -> Sequence[Array]:
    """Draws a chunk of blocks, and returns their four values, each float[CHUNK]."""
    if f.d <= sampling.WORD:
        prefixes = sampling.draw_indices(stream, p[None], jnp.arange(CHUNK))
        return [f._at(index) for index in sampling.block_indices(prefixes, item, f.d)]
    return list(f(sampling.block_sets(sampling.draw_masks(stream, p, CHUNK), item)).T)


class _Explorer:
    """Explores one item. Chunks in which nothing can happen are only totalled."""

    def __init__(
        self,
        stream: Stream,
        problem: Problem,
        policy: DoubleGreedyPolicy,
        setting: Setting,
        checkpoints: Array,
        p: Array,
        item: Array,
    ) -> None:
        self.stream, self.problem, self.policy, self.setting = stream, problem, policy, setting
        self.checkpoints, self.p, self.item = checkpoints, p, item
        self.cap, self.g = policy._cap(setting), policy._threshold(setting)

    def run(self, played: Array, regret: Array, curve: Array) -> tuple[_Walk, Array]:
        """Returns the finished walk, and the curve with the checkpoints on the way filled in."""
        can_total = self.problem.noise._is("_is_normal") and (
            self.policy._never_stops or self.g is not None
        )

        def is_open(walk: _Walk) -> Array:
            return ~walk.stopped & (walk.tau < self.cap) & (walk.played < self.checkpoints[-1])

        def advance(state: tuple[_Walk, Array]) -> tuple[_Walk, Array]:
            walk, curve = state
            if can_total:
                ahead = jnp.where(self.checkpoints > walk.played, self.checkpoints, jnp.inf).min()
                # Under vmap this also runs for lanes that have ended, hence `is_open`.
                walk = jax.lax.while_loop(
                    lambda w: is_open(w) & self._is_quiet(w, ahead), self._total, walk
                )
            return self._inspect(walk, curve)

        zero = jnp.zeros(())
        start = per_lane(_Walk(zero, zero, zero, jnp.array(False), played, regret), self.stream.low)
        return jax.lax.while_loop(lambda state: is_open(state[0]), advance, (start, curve))

    def _draw(self, walk: _Walk) -> tuple[Sequence[Array], Stream]:
        """Returns the next chunk's values, and a stream for its noise."""
        values = _block_values(self.problem.f, self.stream.child(2 * walk.tau), self.p, self.item)
        return values, self.stream.child(2 * walk.tau + 1)

    def _is_quiet(self, walk: _Walk, next_checkpoint: Array) -> Array:
        """Tells whether the next chunk holds no checkpoint, no cap and (all but surely) no stop."""
        end = walk.tau + CHUNK
        quiet = (end < self.cap) & (walk.played + 4 * CHUNK < next_checkpoint)
        if self.g is None:
            return quiet
        # The sums stay within `stray` of the ray through their present values, by the maximal
        # inequality for sub-Gaussian sums, and ℓ* moves by at most 3/2 of that. The margin is
        # concave along the ray, so its two ends decide.
        tau = jnp.maximum(walk.tau, 1)
        scale = gain_scale(self.setting.c, self.setting.sigma)
        stray = _Z * scale * jnp.sqrt(CHUNK * end / tau)
        for blocks in (tau, end):
            g = self.g - 1.5 * stray / jnp.sqrt(blocks)
            quiet &= (g > 0) & ~can_stop(walk.sum_alpha / tau, walk.sum_beta / tau, blocks, g)
        return quiet

    def _total(self, walk: _Walk) -> _Walk:
        """Adds a chunk's totals. A sum of normal noises is one normal draw."""
        values, noise = self._draw(walk)
        totals = [value.sum() for value in values]
        alpha, beta = block_gains(totals)
        spread = self.setting.sigma * (2 * CHUNK) ** 0.5
        noise_alpha, noise_beta = noise.normal_pair(0)
        return walk._replace(
            tau=walk.tau + CHUNK,
            sum_alpha=walk.sum_alpha + alpha + spread * noise_alpha,
            sum_beta=walk.sum_beta + beta + spread * noise_beta,
            played=walk.played + 4 * CHUNK,
            regret=walk.regret + CHUNK * sum(self.problem._gap(x / CHUNK) for x in totals),
        )

    def _inspect(self, walk: _Walk, curve: Array) -> tuple[_Walk, Array]:
        """Plays a chunk with the stopping rule after every block, up to the item's end."""
        problem, left = self.problem, self.checkpoints[-1] - walk.played
        values, noise = self._draw(walk)
        alpha, beta = block_gains(problem.noise.sample(noise.key(), jnp.stack(values), problem.c))
        sum_alpha, sum_beta = walk.sum_alpha + jnp.cumsum(alpha), walk.sum_beta + jnp.cumsum(beta)
        count = jnp.arange(1.0, CHUNK + 1)
        tau = walk.tau + count
        stops = self.policy.stop(sum_alpha / tau, sum_beta / tau, tau, self.setting)
        wanted = jnp.where(stops | (tau >= self.cap), count, CHUNK).min()
        rounds = jnp.minimum(4 * wanted, left)
        blocks = jnp.floor(rounds / 4)

        gaps = [problem._gap(value) for value in values]
        before = jnp.pad(jnp.cumsum(sum(gaps)), (1, 0))

        def regret_after(played: Array) -> Array:
            whole, part = jnp.divmod(jnp.clip(played, 0, 4 * CHUNK).astype(int), 4)
            cut_off = (jnp.where(k < part, gaps[k][whole], 0) for k in range(3))
            return walk.regret + before[whole] + sum(cut_off)

        offsets = self.checkpoints - walk.played
        curve = jnp.where((offsets > 0) & (offsets <= rounds), regret_after(offsets), curve)
        last = blocks.astype(int) - 1
        return _Walk(
            walk.tau + blocks,
            jnp.where(blocks > 0, sum_alpha[last], walk.sum_alpha),
            jnp.where(blocks > 0, sum_beta[last], walk.sum_beta),
            (blocks > 0) & stops[last],
            walk.played + rounds,
            regret_after(rounds),
        ), curve


def _commit(stream: Stream, problem: Problem, p: Array, played: Array, checkpoints: Array) -> Array:
    """Returns the commit phase's regret up to each checkpoint. A fixed set needs no draws."""
    f, is_fixed = problem.f, jnp.all(p * (1 - p) == 0)
    ends = jnp.maximum(checkpoints - played, 0)

    def play_span(start: Array, end: Array) -> tuple[Array, Array]:
        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            t, regret = state
            gaps = problem._gap(_block_values(f, stream.child(t), p, jnp.asarray(f.d))[0])
            return t + CHUNK, regret + jnp.where(jnp.arange(CHUNK) < end - t, gaps, 0).sum()

        span = jax.lax.while_loop(
            lambda s: ~is_fixed & (s[0] < end), add, per_lane((start, jnp.zeros(())), stream.low)
        )
        return end, span[1]

    _, regrets = jax.lax.scan(play_span, ends[0] * 0, ends)
    return jnp.where(is_fixed, ends * problem._gap(f(p > 0.5)), jnp.cumsum(regrets))
