"""What a probe can maximise: a policy's regret, or the hardness."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import as_arrays, in_x64, is_traced
from jaxdg._src.base.pytree import with_own_data
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.items import Decision, over_items
from jaxdg._src.engines.leap.laws import choose_laws
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.functions.base import SetFunction, table_of
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.kernels.update import smallest_loss
from jaxdg._src.noises.base import Noise
from jaxdg._src.noises.built_in import Gaussian
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.theory.hardness import from_gap, hardness, smooth_gap
from jaxdg._src.theory.normalising import Multiple
from jaxdg._src.theory.predict import predict
from jaxdg._src.xla.streams import Stream

Objective = Callable[[SetFunction], Array]
_TYPICAL_ITEMS = 8  # The default temperature suits the gains of a function of so many items.


def regret_objective(
    policy: DoubleGreedyPolicy, horizon: Any, noise: Noise, ratio: float = 0.5
) -> Objective:
    """Returns the objective with which `probe` looks for a policy's worst case.

    It maps f to the predicted regret of a round against `ratio` times the optimum, as a share of
    the optimum: ratio - (mean reward) / f(A*). It rests on `predict`, which leaves out chance, and
    a search is drawn to the ties where chance matters. So confirm the result by a sweep.

    Args:
        policy: A double-greedy policy that `predict` can differentiate.
        horizon: The number of rounds T.
        noise: The rewards' law. `probe` scales each function to c = 1, so σ is relative to that.
        ratio: ½ gives the paper's ½-regret, and 1 the full regret.

    Example:
        >>> objective = dg.regret_objective(dg.DGETC(), 1e12, dg.Gaussian(0.1))
        >>> round(float(objective(dg.Modular([0.5, -0.5]))), 3)  # It earns the whole optimum.
        -0.5
    """
    checks.instance_of("policy", policy, DoubleGreedyPolicy, "jaxdg.DGETC()")
    checks.instance_of("noise", noise, Noise, "jaxdg.Gaussian(0.1)")
    horizon, ratio = checks.horizon(horizon), checks.real("ratio", ratio, 0, 1)
    policy, noise = with_own_data((policy, noise))
    return RegretObjective(policy, noise, horizon, ratio)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class RegretObjective:
    """The regret, as a pytree, so that probes at other horizons or noises share compiled code."""

    policy: DoubleGreedyPolicy
    noise: Noise
    horizon: Any
    ratio: Any

    @in_x64
    def __call__(self, f: SetFunction) -> Array:
        problem = Problem(f, self.noise)
        if not is_traced(problem.optimum) and problem.optimum == 0:
            raise ValueError("the optimum is 0, so the regret cannot be divided by it")
        regret = predict(problem, self.policy, self.horizon).regret
        return regret / (self.horizon * problem.optimum) - (1 - self.ratio)


def has_path(f: SetFunction) -> bool:
    """Tells whether `path_gains` can be worked out."""
    return f.d <= MAX_ENUMERATED_ITEMS or f.has_shortcut.exact_means


def path_gains(f: SetFunction) -> tuple[Array, Array]:
    """Returns the mean gains [d] on DG-ETC's path, when every item is explored until it stops."""
    if not has_path(f):
        family = type(f.function if isinstance(f, Multiple) else f).__name__
        raise ValueError(
            f"past 24 items probe needs exact mean gains, and {family} has none: a subclass can "
            "give them by defining mean or mean_gains"
        )
    noiseless = Instance.of(Problem(f, Gaussian(0.0), c=1.0, optimum=1.0))

    def decide(item: Array, law: BlockLaw, p: Array, carried: None) -> Decision:
        best, _ = smallest_loss(law.alpha, law.beta)
        return Decision(best, None, (law.alpha, law.beta))

    laws = choose_laws(as_arrays(noiseless).tabulated(TABULATED_UP_TO), random_prefix=True)
    return over_items(laws, decide, None, Stream.from_seed(0), for_gradient=True).records


def hardness_objective(name: str, temperature: float) -> Objective:
    """Returns the objective "harder" or "easier"."""
    temperature = checks.real("temperature", temperature, 0, above=True)

    # The paper's hardness alone would do little: runs may never meet the prefix that attains it.
    def both(f: SetFunction) -> Array:
        is_small = f.d <= MAX_ENUMERATED_ITEMS
        width: Any = temperature if is_small else temperature * _TYPICAL_ITEMS / f.d
        alpha, beta = path_gains(f)
        found = [from_gap(smooth_gap(alpha[:, None], beta[:, None], width))]
        if is_small or f.has_shortcut.hardest_blocks:
            found.append(hardness(f, width).local)
        return jnp.stack(found)

    def harder(f: SetFunction) -> Array:
        # At a fixed maximum, a growing constant would shrink all the gains for nothing.
        if f.d <= MAX_ENUMERATED_ITEMS and not f.has_shortcut.hardest_blocks:
            f = f * safe_divide(1, jnp.ptp(table_of(f)), jnp.nan)
        return jnp.log(both(f)).mean()

    def easier(f: SetFunction) -> Array:
        return -jnp.log(both(f).sum(axis=1)).mean()

    objectives = {"harder": harder, "easier": easier}
    return objectives[checks.one_of("objective", name, objectives)]
