"""One run of a cell on any engine: its checkpoints, its results, and what must be said of it."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.limits import MAX_CHECKPOINTS, MAX_HORIZON
from jaxdg._src.base.precision import as_arrays, is_key, is_traced
from jaxdg._src.cell.cell import Cell
from jaxdg._src.constraints.base import AllowedSets
from jaxdg._src.engines.assumed import Assumed
from jaxdg._src.engines.interface import Engine, Outcome, Pause, Slice
from jaxdg._src.policies.anytime import epoch_after
from jaxdg._src.policies.base import Progress
from jaxdg._src.xla.control import restored, select
from jaxdg._src.xla.streams import Stream

CHECKPOINTS = 32
CUT_TAU = (
    "reported a tau that is not a whole number, and its fraction is cut off: tau counts blocks, "
    "so round it in read_progress"
)
_UNDECIDED = 0.5  # The p of an item that nothing has been reported of.
_REPORTED_ROUNDING = 1e-6  # Relatively, of a sum of chances or of a τ, even in 32 bits.


class Findings(NamedTuple):
    """What a caller may have to raise or warn of, once a run is made. Each is a boolean."""

    assumed: Assumed = Assumed()
    is_broken: Any = False  # It gave NaN, or a p outside [0, 1].
    beats_optimum: Any = False
    breaks_constraint: Any = False
    has_cut_tau: Any = False
    has_unverified_code: Any = False  # A worker's copy of a user's code may be another.


def checked_checkpoints(checkpoints: Any) -> int | list[int]:
    """Returns a number of checkpoints, or their rounds in order.

    So that `np.linspace` will do, each goes to the nearest round, and round 0 is left out.
    """
    if np.ndim(checkpoints) == 0:
        return checks.count("checkpoints", checkpoints, 1, MAX_CHECKPOINTS)
    checks.count("the number of checkpoints", len(checkpoints), 1, MAX_CHECKPOINTS)
    given = {checks.real("each checkpoint", x, 0, MAX_HORIZON) for x in checkpoints}
    if max(given) <= 1 and given not in ({1}, {0, 1}):
        raise ValueError("checkpoints are rounds, from 1 up, and not shares of the horizon")
    return sorted({round(x) for x in given} - {0})


def checkpoint_rounds(horizon: Any, checkpoints: int | list[int]) -> Any:
    """Returns the checkpoints' rounds, as whole floats that end at T. Some repeat if T is short."""
    xp: Any = jnp if is_traced(horizon) else np
    if isinstance(checkpoints, int):
        exact = horizon ** (np.arange(checkpoints - 1) / max(checkpoints - 1, 1))
    else:
        exact = xp.minimum(np.array(checkpoints, float), horizon)
    return xp.append(xp.round(exact), xp.round(horizon))


def run(
    stream: Stream, cell: Cell, checkpoints: Array, engine: Engine, part: Slice | None = None
) -> Outcome:
    """Plays one run up to the last checkpoint, and gives its items in the function's own order.

    With `part` it plays only a slice. The state is then a flat list of plain arrays, which any
    process can hold: `blank_state`, or that of the last outcome's pause.
    """
    cell = as_arrays(cell)
    blank = _blank(cell, checkpoints, engine)
    state, work = (blank, jnp.inf) if part is None else (_like(blank, part.state), part.work)
    instance, order = cell.instance.arranged(stream, engine.tabulates, cell.d)
    cell, part = cell._replace(instance=instance), Slice(state, jnp.asarray(work, float))
    if _has_epochs(cell, engine):
        outcome = _in_epochs(stream, cell, checkpoints, engine, part)
    else:
        outcome = engine.play(stream, cell, checkpoints, part)
    *of_items, committed = outcome.progress
    tau, p, early = (x if order is None else x[jnp.argsort(order)] for x in of_items)
    chex.assert_shape([tau, p, early], (instance.f.d,))
    pause = outcome.pause and outcome.pause._replace(state=_plain(outcome.pause.state))
    return outcome._replace(progress=Progress(tau, p, early, committed), pause=pause)


def blank_state(cell: Cell, checkpoints: Array, engine: Engine) -> list[Array]:
    """Returns the state that `run` takes for the first slice. Every number in it is 0."""
    return _plain(_blank(as_arrays(cell), checkpoints, engine))


def _blank(cell: Cell, checkpoints: Array, engine: Engine) -> Any:
    blank = engine.blank(cell, checkpoints)
    if not _has_epochs(cell, engine):
        return blank
    zero, progress = jnp.zeros(()), jax.tree.map(jnp.zeros_like, Progress.none(cell.instance.f.d))
    quantities = dict.fromkeys(cell.facts.quantities, zero)
    return _Epochs(zero, Outcome(progress, jnp.zeros(checkpoints.shape), zero, quantities), blank)


def _plain(state: Any) -> list[Array]:
    """Returns a state's leaves, with any random key as its bits, and with no weak type."""
    leaves = (jax.random.key_data(x) if is_key(x) else x for x in jax.tree.leaves(state))
    return [jnp.asarray(x, jnp.result_type(x)) for x in leaves]


def _like(blank: Any, plain: list[Array]) -> Any:
    """Returns the state that `_plain` gave these arrays for."""

    def leaf(model: Any, x: Array) -> Array:
        return jax.random.wrap_key_data(x, impl=jax.random.key_impl(model)) if is_key(model) else x

    return jax.tree.map(leaf, blank, jax.tree.unflatten(jax.tree.structure(blank), plain))


def _has_epochs(cell: Cell, engine: Engine) -> bool:
    return engine.plays_rules and cell.facts.restarts


class _Epochs(NamedTuple):
    """An anytime run so far."""

    rounds: Array  # Of the finished epochs.
    outcome: Outcome  # Theirs together.
    current: Any  # The engine's state in the next epoch.


def _in_epochs(
    stream: Stream, cell: Cell, checkpoints: Array, engine: Engine, part: Slice
) -> Outcome:
    """Runs an anytime policy on an engine that plays rules, with a fresh run for each epoch."""
    policy: Any = cell.policy

    def play_epoch(before: Pause) -> Pause:
        played, old, current = before.state
        length = epoch_after(policy, played)
        within = jnp.clip(checkpoints - played, 0, length)
        epoch = cell._replace(horizon=length, instance=cell.instance.after(played))
        new = engine.play(stream.child(played), epoch, within, Slice(current, before.work_left))
        both = Outcome(
            progress=new.progress._replace(tau=old.progress.tau + new.progress.tau),
            curve=old.curve + new.curve,
            least_gap=jnp.minimum(old.least_gap, new.least_gap),
            quantities=new.quantities,
            needs=old.needs | new.needs,
            assumed=jax.tree.map(jnp.logical_or, old.assumed, new.assumed),
        )
        finished = _Epochs(played + length, both, engine.blank(cell, checkpoints))
        if (pause := new.pause) is None:
            return before._replace(state=finished)
        state = select(pause.work_left > 0, finished, _Epochs(played, old, pause.state))
        return pause._replace(state=state, rounds=played + pause.rounds)

    def goes_on(now: Pause) -> Array:
        return (now.work_left > 0) & (now.state.rounds < checkpoints[-1])

    # Lanes pause together, so only their epochs' lengths and their horizons can set them apart.
    begun = restored(part.state.rounds, policy.first_epoch + policy.power + checkpoints[-1])
    first = Pause(part.state._replace(rounds=begun), part.work, begun, jnp.array(False))
    last = jax.lax.while_loop(goes_on, play_epoch, first)
    return last.state.outcome._replace(pause=last if engine.has_slices else None)


def results_of(cell: Cell, outcome: Outcome) -> tuple[dict[str, Any], Findings]:
    """Returns a whole run's results, by their names in `Run`, and its findings."""
    instance, curve, p = cell.instance, outcome.curve, outcome.progress.p
    regret = curve[-1]
    last_stretch = regret - (curve[-2] if len(curve) > 1 else 0)
    least = instance.least_gap
    has_too_little_regret = jnp.minimum(regret, last_stretch) < least * cell.horizon
    progress, has_cut_tau = reported(outcome.progress, cell.facts.reports_p, instance.constraint)
    findings = Findings(
        assumed=outcome.assumed,
        is_broken=jnp.isnan(regret) | ~jnp.all((p >= 0) & (p <= 1)),
        beats_optimum=(outcome.least_gap < least) | has_too_little_regret,
        breaks_constraint=outcome.breaks_constraint,
        has_cut_tau=has_cut_tau,
    )
    regrets = {"regret": regret, "half_regret": cell.half_regret(regret), "curve": curve}
    return progress._asdict() | regrets | {"quantities": outcome.quantities}, findings


def reported(
    progress: Progress, reports_p: bool, constraint: AllowedSets
) -> tuple[Progress, Array]:
    """Returns a policy's progress as results show it, and whether τ lost a fraction, as bool[].

    With no constraint, an undecided item has p = ½. Under one, that would pass for a chance of
    being played. So it becomes NaN if the policy reports no p, or if no such chances can be.
    """
    nearest, p = jnp.round(progress.tau), progress.p
    is_whole = jnp.abs(progress.tau - nearest) <= _REPORTED_ROUNDING * jnp.abs(nearest)
    tau = jnp.where(is_whole, nearest, progress.tau).astype(int)
    if constraint:
        most = (constraint.most_items or len(p)) * (1 + _REPORTED_ROUNDING)
        is_unknown = (p.sum() > most) | (not reports_p)
        p = jnp.where(is_unknown & (p == _UNDECIDED), jnp.nan, p)
    return progress._replace(tau=tau, p=p), ~is_whole.all()
