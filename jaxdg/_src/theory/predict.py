"""Predicts a run's means from the mean-field run, and says when they cannot be trusted."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.precision import as_arrays, in_x64, is_traced, require_x64, rounding_error
from jaxdg._src.cell.cell import Cell, resolve
from jaxdg._src.cell.noise_tails import tail_scale
from jaxdg._src.engines.assumed import Assumed, warn_of_assumed
from jaxdg._src.engines.leap.laws import why_mean_is_unknown
from jaxdg._src.engines.leap.reach import max_prefix_effects, tails_of
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy, plays_blocks
from jaxdg._src.problems.problem import Problem, require_papers_setting
from jaxdg._src.smoothness.proof import FIRST_BLOCKS, has_assumed_signs
from jaxdg._src.theory import hardness
from jaxdg._src.theory.mean_field import in_order_as_table, mean_field, stops_from
from jaxdg._src.theory.risk import Risk, risk
from jaxdg._src.xla.jit import cached_jit

_ACCURACY = 0.02  # What `predict` promises of the regret, relatively.
_ITEMS_AT_ONCE = 64  # The search for an item's risk holds up to 40,000 points.


class Prediction(NamedTuple):
    """A run without noise.

    Attributes:
        tau: float[d], each item's blocks.
        p: float[d], each item's probability; ½ if unfinished.
        regret: float[].
        half_regret: float[].
        hardness: float[d], the paper's formula at the mean gains on this run's path. Unlike the
            paper's maximum over prefixes, it is infinite where those means tie.
        stops_from: float[d], the horizon from which each item stops early, or infinity. It
            assumes that the item's gains stay as in this run. At another horizon the earlier items
            may get other p, which changes those gains, so run `predict` there to confirm it. It is
            NaN for a rule that is not smooth in τ.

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


class PredictionWithRisk(NamedTuple):
    """A prediction, with what it leaves out."""

    prediction: Prediction
    risk: Risk  # Roughly what wrong decisions do to the regret over the whole horizon.
    assumed: Assumed


@in_x64
def predict(problem: Problem, policy: DoubleGreedyPolicy, horizon: Any) -> Prediction:
    """Predicts a run's means in d steps, with every estimate at its mean.

    It works under `jit`, `vmap` and `grad`, for which 64 bits must be on. Away from ties and short
    horizons it is within 2% of the Monte-Carlo means; the notes below say where it is not.

    Args:
        problem: A problem that the `leap` engine can run.
        policy: `DGETC`, `SettledDGETC`, `RGL` or another `DoubleGreedyPolicy`.
        horizon: The number of rounds T.

    Returns:
        A `Prediction`: `tau`, `p`, `regret`, `half_regret`, `hardness` and `stops_from`. All are
        NaN if the rule was shown to be smooth only for a positive attribute, which is traced and
        turns out negative.

    Warns:
        UserWarning: If noise, by deciding an item wrongly, may move the regret by over 2%, or if it
            had to assume what it could not show. Under a transformation it cannot warn.

    Notes:
        It misses the Monte-Carlo mean in these cases.

        - Near ties. Noise decides p if the mean gains are within a few σ/√τ of (0, 0), and p jumps
          at α = 3β and β = 3α. Later items then see other gains.
        - If τ is under a few hundred blocks, or within a few percent of the cap.
        - At very high noise or a small `scale`, where τ varies by over about 15% of itself.
        - For a fixed-set policy past 16 items. It then averages 256 seeded paths, and not all.
        - Where a wrong stop matters. Its warning counts sample variances that are low by chance,
          and takes a bound on the tails of sums that are not normal.
        - For a rule that is not smooth in τ, of which it tests the first 2²² blocks.

        The τ of an item at the cap has only the cap's gradient, and DG-ETC's cap does not depend on
        f or σ. A rule's gradient is NaN where its `margin` jumps over 0.

    Example:
        >>> problem = dg.Problem(dg.Table([0, 1, 1, 0.5]), noise=dg.Gaussian(0.1))
        >>> dg.predict(problem, dg.DGETC(), 1e6).tau.round().tolist()
        [12791.0, 24390.0]
    """
    cell = theory_cell(problem, policy, horizon, "predict")
    found, at_risk, assumed = predict_with_risk(cell, skip_optimisation=cell.d <= TABULATED_UP_TO)
    if not is_traced(found, at_risk, assumed):
        warn_of_assumed(assumed, "this prediction is")
        if float(at_risk.moved) > _ACCURACY * abs(float(found.regret)):
            warnings.warn(
                f"predict leaves out wrong stops and commits, which may add about "
                f"{at_risk.moved:.1g} to its regret of {found.regret:.3g} (at a tie they may "
                "lower it): use jaxdg.expected_regret",
                stacklevel=3,
            )
    return found


def theory_cell(problem: Problem, policy: DoubleGreedyPolicy, horizon: Any, caller: str) -> Cell:
    """Resolves a caller's arguments into a proved cell. It refuses one with no mean-field run."""
    require_x64(f"{caller} under jit, vmap or grad")
    checks.instance_of("problem", problem, Problem, "jaxdg.Problem(f)")
    require_papers_setting(problem, caller)
    checks.instance_of("policy", policy, DoubleGreedyPolicy, "jaxdg.DGETC()")
    if not plays_blocks(policy):
        raise ValueError(
            f"{caller} cannot follow a policy that overrides init, ask or tell: use sweep"
        )
    cell = resolve(problem, policy, checks.horizon(horizon))
    if obstacle := why_mean_is_unknown(cell):
        raise ValueError(f"{caller} needs the exact mean reward, but {obstacle}")
    return cell.proved()


@cached_jit
def predict_with_risk(cell: Cell) -> PredictionWithRisk:
    """Predicts a proved cell's means, and what wrong decisions may add to them."""
    cell, shape = as_arrays(cell), cell.rule_shape
    cell, position = in_order_as_table(cell)
    instance, run = cell.instance, mean_field(cell)
    means, regret = run.means, run.means.regret.sum() + run.commit_regret
    gains = run.laws._replace(alpha=means.alpha, beta=means.beta)
    for_each_item = jax.vmap(functools.partial(stops_from, cell.rules()))
    early_from = for_each_item(jnp.arange(cell.d), run.memories, gains)
    if shape.smooth_from > FIRST_BLOCKS:  # Whether it holds at the cap then tells nothing.
        early_from = jnp.full(cell.d, jnp.nan)
    local = hardness.from_gap(hardness.gap(means.alpha, means.beta, rounding_error(instance.c)))
    found = Prediction(
        tau=means.tau[position],
        p=means.p[position],
        regret=regret,
        half_regret=cell.half_regret(regret),
        hardness=local[position],
        stops_from=early_from[position],
    )
    if shape.needs_signs:  # Only a traced attribute does, and under a trace nothing can warn.
        is_proved = has_assumed_signs(cell.policy, shape)
        found = jax.tree.map(lambda x: x * jnp.where(is_proved, 1, jnp.nan), found)
    without_slope = jax.lax.stop_gradient((cell, run.memories, run.laws))
    rounds_left = jnp.maximum(cell.horizon - 4 * jnp.cumsum(means.tau), 0)
    at_risk = jax.tree.map(lambda x: jax.lax.stop_gradient(rounds_left @ x), _risks(*without_slope))
    return PredictionWithRisk(found, at_risk, run.assumed)


def _risks(cell: Cell, memories: Any, laws: BlockLaw) -> Risk:
    """Returns what each item's wrong decisions do to the regret of a later round."""
    instance, rules, noise_scale = cell.instance, cell.rules(), tail_scale(cell.instance)
    effects = None if cell.rule.fixed_set else max_prefix_effects(instance)

    def of_item(item: Array, memory: Any, law: BlockLaw, effect: Array | None) -> Risk:
        tails = tails_of(law, noise_scale, instance.c, effect)
        return risk(rules.at(item, memory), cell.rule_shape, law, tails)

    each = (jnp.arange(cell.d), memories, laws, effects)
    return jax.lax.map(lambda own: of_item(*own), each, batch_size=min(cell.d, _ITEMS_AT_ONCE))
