"""One run, round by round, for debugging a rule."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.cell.cell import Cell, resolve
from jaxdg._src.engines.game import Game
from jaxdg._src.engines.step import Step
from jaxdg._src.policies import double_greedy
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.xla.control import select
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

if TYPE_CHECKING:
    import xarray as xr

MAX_TRACE_NUMBERS = 1 << 30


def trace(
    problem: Problem, policy: Policy, horizon: Any, rounds: int | None = None, seed: int = 0
) -> "xr.Dataset":
    """Plays the first rounds of one run on the `step` engine, and records each.

    Args:
        problem: The problem.
        policy: Any policy. One that asks for a `Repeat` gets a row for each request.
        horizon: The number of rounds T that the policy is told.
        rounds: How many rows to record. The default is 100,000, or T if that is less.
        seed: The run's seed.

    Returns:
        A dataset over `round` (the rounds played so far) with `mask` (over `item` too), `value`,
        `reward` and `regret`. For a double-greedy rule it also has, as of each round's end,
        `exploring` (the item, or -1 after the commit) and that item's `tau`, `alpha`, `beta` and
        `margin`. The margin of a rule that only defines `stop` is ±1. `plot.walk` draws them.

    Example:
        >>> found = dg.trace(dg.Problem(dg.Modular([1.0]), dg.Gaussian(0)), dg.DGETC(), 1e6, 8)
        >>> found["reward"].values.tolist(), found["tau"].values[-1].item()
        ([0.0, 1.0, 1.0, 0.0, 0.0, 1.0, 1.0, 0.0], 2)
    """
    import xarray as xr  # It is slow to import.

    checks.instance_of("problem", problem, Problem, "jaxdg.Problem(f)")
    checks.instance_of("policy", policy, Policy, "jaxdg.DGETC()")
    horizon, d = checks.horizon(horizon), problem.f.d
    most = MAX_TRACE_NUMBERS // (d + 80)
    rounds = min(100_000, most) if rounds is None else checks.count("rounds", rounds, 1, most)
    stream, count = Stream.from_seed(checks.seed(seed)), int(min(rounds, horizon))
    with jax.enable_x64(True):
        cell = resolve(problem, policy, horizon)
        rows = jax.device_get(_play(stream, cell, count))
    played = rows.pop("round").astype(np.int64)
    is_real = np.diff(played, prepend=0) > 0
    variables = {k: (("round", "item")[: x.ndim], x[is_real]) for k, x in rows.items()}
    if not np.all(cell.instance.constraint.allows(rows["mask"][is_real])):
        raise cell.instance.constraint.broken_by(policy.name)
    coordinates = {
        "round": played[is_real],
        "item": np.arange(d),
        "label": ("item", [*problem.f.labels]),
    }
    return xr.Dataset(variables, coordinates, {"policy": str(policy.name), "horizon": int(horizon)})


@functools.partial(cached_jit, static_argnums=2)
def _play(stream: Stream, cell: Cell, count: int) -> dict[str, Array]:
    """Plays so many requests, and returns each variable with a row for each."""
    cell = as_arrays(cell)
    instance, order = cell.instance.arranged(stream, Step.tabulates, cell.d)
    game = Game(stream, cell._replace(instance=instance))
    items = jnp.append(jnp.arange(cell.d) if order is None else order, -1)

    def play_round(carry: tuple[Array, Any, Array], _: None) -> tuple[Any, dict[str, Array]]:
        t, state, regret = carry
        mask, rounds = game.ask(t, state)
        length = jnp.minimum(1 if rounds is None else rounds, cell.horizon - t).astype(int)
        repeats = None if rounds is None else 1.0 * length
        told, value, reward, lost = game.answer(t, state, mask, repeats)
        regret += lost
        row = {"round": t + length, "mask": instance.in_own_order(mask), "value": value}
        row |= {"reward": reward, "regret": regret}
        if cell.facts.rule and not cell.facts.restarts:
            is_open, ends = state.item < cell.d, told.phase == 0
            after = double_greedy.after_block(state._replace(rewards=told.rewards))[0]
            seen = select(ends, after, double_greedy.observed(state))
            margin = cell.rules().at(state.item, state.memory).margin(seen)
            shown = {"alpha": seen.alpha, "beta": seen.beta, "margin": margin}
            row |= {k: jnp.where(is_open & (seen.tau > 0), x, jnp.nan) for k, x in shown.items()}
            row |= {"exploring": items[state.item], "tau": (seen.tau * is_open).astype(int)}
        return (t + length, told, regret), row

    start = (jnp.zeros((), int), game.first, jnp.zeros(()))
    _, rows = jax.lax.scan(play_round, start, length=count)
    return rows
