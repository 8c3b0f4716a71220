"""The step engine: one round or one request at a time, for any policy, function and noise."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.cell import rewards
from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.game import Game
from jaxdg._src.engines.interface import Engine, Outcome, Pause, Slice
from jaxdg._src.functions.flips import numbers_for_value
from jaxdg._src.policies import ask_tell
from jaxdg._src.xla.control import (
    batched_like,
    in_any_lane,
    on_cpu,
    restored,
    resumed,
    select,
)
from jaxdg._src.xla.streams import Stream

# The rounds, or the requests, that a GPU plays before the host looks at it again.
_BETWEEN_WAITS, _REQUESTS_BETWEEN_WAITS = 64, 16
_A_ROUND, _A_NUMBER = 5e-8, 2e-9  # Seconds on one CPU core: for a round, and for each number of f.
# A request, and a round with full information, take about so many times as long as a round.
_A_REQUEST, _FOR_ALL_GAINS = 4, 8


class _Played(NamedTuple):
    """The policy's state after some rounds, with their regret and their least gap."""

    state: Any
    regret: Array  # In `_rounds`, that of each span between checkpoints. Otherwise the curve.
    least_gap: Array
    breaks_constraint: Any  # Whether any of the sets is not allowed.


class _Saved(NamedTuple):
    """A run so far."""

    rounds: Array  # float[], without those of a request that is not yet answered.
    played: _Played
    drawn: Any  # That request's rewards so far, if they are drawn one by one. Otherwise None.


def _beginning(state: Any, cell: Cell, checkpoints: Array) -> _Saved:
    """Returns a run before its first round, with the policy in this state."""
    zero = jnp.zeros(())
    is_drawn = cell.facts.asks_by_repeat and not cell.instance.facts.noise.mean_in_one_draw
    nothing = _Played(state, jnp.zeros(checkpoints.shape), zero, jnp.array(False))
    return _Saved(zero, nothing, rewards.Drawn.none() if is_drawn else None)


def _rounds(game: Game, checkpoints: Array, first: _Played, saved: _Saved, count: Array) -> _Saved:
    """Plays so many more rounds, or up to the last checkpoint."""
    zero = batched_like(jnp.zeros(()), game.asks.low)
    begun = restored(saved.rounds, checkpoints[-1])
    bounds = jnp.clip(jnp.pad(checkpoints, (1, 0)), begun, begun + count).astype(int)

    def play_span(before: _Played, span: tuple[Array, ...]) -> tuple[_Played, Array]:
        first, end, regret = span

        def play_stride(outer: tuple[Array, _Played]) -> tuple[Array, _Played]:
            start, played = outer
            stop = game.instance.phase_end(start, end)
            count = jnp.where(on_cpu(), stop - start, _BETWEEN_WAITS)

            def play_round(within: Game, k: Array, old: _Played) -> _Played:
                mask, _ = within.ask(t := start + k, old.state)
                state, _, _, lost = within.answer(t, old.state, mask)
                breaks = old.breaks_constraint | within.is_forbidden(mask)
                new = _Played(state, old.regret + lost, jnp.minimum(old.least_gap, lost), breaks)
                return select(on_cpu() | (t < stop), new, old)

            def play_rounds(still: Instance) -> _Played:
                each = functools.partial(play_round, game.on(still))
                return jax.lax.fori_loop(0, count, each, played)

            return jnp.minimum(start + count, stop), game.instance.in_round(start, play_rounds)

        start = (first, before._replace(regret=regret + zero))
        _, after = jax.lax.while_loop(lambda outer: outer[0] < end, play_stride, start)
        return after, after.regret

    def play_spans(played: _Played) -> tuple[_Played, Array]:
        return jax.lax.scan(play_span, played, (bounds[:-1], bounds[1:], saved.played.regret))

    first, so_far = first._replace(regret=zero, least_gap=zero), saved.played._replace(regret=zero)
    last, regrets = resumed(play_spans, first, so_far, has_begun=begun > 0)
    return _Saved(bounds[-1].astype(float), last._replace(regret=regrets), None)


def _requests(
    game: Game, checkpoints: Array, first: _Saved, part: Slice, a_request: float
) -> _Saved:
    """Answers more requests while the work lasts."""
    horizon = checkpoints[-1]

    def request(_: Array, carry: tuple[Array, _Saved]) -> tuple[Array, _Saved]:
        work, before = carry
        t, (state, curve, least_gap, breaks), drawn = before
        mask, rounds = game.ask(now := t.astype(int), state)
        is_whole = t + rounds <= horizon
        wanted = jnp.where(is_whole, rounds, 0)
        span, ends = jnp.minimum(rounds, horizon - t), jnp.clip(checkpoints - t, 0, rounds)
        found = game.repeat(now, mask, span, wanted, ends, drawn, work)
        told = game.tell(now, state, mask, found.mean_reward, wanted)
        work, drawn = found.work, found.drawn
        curve, least_gap = curve + found.regrets, jnp.minimum(least_gap, found.least_gap)
        breaks |= (t < horizon) & game.is_forbidden(mask)
        played = _Played(select(is_whole, told, state), curve, least_gap, breaks)
        after = _Saved(jnp.minimum(t + rounds, horizon), played, first.drawn)
        if drawn is not None:
            after = select(drawn.rounds < wanted, before._replace(drawn=drawn), after)
        return work - a_request, after

    def some_requests(carry: tuple[Array, _Saved]) -> tuple[Array, _Saved]:
        return jax.lax.fori_loop(0, _REQUESTS_BETWEEN_WAITS, request, carry)

    def goes_on(carry: tuple[Array, _Saved]) -> Array:
        work, now = carry
        return (work > 0) & in_any_lane(now.rounds < horizon)  # Later requests change nothing.

    def all_requests(now: _Saved) -> tuple[_Saved, None]:
        _, last = jax.lax.while_loop(goes_on, some_requests, (part.work, now))
        return last, None

    has_begun = part.state.rounds > 0
    if first.drawn is not None:
        has_begun |= part.state.drawn.rounds > 0
    last, _ = resumed(all_requests, first, part.state, in_any_lane(has_begun))
    return last


class Step(Engine):
    """Plays one round, or one request, at a time."""

    name, cpu_lanes, plays_rules = "step", 256, False
    why_slow = "engine 'step' plays one round or request at a time, so a shorter horizon is quicker"

    def blank(self, cell: Cell, checkpoints: Array) -> _Saved:
        state = ask_tell.init(cell.policy, cell.setting(), Stream.from_seed(0).key())
        return jax.tree.map(jnp.zeros_like, _beginning(state, cell, checkpoints))

    def play(self, stream: Stream, cell: Cell, checkpoints: Array, part: Slice) -> Outcome:
        game, horizon, a_round = Game(stream, cell), checkpoints[-1], _seconds_a_round(cell)
        first = _beginning(game.first, cell, checkpoints)
        if cell.facts.asks_by_repeat:
            last = _requests(game, checkpoints, first, part, _A_REQUEST * a_round)
            curve = last.played.regret
        else:
            last = _rounds(
                game, checkpoints, first.played, part.state, jnp.ceil(part.work / a_round)
            )
            curve = jnp.cumsum(last.played.regret)
        is_over, played = ~in_any_lane(last.rounds < horizon), last.played
        key = game.asks.shifted(horizon.astype(int)).key()
        progress = ask_tell.progress(cell.policy, key, played.state, cell.d)
        pause = Pause(last, 1.0 * is_over, last.rounds, not cell.facts.asks_by_repeat)
        return Outcome(
            progress,
            curve,
            played.least_gap,
            ask_tell.quantities(cell.policy, played.state),
            breaks_constraint=played.breaks_constraint,
            pause=pause,
        )

    def seconds(self, cell: Cell) -> float:
        instance, d, horizon, a_round = cell.instance, cell.d, cell.horizon, _seconds_a_round(cell)
        if not cell.facts.asks_by_repeat:
            return horizon * a_round
        # A policy that repeats is taken to explore as ETCG does: dk sets, T^(2/3) rounds an item.
        drawn = 0 if instance.facts.noise.mean_in_one_draw else horizon ** (2 / 3) * d
        requests = min(horizon, d * (instance.constraint.most_items or d))
        return requests * _A_REQUEST * a_round + drawn * rewards.SECONDS_A_DRAW

    def numbers(self, cell: Cell) -> float:
        return 4 * _numbers_a_value(cell.instance)

    def shares_horizons(self, cell: Cell) -> bool:
        facts = cell.facts
        return facts.asks_by_repeat and facts.commits and cell.instance.facts.noise.mean_in_one_draw


def _seconds_a_round(cell: Cell) -> float:
    """Returns a rough time for one round of one run."""
    plain = _A_ROUND + _A_NUMBER * _numbers_a_value(cell.instance)
    return plain * (_FOR_ALL_GAINS if cell.facts.has_full_information else 1)


def _numbers_a_value(instance: Instance) -> int:
    """Returns about how many numbers the value of an allowed set touches."""
    return numbers_for_value(instance.f, instance.constraint.most_items)
