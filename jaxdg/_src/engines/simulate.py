"""One run of a policy on a problem."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks, machine, waiting
from jaxdg._src.base.precision import is_traced, require_x64
from jaxdg._src.cell.cell import Cell, resolve
from jaxdg._src.engines import choice
from jaxdg._src.engines.assumed import warn_of_assumed
from jaxdg._src.engines.interface import Engine, Pause, Slice
from jaxdg._src.engines.one_run import (
    CHECKPOINTS,
    CUT_TAU,
    Findings,
    checked_checkpoints,
    checkpoint_rounds,
    results_of,
    run,
)
from jaxdg._src.engines.slicing import Reached, is_over, slicer_for
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.xla.control import raise_if, without_gradient
from jaxdg._src.xla.jit import cached_jit, form_of, is_transforming
from jaxdg._src.xla.slices import SLICE_SECONDS
from jaxdg._src.xla.streams import Stream

_NO_GRADIENT = (
    "simulate has no gradient: a run is made of whole blocks and coins, so its slope is not that "
    "of the mean. Differentiate jaxdg.predict, or put jax.lax.stop_gradient on the arguments."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Run:
    """The outcome of one run. Under `vmap`, every array gains the batch axes in front.

    Attributes:
        tau: int[d], the complete four-round blocks played on each item.
        p: float[d], each item's probability of being played after exploration; ½ if unfinished.
            With `max_size`, results show NaN for a ½ that cannot be that probability.
        stopped_early: bool[d], whether the stopping rule ended the item before the cap.
        committed: bool[], whether every item was finished within the horizon.
        regret: float[], Σ f(A*) - f(A_t).
        half_regret: float[], the paper's Σ f(A*)/2 - f(A_t). It is negative whenever the policy
            beats half the optimum, as double greedy usually does.
        rounds: int[checkpoints], by default log-spaced from 1 to T.
        curve: float[checkpoints], `regret` after those rounds.
        engine: The engine that made the run.
        approximate: bool[], whether `leap` had to assume what it could not show. Outside a
            transformation, a warning says what.
        dynamic_regret: float[], the regret against each phase's own best set. Unless the function
            changes, it is `regret`.
        quantities: What the policy's `read_quantities` gives, each as float[].

    Example:
        >>> run = dg.simulate(jax.random.key(0), dg.Problem(dg.Table([0, 1])), dg.RGL(), 1e6)
        >>> run.tau.tolist(), run.regret.item()
        ([22100], 44200.0)
    """

    tau: Array
    p: Array
    stopped_early: Array
    committed: Array
    regret: Array
    half_regret: Array
    rounds: Array
    curve: Array
    engine: str = dataclasses.field(metadata={"static": True})
    approximate: Any = False
    dynamic_regret: Any = None
    quantities: dict[str, Array] = dataclasses.field(default_factory=dict)


def simulate(
    key: Array,
    problem: Problem,
    policy: Policy,
    horizon: Any,
    engine: str = "auto",
    *,
    checkpoints: int | Sequence[float] = CHECKPOINTS,
) -> Run:
    """Plays one run. It is pure: `jit` it, and `vmap` it over keys, problems or policies.

    It needs 64 bits: `jax.config.update("jax_enable_x64", True)`.

    Args:
        key: A JAX random key.
        problem: The problem.
        policy: The policy.
        horizon: The number of rounds T, from 1 to 1e15. It may be traced.
        engine: "step", "batch", "leap", or "auto" for the fastest that is accurate.
        checkpoints: How many points the regret curve has, or the rounds at which it has them.
            Each goes to the nearest from 1 to T, and T is always added as the last.

    Returns:
        A `Run`: `tau`, `p`, `stopped_early`, `committed`, `regret`, `half_regret`, `rounds`,
        `curve`, `engine`, `approximate`, `dynamic_regret` and `quantities`. It has no gradient, and
        `grad` or `jvp` raises.

    Example:
        >>> problem = dg.Problem(dg.SignedPower([0.9, -0.7], 0.8), noise=dg.Gaussian(0.5))
        >>> keys = jax.random.split(jax.random.key(0), 100)
        >>> runs = jax.vmap(lambda key: dg.simulate(key, problem, dg.DGETC(), 1e12))(keys)
        >>> runs.engine, runs.tau.shape, runs.p[0].tolist()
        ('leap', (100, 2), [1.0, 0.0])
    """
    require_x64("simulate")
    machine.require_64_bit_device(machine.default_platform())
    checks.instance_of("problem", problem, Problem, "jaxdg.Problem(f)")
    checks.instance_of("policy", policy, Policy, "jaxdg.DGETC()")
    if np.ndim(problem.c):
        raise ValueError("simulate takes one problem: use jax.vmap over a stack of them")
    horizon = checks.horizon(horizon)
    rounds = checkpoint_rounds(horizon, checked_checkpoints(checkpoints))
    cell = resolve(problem, policy, rounds[-1])
    chosen = choice.choose_engine(engine, cell)
    cell, constraint = chosen.readied(cell), cell.instance.constraint
    arguments = Stream.of(key), cell, rounds, chosen
    if chosen.has_slices and not is_transforming():
        found, findings = _in_slices(*arguments)
    else:
        if chosen.has_slices and not is_traced(horizon) and chosen.seconds(cell) > waiting.HOUR:
            warnings.warn(
                f"a run on {chosen.name!r} may play up to {horizon:g} rounds, and under jit or "
                "vmap it is one compiled call, which Ctrl-C cannot stop: use jaxdg.sweep",
                stacklevel=2,
            )
        (found, findings), _ = _simulate(*arguments, None)
    if constraint:
        found = raise_if(findings.breaks_constraint, constraint.broken_by(policy.name), found)
    if not is_traced(findings):
        warn_of_assumed(findings.assumed, "this run is")
        if findings.has_cut_tau:
            warnings.warn(f"policy {policy.name!r} {CUT_TAU}", stacklevel=2)
    return found


def _in_slices(stream: Stream, cell: Cell, rounds: Array, engine: Engine) -> tuple[Run, Findings]:
    """Plays the run a slice at a time, so that it shows its progress and can be stopped."""
    slicer = slicer_for((form_of((cell, rounds)), engine, machine.default_device()))
    slicer.prepare(cell, rounds, engine, lanes=())
    state, spent = slicer.first_state(), 0.0
    with waiting.announced("Simulating") as work:
        while True:
            results, pause, seconds = slicer.play(_simulate, (stream, cell, rounds, engine), state)
            if is_over(pause):
                return results
            state, spent, reached = pause.state, spent + seconds, Reached.of(pause, rounds[-1])
            work.round = reached.round
            if spent > SLICE_SECONDS:
                work.foresee(spent / reached.share_of_time(spent) - spent, engine.why_slow)


@functools.partial(cached_jit, static_argnums=3)
def _simulate(
    stream: Stream, cell: Cell, rounds: Array, engine: Engine, part: Slice | None
) -> tuple[tuple[Run, Findings], Pause | None]:
    """Plays the run, or a slice of it, in compiled code, and refuses to be differentiated."""
    cell, rounds = without_gradient((cell, rounds), _NO_GRADIENT)
    outcome = run(stream, cell, rounds, engine, part)
    # A user's closure may carry a gradient in.
    curve, quantities = without_gradient((outcome.curve, outcome.quantities), _NO_GRADIENT)
    results, findings = results_of(cell, outcome._replace(curve=curve, quantities=quantities))
    is_approximate = jnp.any(jnp.array(outcome.assumed))
    results["dynamic_regret"] = cell.dynamic_regret(results["regret"])
    found = Run(
        **results, rounds=rounds.astype(int), engine=engine.name, approximate=is_approximate
    )
    return (found, findings), outcome.pause if part else None
