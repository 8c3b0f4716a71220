"""One run's policy against its instance: asks for a set, plays it, and tells the reward."""

import copy
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.cell import rewards
from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance, Share
from jaxdg._src.functions.base import local_gains_of
from jaxdg._src.functions.local import gains_along, values_along
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import block_sets
from jaxdg._src.policies import ask_tell
from jaxdg._src.xla.control import computed_once
from jaxdg._src.xla.lanes_last import with_lanes_last
from jaxdg._src.xla.streams import Stream


class Answer(NamedTuple):
    """What playing a set gives. For several rounds, the value and the reward are means."""

    state: Any  # The policy's, once it is told.
    value: Array
    reward: Array
    regret: Array


class Repeated(NamedTuple):
    """What one set has given over a span of rounds, from the functions that are counted so far."""

    value: Array  # Their part of the mean over the rounds whose rewards are wanted.
    reward: Array  # The same, unless the rewards are drawn one by one.
    wanted: Array  # How many of those rounds they have.
    regrets: Array  # In the span's first so many rounds, for some such numbers.
    least_gap: Array
    drawn: Any  # The rewards that were drawn one by one, or None if a mean takes one draw.
    work: Any  # What is left of the slice's.

    @property
    def mean_reward(self) -> Array:
        """The mean reward of the wanted rounds, once all are drawn."""
        return self.reward if self.drawn is None else self.drawn.total / jnp.maximum(self.wanted, 1)


class Game:
    """One run's policy and instance, with the random numbers of each round."""

    def __init__(self, stream: Stream, cell: Cell) -> None:
        self.instance, self.policy, self.d = cell.instance, cell.policy, cell.d
        self.asks, self.noise = stream.child(0), stream.child(1)
        self.first = ask_tell.init(cell.policy, cell.setting(), stream.child(2).key())

    def on(self, still: Instance) -> "Game":
        """Returns the game within one phase, where no round need look up its function."""
        game = copy.copy(self)
        game.instance = still
        return game

    def ask(self, t: Array, state: Any) -> tuple[Array, Any]:
        """Returns the set of round t, and how often the policy wants it."""
        mask, rounds = ask_tell.ask(self.policy, self.asks.shifted(t).key(), state, self.d)
        return computed_once(mask), rounds  # Or each of its readers would draw it again.

    def answer(self, t: Array, state: Any, mask: Array, rounds: Any = None) -> Answer:
        """Plays a set in round t or, for a `Repeat`, in so many rounds from then on."""

        def once(still: Instance) -> tuple[Array, ...]:
            value = with_lanes_last(still.values, mask)
            reward = rewards.draw(still, self.noise.shifted(t).key(), value, lambda: mask)
            return value, reward, still.gap(value)

        if rounds is None:
            value, reward, regret = self.instance.in_round(t, once)
            return Answer(self.tell(t, state, mask, reward, 1.0), value, reward, regret)
        found = self.repeat(t, mask, rounds, rounds, rounds, self.nothing_drawn(), jnp.inf)
        told = self.tell(t, state, mask, found.mean_reward, rounds)
        return Answer(told, found.value, found.mean_reward, found.regrets)

    def nothing_drawn(self) -> rewards.Drawn | None:
        """Returns a request's rewards before any is drawn, or None if its mean takes one draw."""
        return None if self.instance.facts.noise.mean_in_one_draw else rewards.Drawn.none()

    def repeat(
        self, t: Array, mask: Array, span: Array, wanted: Array, ends: Array, drawn: Any, work: Any
    ) -> Repeated:
        """Plays one set in a span of rounds, with one draw for each function if the noise allows.

        Args:
            t: The span's first round.
            mask: The set.
            span: The number of rounds.
            wanted: How many of them need a reward: all or none.
            ends: The numbers of rounds after which the regret is wanted. None is past the span.
            drawn: What an earlier slice has drawn of this request, or else `nothing_drawn()`.
            work: What is left of the slice's.
        """
        noise = self.noise.shifted(t)

        def add(share: Share, old: Repeated) -> Repeated:
            still, rounds = share.still, share.rounds_within(wanted)
            value, is_alone = with_lanes_last(still.values, mask), share.number is None
            weight = 1.0 if is_alone else rounds / jnp.maximum(wanted, 1)
            gap = still.gap(value)
            new = old._replace(
                value=old.value + weight * value,
                wanted=old.wanted + rounds,
                regrets=old.regrets + gap * share.rounds_within(ends),
                least_gap=jnp.minimum(old.least_gap, gap * (share.rounds_within(span) > 0)),
            )
            if old.drawn is None:
                own = noise if is_alone else noise.child(share.number)
                mean = rewards.draw_mean(still, own, value, lambda: mask, rounds)
                return new._replace(reward=old.reward + weight * mean)
            work, more = rewards.draw_more(
                still, noise, value, mask, new.wanted, old.drawn, old.work
            )
            # The next function's rewards begin where this one's end.
            reached = jnp.clip(new.wanted.astype(int), old.drawn.rounds, more.rounds)
            return new._replace(drawn=more._replace(rounds=reached), work=work)

        zero = jnp.zeros(())
        nothing = Repeated(zero, zero, zero, 0.0 * ends, zero, drawn, jnp.asarray(work, float))
        return self.instance.over_functions(t, t + span, add, nothing)

    def tell(self, t: Array, state: Any, mask: Array, reward: Array, rounds: Any) -> Any:
        """Returns the state once the set of round t has earned this mean over so many rounds."""

        def last_gains() -> tuple[Array, Array]:
            in_last = functools.partial(_gains, self.noise.shifted(t), mask)
            return self.instance.in_round(t + jnp.maximum(rounds - 1, 0), in_last)

        extras: Any = {"key": self.asks.shifted(t).key(), "rounds": rounds, "gains": last_gains}
        return ask_tell.tell(self.policy, state, mask, reward, **extras)

    def is_forbidden(self, mask: Array) -> Any:
        """Tells whether a set breaks the constraint."""
        constraint = self.instance.constraint
        return bool(constraint) and ~with_lanes_last(constraint.allows, mask)


def _gains(noise: Stream, mask: Array, still: Instance) -> tuple[Array, Array]:
    """Returns the gains along a set in one round's function: one key serves all its sets."""
    f, items = still.f, jnp.arange(len(mask))
    if still.facts.f.fast_path:
        values = values_along(f, 1.0 * mask, *gains_along(local_gains_of(f), mask))
    else:
        values = jax.lax.map(lambda i: f(block_sets(mask, i)), items, batch_size=32).T

    def observe(value: Array, k: Array, item: Array) -> Array:
        return rewards.draw(still, noise.key(), value, lambda: block_sets(mask, item)[k])

    each_item = jax.vmap(observe, (0, None, 0))
    return block_gains(jax.vmap(each_item, (0, 0, None))(values, jnp.arange(4), items))
