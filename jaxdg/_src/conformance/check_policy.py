"""Checks a policy's methods, and holds `leap` to `batch` in law on a rule."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax import Array

from jaxdg._src.base import checks, waiting
from jaxdg._src.base.limits import MAX_HORIZON
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.cell.cell import Cell, resolve
from jaxdg._src.cell.changing_instance import instance_at
from jaxdg._src.cell.facts import policy_facts
from jaxdg._src.conformance.common import LEVEL, require, same, traced, unoptimised_jit
from jaxdg._src.engines.batch import Batch, seconds_for_rounds
from jaxdg._src.engines.game import Game
from jaxdg._src.engines.leap.engine import Leap
from jaxdg._src.engines.one_run import run
from jaxdg._src.functions.cut import Cut
from jaxdg._src.noises.built_in import Gaussian
from jaxdg._src.policies import ask_tell
from jaxdg._src.policies.base import Policy
from jaxdg._src.policies.rule import GainEstimates, Rule
from jaxdg._src.problems.problem import Problem, prepared
from jaxdg._src.store.layout import CELL
from jaxdg._src.sweep.sweep import sweep
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

_POINTS = 64  # Estimates on which a rule is tried at once.
_ITEMS, _ROUNDS, _LONGEST_REPEAT = 4, 12, 1000  # How far a rule, or a policy, is tried.
_EDGE_GAINS = [(0, 0), (1, 1), (1, -1)]  # (α, β) over c, where a formula for p may divide by 0.
_EXACT_RUNS, _FAST_RUNS = 1024, 2048
_SECONDS_A_RUN = 0.02  # For `batch`, so that all its runs take about 20 s on one core.
_ROUNDING = 1e-9  # Values that differ by less, relatively, are tied.
_LEAST_SCALE = 1e-3  # Values near 0 come from differences of larger ones, and keep their rounding.


def check_policy(policy: Policy, problem: Problem | None = None, horizon: float = 200_000) -> None:
    """Tests a policy, and raises AssertionError at the first promise that it breaks.

    `ask` must return bool[d] or a `Repeat`, `tell` must keep the state's shapes, and both must be
    pure. A double-greedy rule must work element by element, give no NaN, and give p in [0, 1], and
    `leap` must agree with `batch` on it in law, at significance level 1e-6. That test sees a
    Kolmogorov-Smirnov distance of about 0.1, or a shift of a fifth of a standard deviation.

    Args:
        policy: The policy.
        problem: The problem to try it on. The default is a directed cut with three items, and no
            `max_size`.
        horizon: The horizon that the policy is told, and at which the engines are compared. It may
            be of any length, as `batch` plays only as far as exploration goes.

    Warns:
        UserWarning: If exploration is too long for `batch`, so that only its start is compared.

    Example:
        >>> dg.check_policy(dg.UniformRandom())
    """
    checks.instance_of("policy", policy, Policy, "jaxdg.DGETC()")
    if problem is None:
        arcs = [[0, 1.0, 0.6], [0.1, 0, 0.2], [0.6, 0.9, 0]]
        problem = Problem(Cut(arcs, directed=True), Gaussian(0.5))
    with jax.enable_x64(True), waiting.announced("Checking the policy"):
        instance = instance_at(prepared(problem), horizon := checks.horizon(horizon))
        policy = traced(policy, instance.actions)
        facts = policy_facts(policy, instance.actions)
        cell = Cell(instance, policy, horizon, facts)
        if facts.rule is not None:
            _check_rule(cell)
        _check_rounds(cell)
        if Leap().obstacle(cell) is None:
            check_engines(problem, policy, cell.horizon)


def _check_rounds(cell: Cell) -> None:
    """Plays a few rounds, and checks what the policy's methods give."""

    def dtypes(tree: Any) -> Any:
        return [x.dtype for x in jax.tree.leaves(tree)]

    def begin(cell: Cell) -> Any:
        return Game(Stream.from_seed(0), as_arrays(cell)).first

    def play(cell: Cell, t: Any, state: Any) -> tuple[Any, ...]:
        game = Game(Stream.from_seed(0), as_arrays(cell))
        mask, rounds = game.ask(t, state)
        played = rounds if rounds is None else jnp.minimum(rounds, _LONGEST_REPEAT)
        told = game.answer(t, state, mask, played).state
        progress = ask_tell.progress(game.policy, game.asks.key(), state, game.d)
        return as_arrays(told), mask, rounds, progress, ask_tell.quantities(game.policy, state)

    policy, constraint, state = cell.policy, cell.instance.constraint, unoptimised_jit(begin)(cell)
    # Compiled twice, so that the policy's Python runs twice.
    first, second = unoptimised_jit(play), unoptimised_jit(play)
    for t in np.arange(_ROUNDS):
        new, mask, rounds, progress, _ = found = first(cell, t, state)
        if not constraint.allows(mask):
            raise AssertionError(str(constraint.broken_by(policy.name)))
        require(dtypes(new) == dtypes(state), "tell changes the state's shapes or dtypes")
        require(same(found, second(cell, t, state)), "ask or tell is not pure")
        require(rounds is None or not np.isnan(rounds), "ask gives a Repeat of NaN rounds")
        require(_is_chance(progress.p), "read_progress must give p in [0, 1]")
        require(not _has_nan(new), "the state has NaN")
        state = new


def _has_nan(tree: Any) -> bool:
    floats = (x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating))
    return any(np.isnan(x).any() for x in floats)


def _is_chance(p: Any) -> bool:
    return bool(np.all((p >= 0) & (p <= 1)))


def _check_rule(cell: Cell) -> None:
    """Applies a rule to random estimates at its first few items, and checks what it gives."""
    rng, c = np.random.default_rng(0), float(cell.instance.c)
    at_random = rng.uniform(-1, 1, (_POINTS - len(_EDGE_GAINS), 2))
    alpha, beta = c * np.vstack([at_random, _EDGE_GAINS]).T
    tau: Any = np.ceil(10 ** rng.uniform(-1, 6, _POINTS))  # A seventh of them are the first block.
    var_alpha, var_beta = c**2 * rng.random((2, _POINTS)) * (tau > 1)[None]
    seen = GainEstimates(alpha, beta, tau, var_alpha, var_beta)

    @unoptimised_jit
    def try_item(cell: Cell, item: Array, memory: Any, seen: GainEstimates) -> tuple[Any, ...]:
        rule: Rule = as_arrays(cell).rules().at(item, memory)
        most = jnp.minimum(rule.cap, jnp.maximum(jnp.floor(cell.horizon / 4), 1))
        seen = seen._replace(tau=jnp.minimum(seen.tau, most))

        def apply(seen: GainEstimates) -> tuple[Array, Array]:
            return rule.margin(seen), rule.probability(seen, rule.stops(seen))

        memory = rule.remember(jax.tree.map(lambda x: x[item], seen))
        return rule.cap, apply(seen), jax.vmap(apply)(seen), memory

    memory = unoptimised_jit(lambda cell: as_arrays(cell).rules().first_memory())(cell)
    name = cell.rule.method
    for item in np.arange(min(cell.d, _ITEMS)):
        cap, (margin, p), one_by_one, memory = try_item(cell, item, memory, seen)
        require(not np.isnan(cap), "max_blocks gives NaN")
        require(not np.isnan(margin).any(), f"{name} gives NaN, where the rule would never stop")
        require(_is_chance(p), "probability must return p in [0, 1]")
        is_elementwise = same((margin, p), one_by_one, 1e-9)
        require(is_elementwise, f"{name} and probability must work element by element")
        require(not _has_nan(memory), "update_memory gives NaN")


class Difference(NamedTuple):
    """How two samples of runs differ most."""

    column: int
    shift: float  # The largest of the means', in standard deviations.
    p_value: float  # The least, times the number of tests.


def difference(a: np.ndarray, b: np.ndarray) -> Difference:
    """Tests each column of two samples by Kolmogorov-Smirnov and, for its tails, by its mean."""
    both = np.vstack([a, b])
    step = _ROUNDING * np.maximum(np.abs(both).max(axis=0), _LEAST_SCALE)
    a, b, both = (np.round((x - both[0]) / step) for x in (a, b, both))
    (varying,) = np.nonzero(np.ptp(both, axis=0) > 1)  # Rounding can fall either side of a step.
    if not varying.size:
        return Difference(0, 0.0, 1.0)
    a, b, both = a[:, varying], b[:, varying], both[:, varying]
    shifts = np.abs(a.mean(axis=0) - b.mean(axis=0)) / both.std(axis=0)
    of_means = 2 * scipy.stats.norm.sf(shifts / np.sqrt(1 / len(a) + 1 / len(b)))
    values = np.minimum(of_means, scipy.stats.ks_2samp(a, b, method="asymp").pvalue)
    worst = values.argmin()
    return Difference(int(varying[worst]), shifts.max(), min(1, 2 * len(values) * values[worst]))


class Comparison(NamedTuple):
    """How an engine's runs compare with those of `batch`."""

    difference: Difference
    worst: str  # The result that differs most.
    engine: str
    approximate: str


def check_engines(problem: Problem, policy: Policy, horizon: float) -> None:
    """Raises AssertionError if `leap` disagrees with `batch` on a rule."""
    found = compare_with_batch(policy, problem, horizon, "leap")
    require(
        found.difference.p_value > LEVEL,
        f"leap and batch disagree on {found.worst} (p-value {found.difference.p_value:.1g}): "
        "leap may be missing this rule's stops, so run it with engine='batch'",
    )


def compare_with_batch(policy: Policy, problem: Problem, horizon: float, engine: str) -> Comparison:
    """Compares every τ and p, and the regret too if `batch` can play the whole horizon."""
    cell = resolve(problem, policy, horizon)
    a_round = seconds_for_rounds(cell, MAX_HORIZON) / MAX_HORIZON
    most = 4 * np.ceil(_SECONDS_A_RUN / a_round / 4)
    # A run that meets the items in another order, or many times, cannot be cut short afterwards.
    if horizon > most and (cell.instance.has_order or cell.facts.restarts):
        warnings.warn(f"the engines are compared at a horizon of only {most:g}", stacklevel=4)
        horizon = most
    data = sweep(problem, policy, horizon, _FAST_RUNS, 1, engine, checkpoints=1).squeeze(CELL)
    tau, p, regret = (data[name].values for name in ("tau", "p", "regret"))
    explored = 4 * tau.sum(axis=1).max()
    rounds = horizon if horizon <= most else min(most, 2 * explored)  # Twice, for slower runs.
    if rounds < explored:
        warnings.warn(
            f"exploration takes up to {explored:.2g} rounds, and the engines are compared on the "
            f"first {rounds:.2g} only",
            stacklevel=4,
        )
    exact = _played(
        Stream.from_seed(2), cell._replace(horizon=float(horizon)), np.array([rounds], float)
    )
    if rounds == horizon:
        found = difference(np.column_stack([tau, p, regret]), np.column_stack(exact))
    else:
        exact_tau, exact_p, _ = exact
        found = difference(_cut_short(tau, p, rounds), np.column_stack([exact_tau, exact_p]))
    names = [f"{field}[{j}]" for field in ("tau", "p") for j in range(problem.f.d)] + ["regret"]
    return Comparison(found, names[found.column], data["engine"].item(), data["approximate"].item())


def _cut_short(tau: np.ndarray, p: np.ndarray, rounds: float) -> np.ndarray:
    """Returns the τ and p that runs had after so many rounds, a multiple of 4."""
    left = rounds / 4 - (tau.cumsum(axis=1) - tau)
    return np.column_stack([np.clip(left, 0, tau), np.where(tau <= left, p, 0.5)])


@cached_jit
def _played(root: Stream, cell: Cell, rounds: Array) -> tuple[Array, ...]:
    """Returns τ, p and the regret of runs on `batch` that are told the horizon, and end sooner."""

    def one(k: Array) -> tuple[Array, ...]:
        found = run(root.child(k), cell, rounds, Batch())
        return found.progress.tau, found.progress.p, found.curve[-1]

    return jax.lax.map(one, np.arange(_EXACT_RUNS), batch_size=Batch.cpu_lanes)
