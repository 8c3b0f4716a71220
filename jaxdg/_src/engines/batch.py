"""The batch engine: real blocks, many at once, for double-greedy policies."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.precision import is_traced
from jaxdg._src.cell import rewards
from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines import blocks
from jaxdg._src.engines.interface import Engine, Outcome
from jaxdg._src.engines.items import Decision, Prefix, over_items
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import WORD
from jaxdg._src.kernels.update import can_stop
from jaxdg._src.policies.base import Progress
from jaxdg._src.policies.rule import GainEstimates, Rule, sample_variance
from jaxdg._src.xla.control import batched_like
from jaxdg._src.xla.streams import Stream

CHUNK = 512  # Blocks, or committed rounds, drawn at once.
_Z = 8.0  # A chunk that is only totalled hides a stop with probability under 4·exp(-Z²/2) = 5e-14.
_A_ROUND, _A_NUMBER = 1e-8, 1e-9  # Seconds on one CPU core: on a table, and for each number of f.


class _Walk(NamedTuple):
    """The current item's blocks and sums so far, with the whole run's rounds and regret."""

    tau: Array
    sums: tuple[Array, ...]  # Of α and β, and then of their squares if the rule needs them.
    stopped: Array
    played: Array  # Rounds, over all items.
    regret: Array


class _Earlier(NamedTuple):
    """What the earlier items leave to the next."""

    memory: Any
    played: Array
    regret: Array
    curve: Array


def _estimates(tau: Array, sums: tuple[Array, ...]) -> GainEstimates:
    count, (alpha, beta, *squared) = jnp.maximum(tau, 1), sums
    pairs = zip(squared, (alpha, beta), strict=False)
    variances = (sample_variance(squares - total**2 / count, tau) for squares, total in pairs)
    return GainEstimates(alpha / count, beta / count, tau, *variances)


def _play(stream: Stream, cell: Cell, checkpoints: Array) -> Outcome:
    """Explores the items in turn, and then commits, up to the last checkpoint."""
    instance, rules, fixed_set = cell.instance, cell.rules(), cell.rule.fixed_set

    def decide(item: Array, certain: Any, p: Array, earlier: _Earlier) -> Decision:
        """`certain` holds the four values, in case no earlier p is fractional."""
        rule, own = rules.at(item, earlier.memory), stream.child(item)
        sampler = blocks.Sampler(instance, p, item, CHUNK, is_reused=not fixed_set)

        def draw(stream: Stream) -> blocks.Blocks:
            if fixed_set:
                return blocks.fixed_blocks(certain, p, item, CHUNK)
            return sampler.blocks(stream, certain)

        explorer = _Explorer(own, instance, rule, checkpoints, draw)
        walk, curve = explorer.run(earlier.played, earlier.regret, earlier.curve)
        estimates = _estimates(walk.tau, walk.sums)
        chance, done, early = rule.conclude(estimates, walk.stopped)
        if fixed_set:
            chance = jnp.where(done, own.uniform(0) < chance, chance)
        later = _Earlier(rule.remember(estimates), walk.played, walk.regret, curve)
        return Decision(chance, later, Progress(walk.tau.astype(int), chance, early, done))

    zero = jnp.zeros(())
    nothing = _Earlier(rules.first_memory(), zero, zero, 0 * checkpoints)
    _, p, (_, played, regret, curve), items = over_items(Prefix(instance), decide, nothing, stream)
    ends = jnp.maximum(checkpoints - played, 0)
    later = ends * instance.gap(instance.values(p > 0.5))
    if not fixed_set:
        later = jnp.where(
            blocks.is_random(p), _commit(stream.child(len(p)), instance, p, ends), later
        )
    progress = items._replace(committed=items.committed[-1])
    curve = jnp.where(checkpoints > played, regret + later, curve)
    return Outcome(progress, curve, least_gap=later[-1] / jnp.maximum(ends[-1], 1))


class _Explorer:
    """Explores one item. Chunks in which nothing can happen are only totalled."""

    def __init__(
        self, stream: Stream, instance: Instance, rule: Rule, checkpoints: Array, draw: Any
    ) -> None:
        self.stream, self.instance, self.rule = stream, instance, rule
        self.checkpoints, self.draw = checkpoints, draw
        noise = instance.facts.noise
        self.variance: Any = None  # Of the noise, if chunks can be totalled.
        is_plain = rule.facts.has_known_shape and not rule.facts.uses_variance
        if is_plain and noise.is_normal and noise.is_additive:
            self.variance = rewards.moments(instance, jnp.zeros(()))[1]

    def run(self, played: Array, regret: Array, curve: Array) -> tuple[_Walk, Array]:
        """Returns the finished walk, and the curve with the checkpoints on the way filled in."""

        def is_open(walk: _Walk) -> Array:
            return ~walk.stopped & (walk.tau < self.rule.cap) & (walk.played < self.checkpoints[-1])

        def advance(state: tuple[_Walk, Array]) -> tuple[_Walk, Array]:
            walk, curve = state
            if self.variance is not None:
                ahead = jnp.where(self.checkpoints > walk.played, self.checkpoints, jnp.inf).min()
                # Under vmap this also runs for lanes that have ended, hence `is_open`.
                walk = jax.lax.while_loop(
                    lambda w: is_open(w) & self._is_quiet(w, ahead), self._total, walk
                )
            return self._inspect(walk, curve)

        zero = jnp.zeros(())
        sums = (zero,) * (4 if self.rule.facts.uses_variance else 2)
        start = batched_like(_Walk(zero, sums, jnp.array(False), played, regret), self.stream.low)
        return jax.lax.while_loop(lambda state: is_open(state[0]), advance, (start, curve))

    def _next(self, walk: _Walk) -> tuple[blocks.Blocks, Stream]:
        """Returns the next chunk, and a stream for its noise."""
        chunk = self.draw(self.stream.stored_child(2 * walk.tau))
        return chunk, self.stream.child(2 * walk.tau + 1)

    def _is_quiet(self, walk: _Walk, next_checkpoint: Array) -> Array:
        """Tells whether the next chunk holds no checkpoint, no cap and (all but surely) no stop."""
        end = walk.tau + CHUNK
        quiet = (end < self.rule.cap) & (walk.played + 4 * CHUNK < next_checkpoint)
        if self.rule.width is None:
            return quiet
        # The sums stay within `stray` of the ray through their present values, by the maximal
        # inequality for sub-Gaussian sums, and ℓ* moves by at most 3/2 of that. The margin is
        # concave along the ray, so its two ends decide.
        tau = jnp.maximum(walk.tau, 1)
        stray = _Z * jnp.sqrt((2 * self.variance + self.instance.c**2) * CHUNK * end / tau)
        for count in (tau, end):
            g = self.rule.width - 1.5 * stray / jnp.sqrt(count)
            quiet &= (g > 0) & ~can_stop(walk.sums[0] / tau, walk.sums[1] / tau, count, g)
        return quiet

    def _total(self, walk: _Walk) -> _Walk:
        """Adds a chunk's totals. A sum of normal noises is one normal draw."""
        chunk, noise = self._next(walk)
        totals = [value.sum() for value in chunk.values]
        spread = jnp.sqrt(2 * CHUNK * self.variance)
        parts = zip(walk.sums, block_gains(totals), noise.normal_pair(0), strict=True)
        return walk._replace(
            tau=walk.tau + CHUNK,
            sums=tuple(old + gain + spread * normal for old, gain, normal in parts),
            played=walk.played + 4 * CHUNK,
            regret=walk.regret + CHUNK * sum(self.instance.gap(x / CHUNK) for x in totals),
        )

    def _inspect(self, walk: _Walk, curve: Array) -> tuple[_Walk, Array]:
        """Plays a chunk with the stopping rule after every block, up to the item's end."""
        instance, left = self.instance, self.checkpoints[-1] - walk.played
        (values, masks), noise = self._next(walk)
        alpha, beta = block_gains(rewards.draw(instance, noise.key(), jnp.stack(values), masks))
        gaps = [instance.gap(value) for value in values]
        terms = [alpha, beta, alpha**2, beta**2][: len(walk.sums)]
        *running, before = jnp.cumsum(jnp.stack([*terms, sum(gaps)]), axis=1)
        sums = tuple(old + new for old, new in zip(walk.sums, running, strict=True))
        count = jnp.arange(1.0, CHUNK + 1)
        stops = self.rule.stops(_estimates(walk.tau + count, sums))
        wanted = jnp.where(stops | (walk.tau + count >= self.rule.cap), count, CHUNK).min()
        rounds = jnp.minimum(4 * wanted, left)
        whole = jnp.floor(rounds / 4)

        def regret_after(played: Array) -> Array:
            whole, part = jnp.divmod(jnp.clip(played, 0, 4 * CHUNK).astype(int), 4)
            cut_off = (jnp.where(k < part, gaps[k][whole], 0) for k in range(3))
            return walk.regret + jnp.pad(before, (1, 0))[whole] + sum(cut_off)

        offsets = self.checkpoints - walk.played
        regrets = regret_after(jnp.append(offsets, rounds))
        curve = jnp.where((offsets > 0) & (offsets <= rounds), regrets[:-1], curve)
        last = whole.astype(int) - 1
        sums = tuple(jnp.where(whole > 0, a[last], b) for a, b in zip(sums, walk.sums, strict=True))
        stopped = (whole > 0) & stops[last]
        return _Walk(walk.tau + whole, sums, stopped, walk.played + rounds, regrets[-1]), curve


def _commit(stream: Stream, instance: Instance, p: Array, ends: Array) -> Array:
    """Returns the regret of a random commit after each of these numbers of rounds."""
    sampler = blocks.Sampler(instance, p, len(p), CHUNK, is_reused=True)

    def play_span(start: Array, end: Array) -> tuple[Array, Array]:
        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            t, regret = state
            gaps = instance.gap(sampler.values(stream.stored_child(t)))
            return t + CHUNK, regret + jnp.where(jnp.arange(CHUNK) < end - t, gaps, 0).sum()

        first = batched_like((start, jnp.zeros(())), stream.low)
        return end, jax.lax.while_loop(lambda s: blocks.is_random(p) & (s[0] < end), add, first)[1]

    return jnp.cumsum(jax.lax.scan(play_span, ends[0] * 0, ends)[1])


def seconds_for_rounds(cell: Cell, rounds: float) -> float:
    """Returns the time of a run that draws so many rounds. It reads only facts and shapes."""
    f = cell.instance.f
    evaluates_f = f.d > WORD and not cell.rule.fixed_set
    a_round = _A_NUMBER * f.numbers_touched() if evaluates_f else _A_ROUND
    return a_round * (rounds + 4 * f.d * CHUNK)


class Batch(Engine):
    """Draws every block of a double-greedy policy, a chunk at a time."""

    name, cpu_lanes = "batch", 16
    play = staticmethod(_play)

    def seconds(self, cell: Cell) -> float:
        drawn = cell.horizon
        if cell.rule.fixed_set and not is_traced(cap := cell.rules().first_cap()):
            drawn = min(
                drawn, 4 * cell.instance.f.d * float(cap)
            )  # It commits to one set, for free.
        return seconds_for_rounds(cell, drawn)

    def numbers(self, cell: Cell) -> float:
        return CHUNK * (48 + 4 * (cell.instance.f.d > WORD) * cell.instance.f.numbers_touched())
