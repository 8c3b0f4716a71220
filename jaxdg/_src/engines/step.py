"""The step engine: one round or one request at a time, for any policy, function and noise."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.control import batched_like, on_cpu, select
from jaxdg._src.base.streams import Stream
from jaxdg._src.engines.interface import Engine, Features, Outcome
from jaxdg._src.functions.base import local_gains_of
from jaxdg._src.functions.flips import numbers_for_value
from jaxdg._src.functions.local import gains_along, values_along
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import WORD, block_sets
from jaxdg._src.policies import calls
from jaxdg._src.policies.base import Policy, Setting
from jaxdg._src.problems import rewards
from jaxdg._src.problems.problem import Problem, gap, values_of

# The rounds, or the requests, that a GPU plays before the host looks at it again.
_BETWEEN_WAITS, _REQUESTS_BETWEEN_WAITS = 64, 16


class Game:
    """One run's policy and problem, with the random numbers of each round."""

    def __init__(self, stream: Stream, problem: Problem, policy: Policy, setting: Setting) -> None:
        self.problem, self.policy, self.d = problem, policy, setting.d
        self.asks, self.noise = stream.child(0), stream.child(1)
        self.first = calls.init(policy, setting, stream.child(2).key())

    def ask(self, t: Array, state: Any) -> tuple[Array, Any]:
        """Returns the set of round t, and how often the policy wants it."""
        return calls.ask(self.policy, self.asks.shifted(t).key(), state, self.d)

    def answer(self, t: Array, state: Any, mask: Array, rounds: Any = None) -> tuple[Any, ...]:
        """Plays a set, and returns the next state, the set's value and the reward."""
        problem, noise = self.problem, self.noise.shifted(t)
        value = values_of(problem, mask)
        if rounds is None:
            reward = rewards.draw(problem, noise.key(), value, lambda: mask)
        else:
            reward = rewards.mean_reward(problem, noise, value, mask, rounds)
        rounds = 1.0 if rounds is None else rounds
        key, gains = self.asks.shifted(t).key(), functools.partial(self._gains, noise, mask)
        state = calls.tell(self.policy, state, mask, reward, key=key, rounds=rounds, gains=gains)
        return state, value, reward

    def is_too_large(self, mask: Array) -> Any:
        """Tells whether a set has more items than the problem allows."""
        return self.problem.max_size is not None and mask.sum() > self.problem.max_size

    def _gains(self, noise: Stream, mask: Array) -> tuple[Array, Array]:
        """Returns the gains along a set in this round's function: one key serves all its sets."""
        f, items = self.problem.f, jnp.arange(self.d)
        if f.has_shortcut.fast_path:
            values = values_along(f, 1.0 * mask, *gains_along(local_gains_of(f), mask))
        else:
            values = jax.lax.map(lambda i: f(block_sets(mask, i)), items, batch_size=32).T

        def observe(value: Array, k: Array, item: Array) -> Array:
            return rewards.draw(self.problem, noise.key(), value, lambda: block_sets(mask, item)[k])

        each_item = jax.vmap(observe, (0, None, 0))
        return block_gains(jax.vmap(each_item, (0, 0, None))(values, jnp.arange(4), items))


def play(
    stream: Stream,
    problem: Problem,
    policy: Policy,
    setting: Setting,
    checkpoints: Array,
    features: Features,
) -> Outcome:
    """Plays up to the last checkpoint."""
    game = Game(stream, problem, policy, setting)
    loop = _requests if calls.repeats(policy, setting.d, setting.max_size) else _rounds
    state, curve, least_gap, too_many = loop(game, checkpoints)
    key = game.asks.shifted(checkpoints[-1].astype(int)).key()
    progress = calls.progress(policy, key, state, setting.d)
    return Outcome(progress, curve, least_gap, played_too_many=too_many)


class _Played(NamedTuple):
    """What some rounds have left."""

    state: Any
    regret: Array
    least_gap: Array
    too_many: Any = False  # Whether a set has been larger than the problem allows.


def _rounds(game: Game, checkpoints: Array) -> _Played:
    zero = batched_like(jnp.zeros(()), game.asks.low)

    def play_span(before: _Played, span: tuple[Array, Array]) -> tuple[_Played, Array]:
        first, end = span

        def play_stride(outer: tuple[Array, _Played]) -> tuple[Array, _Played]:
            start, played = outer

            def play_round(k: Array, old: _Played) -> _Played:
                mask, _ = game.ask(t := start + k, old.state)
                state, value, _ = game.answer(t, old.state, mask)
                lost = gap(game.problem, value)
                too_many = old.too_many | game.is_too_large(mask)
                new = _Played(state, old.regret + lost, jnp.minimum(old.least_gap, lost), too_many)
                return select(on_cpu() | (t < end), new, old)

            count = jnp.where(on_cpu(), end - first, _BETWEEN_WAITS)
            return start + count, jax.lax.fori_loop(0, count, play_round, played)

        start = (first, before._replace(regret=zero))
        _, after = jax.lax.while_loop(lambda outer: outer[0] < end, play_stride, start)
        return after, after.regret

    ends = checkpoints.astype(int)
    spans = (jnp.pad(ends[:-1], (1, 0)), ends)
    last, regrets = jax.lax.scan(play_span, _Played(game.first, zero, zero), spans)
    return last._replace(regret=jnp.cumsum(regrets))


def _requests(game: Game, checkpoints: Array) -> _Played:
    horizon = checkpoints[-1]

    def request(_: Array, before: tuple[Array, _Played]) -> tuple[Array, _Played]:
        t, (state, curve, least_gap, too_many) = before
        mask, rounds = game.ask(t.astype(int), state)
        is_whole = t + rounds <= horizon
        told, value, _ = game.answer(t.astype(int), state, mask, jnp.where(is_whole, rounds, 0))
        lost = gap(game.problem, value)
        curve += lost * jnp.clip(checkpoints - t, 0, rounds)
        least_gap = jnp.minimum(least_gap, jnp.where(t < horizon, lost, 0))
        too_many |= (t < horizon) & game.is_too_large(mask)
        after = _Played(select(is_whole, told, state), curve, least_gap, too_many)
        return jnp.minimum(t + rounds, horizon), after

    def some_requests(before: tuple[Array, _Played]) -> tuple[Array, _Played]:
        return jax.lax.fori_loop(0, _REQUESTS_BETWEEN_WAITS, request, before)

    zero = jnp.zeros(())
    start = (zero, _Played(game.first, jnp.zeros_like(checkpoints), zero))
    _, played = jax.lax.while_loop(lambda before: before[0] < horizon, some_requests, start)
    return played


def _seconds(problem: Problem, policy: Policy, horizon: float) -> float:
    d, a_round = problem.f.d, 5e-8 + 2e-9 * numbers_for_value(problem.f, problem.max_size)
    if not calls.repeats(policy, d, problem.max_size):
        return horizon * a_round * (8 if calls.has_full_information(policy) else 1)
    drawing = 0 if problem.noise.has_shortcut.mean_in_one_draw else 2e-8 * horizon ** (2 / 3) * d
    return min(horizon, d * (problem.max_size or d)) * 4 * a_round + drawing


ENGINE = Engine(
    "step",
    play,
    obstacle=lambda problem, policy: None,
    seconds=_seconds,
    numbers=lambda problem, *_: 4 * numbers_for_value(problem.f, problem.max_size),
    cpu_lanes=256,
    tabulates=WORD,
)
