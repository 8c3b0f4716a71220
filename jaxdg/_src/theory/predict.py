"""The mean-field run: what double greedy does when every estimate equals its mean."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks, machine
from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.control import with_slope_of, without_gradient
from jaxdg._src.base.precision import as_arrays, in_x64, is_traced, require_x64, rounding_error
from jaxdg._src.base.streams import Stream
from jaxdg._src.engines.blocks import is_random
from jaxdg._src.engines.leap.laws import choose_laws, why_mean_is_unknown
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.kernels.update import smallest_loss
from jaxdg._src.policies.base import Setting
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy, plays_blocks
from jaxdg._src.policies.rule import GainEstimates, Rule, first_memory
from jaxdg._src.problems.problem import Problem, gap, in_fixed_order, prepared, tabulated, values_of
from jaxdg._src.theory import hardness
from jaxdg._src.theory.risk import risk

_BRANCHING_UP_TO = 16  # Up to this d, a fixed-set policy's draws are all followed,
_PATHS = 256  # and beyond it, this many.
_LONGEST = 1e30  # The last horizon at which `stops_from` looks.
_NO_GRADIENT = (
    "predict has no gradient under a rule that only says yes or no: define margin in place of stop"
)


class Prediction(NamedTuple):
    """A run without noise.

    Attributes:
        tau: float[d], each item's blocks.
        p: float[d], each item's probability; ½ if unfinished.
        regret: float[].
        half_regret: float[].
        hardness: float[d], the paper's formula at the mean gains on this run's path. Unlike the
            paper's maximum over prefixes, it is infinite where those means tie.
        stops_from: float[d], the horizon from which each item stops early given these gains, or
            infinity.

    Example:
        >>> dg.predict(dg.Problem(dg.Modular([1.0, -1.0])), dg.DGETC(), 1e9).p.tolist()
        [1.0, 0.0]
    """

    tau: Array
    p: Array
    regret: Array
    half_regret: Array
    hardness: Array
    stops_from: Array


class _Step(NamedTuple):
    """The outcome of exploring one item."""

    tau: Array
    p: Array
    regret: Array
    alpha: Array
    beta: Array


@in_x64
def predict(problem: Problem, policy: DoubleGreedyPolicy, horizon: Any) -> Prediction:
    """Predicts a run's means in d steps, with every estimate at its mean.

    It works under `jit`, `vmap` and `grad`, for which 64 bits must be on. Away from ties and short
    horizons it is within 2% of the Monte-Carlo means; docs/theory.md says where it is not.

    Args:
        problem: A problem that the `leap` engine can run.
        policy: `DGETC`, `SettledDGETC`, `RGL` or another `DoubleGreedyPolicy`.
        horizon: The number of rounds T.

    Returns:
        A `Prediction`: `tau`, `p`, `regret`, `half_regret`, `hardness` and `stops_from`.

    Warns:
        UserWarning: If noise, by deciding an item wrongly, may move the regret by over 2%. Under a
            transformation it cannot warn.

    Example:
        >>> problem = dg.Problem(dg.Table([0, 1, 1, 0.5]), noise=dg.Gaussian(0.1))
        >>> dg.predict(problem, dg.DGETC(), 1e6).tau.round().tolist()
        [12791.0, 24390.0]
    """
    problem, policy = checked(problem, policy, "predict")
    horizon, is_little = checks.horizon(horizon), problem.f.d <= TABULATED_UP_TO
    found, at_risk = predict_with_risk(problem, policy, horizon, skip_optimisation=is_little)
    if not is_traced(at_risk) and at_risk > 0.02 * abs(found.regret):
        warnings.warn(
            f"predict leaves out wrong stops and commits, which may add about {at_risk:.1g} to its "
            f"regret of {found.regret:.3g}: use jaxdg.expected_regret",
            stacklevel=3,
        )
    return found


def checked(problem: Problem, policy: DoubleGreedyPolicy, caller: str) -> tuple[Problem, Any]:
    """Refuses what has no mean-field run, and readies the rest."""
    require_x64(f"{caller} under jit, vmap or grad")
    checks.instance_of("problem", problem, Problem, "jaxdg.Problem(f)")
    checks.instance_of("policy", policy, DoubleGreedyPolicy, "jaxdg.DGETC()")
    if not plays_blocks(policy):
        raise ValueError(f"{caller} follows a rule, and cannot see a new init, ask or tell")
    problem, policy = prepared(problem), with_code_digest(policy, problem.f.d)
    if obstacle := why_mean_is_unknown(problem, policy.fixed_set):
        raise ValueError(f"{caller} needs the exact mean reward, but {obstacle}")
    return problem, policy


@machine.jit
def predict_with_risk(
    problem: Problem, policy: DoubleGreedyPolicy, horizon: Array
) -> tuple[Prediction, Array]:
    """Returns the prediction, and roughly what wrong decisions add to its regret."""
    problem, policy = as_arrays((problem, policy))
    setting = as_arrays(Setting(problem.f.d, horizon, problem.c, problem.sigma))
    size = _BRANCHING_UP_TO if policy.fixed_set else TABULATED_UP_TO
    problem, position = in_fixed_order(tabulated(problem, size), "predict")
    problem, items = tabulated(problem, size), jnp.arange(setting.d)
    follow = _average if policy.fixed_set else _follow
    steps, commit, (laws, memories), _ = follow(problem, policy, setting)
    regret = steps.regret.sum() + commit
    gains = laws._replace(alpha=steps.alpha, beta=steps.beta)
    stops_from = jax.vmap(_stops_from, (None, None, 0, 0, 0))(
        policy, setting, items, memories, gains
    )

    def at_risk(each: tuple[Array, Any, BlockLaw]) -> Array:
        return risk(Rule(policy, setting, *each[:2]), each[2])

    left = jnp.maximum(horizon - 4 * jnp.cumsum(steps.tau), 0)
    risks = left * jax.lax.map(at_risk, (items, memories, laws), batch_size=setting.d)
    local = hardness.from_gap(hardness.gap(steps.alpha, steps.beta, rounding_error(problem.c)))
    each = (x[position] for x in (steps.tau, steps.p, local, stops_from))
    found = Prediction(
        next(each), next(each), regret, regret - horizon * problem.optimum / 2, *each
    )
    return found, jax.lax.stop_gradient(risks.sum())


def _seen(law: BlockLaw, tau: Any) -> GainEstimates:
    return GainEstimates(law.alpha, law.beta, jnp.asarray(tau, float), law.var_alpha, law.var_beta)


def _blocks(rule: Rule, law: BlockLaw) -> tuple[Array, Array]:
    """Returns the real number of blocks that an item gets, and whether the rule ends it."""
    if rule.form is None:
        return rule.cap, jnp.array(False)
    if rule.width is None:
        needed, stopped = _first_root(lambda tau: rule.margin(_seen(law, tau)), 1, rule.cap, True)
    else:
        stopped = rule.stops(_seen(law, rule.cap))
        least = smallest_loss(law.alpha, law.beta)[1]
        needed = safe_divide(rule.width, jnp.where(stopped & (rule.width > 0), least, 0)) ** 2
    return jnp.where(stopped, jnp.maximum(needed, 1), rule.cap), stopped


def _follow(
    problem: Problem, policy: DoubleGreedyPolicy, setting: Setting, draw: Any = None
) -> tuple[_Step, Array, Any, Array]:
    """Follows one path. Each item sees the mean over the earlier coins, unless `draw` fixes them.

    Returns the steps, the commit phase's regret, each item's law and memory, and the path's weight.
    """
    laws, stream = choose_laws(problem, draw is None), Stream.from_seed(0)

    @jax.checkpoint
    def explore(carry: Any, item: Array) -> tuple[Any, Any]:
        memo, p, memory, left, weight = carry
        law, work = laws.block(memo, p, item, stream.child(2 * item))
        own, told = policy, setting
        if policy.rule_method() == "stop":
            law, own, told, memory = without_gradient((law, own, told, memory), _NO_GRADIENT)
        rule = Rule(own, told, item, memory)
        needed, stopped = _blocks(rule, law)
        done, seen = 4 * needed <= left, _seen(law, needed)
        tau = jnp.where(done, needed, left / 4)
        chance = outcome = jnp.where(done, rule.probability(seen, stopped), 0.5)
        if draw is not None:
            outcome, factor = draw(item, chance)
            weight *= factor
        memo = laws.settle(memo, work, item, outcome, stream.child(2 * item + 1))
        regret = tau * sum(gap(problem, value) for value in law.values)
        carry = (memo, p.at[item].set(outcome), rule.remember(seen), left - 4 * tau, weight)
        return carry, (_Step(tau, chance, regret, law.alpha, law.beta), law, memory)

    memory = first_memory(policy, setting)
    start = (laws.start(), jnp.zeros(setting.d), memory, setting.horizon, jnp.ones(()))
    (memo, p, _, left, weight), (steps, *seen) = jax.lax.scan(explore, start, jnp.arange(setting.d))
    # T multiplies any error in the committed value, so a certain set goes to f itself.
    value = values_of(problem, p > 0.5)
    if draw is None:
        value = jnp.where(is_random(p), laws.finish(memo, p, seen[0], stream)[1], value)
    return steps, left * gap(problem, value), seen, weight


def _average(
    problem: Problem, policy: DoubleGreedyPolicy, setting: Setting
) -> tuple[_Step, Array, Any, Array]:
    """Averages over the draws of a policy that fixes each item before it meets the next."""
    is_all = setting.d <= _BRANCHING_UP_TO
    count = 1 << setting.d if is_all else _PATHS

    def path(k: Array) -> Any:
        def draw(item: Array, p: Array) -> tuple[Array, Array]:
            takes = k >> item & 1 == 1 if is_all else Stream.from_seed(0).child(k).uniform(item) < p
            chance = jnp.where(takes, p, 1 - p)
            # A sampled path weighs 1, with the slope that makes the mean's gradient unbiased.
            return 1.0 * takes, chance if is_all else chance / jax.lax.stop_gradient(chance)

        return _follow(problem, policy, setting, draw)

    steps, commit, seen, weights = jax.vmap(path)(jnp.arange(count))
    weights /= weights.sum()
    steps, commit = jax.tree.map(lambda x: weights @ x, (steps, commit))
    return steps, commit, jax.tree.map(lambda x: x[jnp.argmax(weights)], seen), weights.sum()


def _stops_from(
    policy: DoubleGreedyPolicy, setting: Setting, item: Array, memory: Any, law: BlockLaw
) -> Array:
    def margin(horizon: Array) -> Array:
        rule = Rule(policy, setting._replace(horizon=horizon), item, memory)
        return rule.margin(_seen(law, rule.cap))

    horizon, _ = _first_root(margin, 2, jnp.asarray(_LONGEST), False)
    return jnp.where(margin(jnp.asarray(_LONGEST)) <= 0, horizon, jnp.inf)


def _first_root(
    margin: Callable[[Array], Array], low: float, high: Array, is_first: bool
) -> tuple[Array, Array]:
    """Finds, on a log scale, where a margin first falls to 0, and whether it does by `high`.

    The gradient is the implicit one. Unless `is_first`, any change of sign will do; with it, a
    margin that jumps across 0 has a gradient of NaN.
    """
    ends = jnp.log(jnp.asarray(low, float)), jnp.log(jax.lax.stop_gradient(high))
    found = jnp.array(True)
    if is_first:
        rungs = jnp.linspace(*ends, 65)
        holds = margin(jnp.exp(rungs).at[-1].set(jax.lax.stop_gradient(high))) <= 0
        first, found = jnp.argmax(holds), holds.any()
        ends = rungs[jnp.maximum(first - 1, 0)], rungs[first]

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        holds = margin(jnp.exp(middle)) <= 0
        return jnp.where(holds, ends[0], middle), jnp.where(holds, middle, ends[1])

    root = jax.lax.stop_gradient(jnp.exp(jax.lax.fori_loop(0, 52, halve, ends)[1]))
    value, slope = jax.jvp(margin, (root,), (root,))
    value, slope, is_inside = value, jax.lax.stop_gradient(slope), found & (root > low * (1 + 1e-9))
    is_smooth = (jnp.abs(value) <= 1e-9 * jnp.abs(slope)) | (not is_first)
    factor = jnp.where(is_inside, jnp.where(is_smooth, safe_divide(-root, slope), jnp.nan), 0)
    return with_slope_of(root, _zero_with_slope(value, factor)), found


@jax.custom_jvp
def _zero_with_slope(x: Array, factor: Array) -> Array:
    return jnp.zeros_like(x)


_zero_with_slope.defjvp(lambda values, slopes: (jnp.zeros_like(values[0]), values[1] * slopes[0]))
