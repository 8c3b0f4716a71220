"""The batch engine: real blocks, many at once, for double-greedy policies."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.arithmetic import look_up
from jaxdg._src.base.stacks import Common
from jaxdg._src.cell import rewards
from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance, Share
from jaxdg._src.engines import blocks
from jaxdg._src.engines.batch_chunks import CHUNK, Chunks, chunks_for
from jaxdg._src.engines.interface import Engine, Outcome, Pause, Slice
from jaxdg._src.engines.items import Decision, over_items
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import WORD
from jaxdg._src.kernels.update import can_stop
from jaxdg._src.policies.base import Progress
from jaxdg._src.policies.rule import GainEstimates, Rule, sample_variance
from jaxdg._src.xla.control import (
    batched_like,
    in_any_lane,
    select,
    while_within,
)
from jaxdg._src.xla.streams import Stream

_Z = 8.0  # A chunk that is only totalled hides a stop with probability under 4·exp(-Z²/2) = 5e-14.
_A_ROUND, _A_NUMBER = 1e-8, 1e-9  # Seconds on one CPU core: on a table, and for each number of f.


class _Walk(NamedTuple):
    """The current item's blocks and sums so far, with the whole run's rounds and regret."""

    tau: Array
    sums: tuple[Array, ...]  # Of α and β, and then of their squares if the rule needs them.
    stopped: Array
    played: Array  # Rounds, over all items.
    regret: Array

    def packed(self) -> Array:
        """Returns the walk as one array of floats. On a GPU, each that is kept costs a launch."""
        return jnp.stack([self.tau, self.stopped, self.played, self.regret, *self.sums])

    @classmethod
    def unpacked(cls, numbers: Array) -> "_Walk":
        """Returns the walk that `packed` gave this array for."""
        tau, stopped, played, regret, *sums = numbers
        return cls(tau, tuple(sums), stopped > 0, played, regret)

    @classmethod
    def at(cls, played: Array, regret: Array, uses_variance: bool) -> "_Walk":
        """Returns the walk of an item that begins after so many rounds, with their regret."""
        zero = jnp.zeros(())
        return cls(zero, (zero,) * (4 if uses_variance else 2), jnp.array(False), played, regret)


class _Commit(NamedTuple):
    """A random commit so far, in each span between two checkpoints."""

    rounds: Array  # Those drawn, in whole chunks.
    regret: Array


class _Saved(NamedTuple):
    """A run so far. A slice goes through all the items again, and takes up each one's walk."""

    walks: Array  # float[d, ...], each packed. That of an item which has not begun has no rounds.
    curve: Array  # At the checkpoints that exploring has passed.
    commit: _Commit


class _Earlier(NamedTuple):
    """What the earlier items leave to the next."""

    memory: Any
    played: Array
    regret: Array
    curve: Array
    work: Common  # What is left of the slice's, which all lanes share.


def _estimates(tau: Array, sums: tuple[Array, ...]) -> GainEstimates:
    count, (alpha, beta, *squared) = jnp.maximum(tau, 1), sums
    pairs = zip(squared, (alpha, beta), strict=False)
    variances = (sample_variance(squares - total**2 / count, tau) for squares, total in pairs)
    return GainEstimates(alpha / count, beta / count, tau, *variances)


def _play(stream: Stream, cell: Cell, checkpoints: Array, part: Slice) -> Outcome:
    """Explores the items in turn, and then commits, up to the last checkpoint."""
    instance, rules, fixed_set = cell.instance, cell.rules(), cell.rule.fixed_set
    saved: _Saved = part.state

    def decide(item: Array, certain: Any, p: Array, earlier: _Earlier) -> Decision:
        """`certain` holds the four values, in case no earlier p is fractional."""
        rule, own = rules.at(item, earlier.memory), stream.child(item)
        chunks = chunks_for(instance)(instance, p, item, certain, fixed_set)
        a_round = jnp.where(in_any_lane(blocks.is_random(p)), _seconds_a_round(cell), _A_ROUND)
        explorer = _Explorer(own, instance, rule, checkpoints, chunks, 4 * CHUNK * a_round)
        begun = _Walk.unpacked(look_up(saved.walks, item))
        fresh = _Walk.at(earlier.played, earlier.regret, rule.facts.uses_variance)
        start = batched_like(select(begun.played > 0, begun, fresh), own.low)
        work, (walk, curve) = explorer.run(earlier.work.value, start, earlier.curve)
        estimates = _estimates(walk.tau, walk.sums)
        chance, done, early = rule.conclude(estimates, walk.stopped)
        if fixed_set:
            chance = jnp.where(done, own.uniform(0) < chance, chance)
        memory = select(done, rule.remember(estimates), earlier.memory)
        later = _Earlier(memory, walk.played, walk.regret, curve, Common(work))
        kept = walk._replace(played=jnp.where(walk.played > earlier.played, walk.played, 0))
        return Decision(chance, later, jnp.append(kept.packed(), jnp.stack([early, done])))

    zero = jnp.zeros(())
    nothing = _Earlier(rules.first_memory(), zero, zero, saved.curve, Common(part.work))
    _, p, last, records = over_items(chunks_for(instance).prefix(instance), decide, nothing, stream)
    *numbers, early, done = records.T
    walks, early, done = jnp.stack(numbers, axis=1), early > 0, done > 0
    work, commit = last.work.value, saved.commit
    ends = jnp.maximum(checkpoints - last.played, 0)

    def add_fixed(share: Share, regrets: Array) -> Array:
        return regrets + share.rounds_within(ends) * share.still.gap(share.still.values(p > 0.5))

    later = instance.over_functions(last.played, checkpoints[-1], add_fixed, jnp.zeros(ends.shape))
    if not fixed_set:
        work, commit = _commit(stream.child(len(p)), cell, p, last.played, ends, commit, work)
        later = jnp.where(blocks.is_random(p), jnp.cumsum(commit.regret), later)
    progress = Progress(_Walk.unpacked(walks.T).tau.astype(int), p, early, done[-1])
    curve = jnp.where(checkpoints > last.played, last.regret + later, last.curve)
    rounds = jnp.minimum(last.played + commit.rounds.sum(), checkpoints[-1])
    draws_every_round = blocks.is_random(p * done)
    pause = Pause(_Saved(walks, last.curve, commit), work, rounds, draws_every_round)
    quantities = cell.rule_quantities(done.sum(), progress, last.memory)
    return Outcome(progress, curve, later[-1] / jnp.maximum(ends[-1], 1), quantities, pause=pause)


class _Explorer:
    """Explores one item. Chunks in which nothing can happen are only totalled.

    `a_chunk` is the work that a chunk counts for.
    """

    def __init__(
        self,
        stream: Stream,
        instance: Instance,
        rule: Rule,
        checkpoints: Array,
        chunks: Chunks,
        a_chunk: Array,
    ) -> None:
        self.stream, self.instance, self.rule = stream, instance, rule
        self.checkpoints, self.chunks, self.a_chunk = checkpoints, chunks, a_chunk
        noise = instance.facts.noise
        self.variance: Any = None  # Of the noise, if chunks can be totalled.
        is_plain = rule.facts.has_known_shape and not rule.facts.uses_variance
        if is_plain and noise.is_normal and noise.is_additive and not instance.changes:
            self.variance = rewards.moments(instance, jnp.zeros(()))[1]

    def run(self, work: Array, walk: _Walk, curve: Array) -> tuple[Array, tuple[_Walk, Array]]:
        """Walks on while the work lasts, and fills in the checkpoints on the way."""

        def is_open(walk: _Walk) -> Array:
            return ~walk.stopped & (walk.tau < self.rule.cap) & (walk.played < self.checkpoints[-1])

        def total(work: Array, walk: _Walk) -> tuple[Array, _Walk]:
            return work - self.a_chunk, self._total(walk)

        def advance(work: Array, state: tuple[_Walk, Array]) -> tuple[Array, tuple[_Walk, Array]]:
            walk, curve = state
            if self.variance is not None:
                ahead = jnp.where(self.checkpoints > walk.played, self.checkpoints, jnp.inf).min()
                # Under vmap this also runs for lanes that have ended, hence `is_open`.
                work, walk = while_within(
                    work, lambda w: is_open(w) & self._is_quiet(w, ahead), total, walk
                )
            # If the work has run out, the next chunk may still be one to total.
            return work - self.a_chunk, select(work > 0, self._inspect(walk, curve), (walk, curve))

        return while_within(work, lambda state: is_open(state[0]), advance, (walk, curve))

    def _for_sets(self, walk: _Walk) -> Stream:
        return self.stream.stored_child(2 * walk.tau)

    def _for_noise(self, walk: _Walk) -> Stream:
        return self.stream.child(2 * walk.tau + 1)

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
        totals, noise = self.chunks.totals(lambda: self._for_sets(walk)), self._for_noise(walk)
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
        left = self.checkpoints[-1] - walk.played
        drawn, gaps = self.chunks.observed(self._for_sets(walk), self._for_noise(walk), walk.played)
        alpha, beta = block_gains(drawn)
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


def _commit(
    stream: Stream, cell: Cell, p: Array, first: Array, ends: Array, saved: _Commit, work: Array
) -> tuple[Array, _Commit]:
    """Draws more of a random commit from round `first`, whose spans end after so many rounds."""
    chunks = chunks_for(cell.instance)(cell.instance, p, len(p))

    def play_span(work: Array, span: tuple[Array, Array, _Commit]) -> tuple[Array, _Commit]:
        start, end, so_far = span

        def is_open(drawn: _Commit) -> Array:
            return blocks.is_random(p) & (start + drawn.rounds < end)

        def add(work: Array, drawn: _Commit) -> tuple[Array, _Commit]:
            t = start + drawn.rounds
            gaps = chunks.committed_gaps(stream.stored_child(t), first + t)
            regret = drawn.regret + jnp.where(jnp.arange(CHUNK) < end - t, gaps, 0).sum()
            return work - CHUNK * _seconds_a_round(cell), _Commit(drawn.rounds + CHUNK, regret)

        return while_within(work, is_open, add, batched_like(so_far, stream.low))

    return jax.lax.scan(play_span, work, (jnp.pad(ends[:-1], (1, 0)), ends, saved))


def _seconds_a_round(cell: Cell) -> float:
    """Returns a rough time for a round after a random prefix."""
    f = cell.instance.f
    if cell.instance.changes:
        return _A_ROUND + _A_NUMBER * f.numbers_touched()
    evaluates_f = f.d > WORD and not cell.rule.fixed_set
    return _A_NUMBER * f.numbers_touched() if evaluates_f else _A_ROUND


def seconds_for_rounds(cell: Cell, rounds: float) -> float:
    """Returns the time of a run that draws so many rounds. It reads only facts and shapes."""
    functions = cell.instance.functions_within(4 * CHUNK, cell.horizon)
    return functions * _seconds_a_round(cell) * (rounds + 4 * cell.instance.f.d * CHUNK)


class Batch(Engine):
    """Draws every block of a double-greedy policy, a chunk at a time."""

    name, cpu_lanes = "batch", 16
    why_slow = "engine 'batch' draws every block, so a shorter horizon is quicker"
    play = staticmethod(_play)

    def blank(self, cell: Cell, checkpoints: Array) -> _Saved:
        zero, zeros = jnp.zeros(()), jnp.zeros(checkpoints.shape)
        walk = _Walk.at(zero, zero, cell.rule.uses_variance).packed()
        return _Saved(jnp.zeros((cell.d, len(walk))), zeros, _Commit(zeros, zeros))

    def seconds(self, cell: Cell) -> float:
        return seconds_for_rounds(cell, cell.horizon)

    def numbers(self, cell: Cell) -> float:
        evaluates_f = cell.instance.f.d > WORD or cell.instance.changes
        return CHUNK * (48 + 4 * evaluates_f * cell.instance.f.numbers_touched())
