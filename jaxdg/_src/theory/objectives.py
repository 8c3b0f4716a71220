"""What a probe can maximise: a policy's regret, or the hardness."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import as_arrays, in_x64, is_traced
from jaxdg._src.base.pytree import with_own_data
from jaxdg._src.base.users_code import holds_code, without_digests
from jaxdg._src.cell.cell import Cell, resolve
from jaxdg._src.cell.instance import Instance
from jaxdg._src.constraints.base import Constraint
from jaxdg._src.engines.items import Decision, over_items
from jaxdg._src.engines.leap.laws import choose_laws
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.engines.one_run import Findings
from jaxdg._src.functions.base import SetFunction, table_of
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.kernels.update import smallest_loss
from jaxdg._src.noises.base import Noise
from jaxdg._src.noises.built_in import Gaussian
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.allowed_sets import checked_sets
from jaxdg._src.problems.problem import Problem
from jaxdg._src.theory.hardness import from_gap, hardness, smooth_gap
from jaxdg._src.theory.mean_field import MeanField, in_order_as_table, mean_field
from jaxdg._src.theory.normalising import Multiple
from jaxdg._src.theory.predict import predict
from jaxdg._src.theory.simulated import (
    has_prediction,
    one_run,
    refuse_forbidden_sets,
    warn_if_approximate,
)
from jaxdg._src.xla.control import without_gradient
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

Objective = Callable[[SetFunction], Array]
_SEEDS = 256  # They give a simulated objective to about 0.01.
_NO_GRADIENT = "this regret is simulated, so it has no gradient: give the objective itself to probe"
_TYPICAL_ITEMS = 8  # The default temperature suits the gains of a function of so many items.


def regret_objective(
    policy: Policy,
    horizon: Any,
    noise: Noise,
    ratio: float = 0.5,
    *,
    max_size: int | None = None,
    constraint: Constraint | None = None,
) -> Objective:
    """Returns the objective with which `probe` looks for a policy's worst case.

    It maps f to the regret of a round against `ratio` times the optimum, as a share of the optimum:
    ratio - (mean reward) / f(A*). For a `Changing` function, A* is the best fixed set.

    Where `predict` applies, it rests on that, which leaves out chance. So confirm the result by a
    sweep. Anywhere else it simulates: called by itself, it gives the mean of the same 256 runs.

    Args:
        policy: Any policy.
        horizon: The number of rounds T.
        noise: The rewards' law. `probe` scales each function to c = 1, so σ is relative to that.
        ratio: ½ gives the paper's ½-regret, and 1 the full regret.
        max_size: The most items that a set may hold, as in `Problem`.
        constraint: Which sets may be played, as in `Problem`.

    Example:
        >>> objective = dg.regret_objective(dg.DGETC(), 1e12, dg.Gaussian(0.1))
        >>> round(float(objective(dg.Modular([0.5, -0.5]))), 3)  # It earns the whole optimum.
        -0.5
    """
    checks.instance_of("policy", policy, Policy, "jaxdg.DGETC()")
    checks.instance_of("noise", noise, Noise, "jaxdg.Gaussian(0.1)")
    horizon, ratio = checks.horizon(horizon), checks.real("ratio", ratio, 0, 1)
    policy, noise, constraint = with_own_data((policy, noise, constraint))
    return RegretObjective(policy, noise, horizon, ratio, max_size, constraint)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class RegretObjective:
    """The regret, as a pytree, so that probes at other horizons or noises share compiled code."""

    policy: Policy
    noise: Noise
    horizon: Any
    ratio: Any
    max_size: int | None = dataclasses.field(default=None, metadata={"static": True})
    constraint: Constraint | None = None

    @in_x64
    def __call__(self, f: SetFunction) -> Array:
        problem = self._problem(f)
        cell = resolve(problem, self.policy, self.horizon)
        if not is_traced(cell.instance.optimum) and cell.instance.optimum == 0:
            raise ValueError("the optimum is 0, so the regret cannot be divided by it")
        if has_prediction(cell):
            return self._share(predict(problem, self.policy, self.horizon).regret, cell)  # type: ignore[arg-type]

        def of_seed(seed: Array, instance: Instance) -> tuple[Array, Array, Findings]:
            return one_run(Stream.from_seed(0).child(seed), cell._replace(instance=instance))

        instance = without_gradient(cell.instance, _NO_GRADIENT) if is_traced(f) else cell.instance
        regrets, _, findings = cached_jit(jax.vmap(of_seed, (0, None)))(np.arange(_SEEDS), instance)
        if not is_traced(findings):
            refuse_forbidden_sets(findings, instance.constraint, self.policy.name)
            warn_if_approximate(findings)
        return self._share(regrets.mean(), cell)

    def by_position(self, each_labels: list[tuple[str, ...]]) -> "RegretObjective":
        """Returns the objective for functions that had these labels, and have lost them to JAX."""
        if self.constraint is None:
            return self
        matched = (checked_sets(None, self.constraint, x).constraint for x in set(each_labels))
        first, *others = (jax.tree.map(lambda x: x, without_digests(x)) for x in matched)
        if any(fingerprint(other) != fingerprint(first) for other in others):
            raise ValueError(
                "the constraint goes by names, so all starts must list them in one order"
            )
        return dataclasses.replace(self, constraint=first)

    def as_data(self) -> "RegretObjective | None":
        """Returns itself as an argument for compiled code, or None if it must be a constant.

        Showing a user's rule smooth in τ may need its numbers and its horizon.
        """
        return None if holds_code((self.policy, self.noise)) else self

    def _problem(self, f: SetFunction) -> Problem:
        return Problem(f, self.noise, max_size=self.max_size, constraint=self.constraint)

    def _share(self, regret: Array, cell: Cell) -> Array:
        """Turns a run's regret into the objective, which is NaN if the optimum is 0."""
        return safe_divide(regret, self.horizon * cell.instance.optimum, jnp.nan) - (1 - self.ratio)

    def cell(self, f: SetFunction) -> Cell:
        """Returns the cell whose regret this is, on one function."""
        return resolve(self._problem(f), self.policy, self.horizon)

    def predicted(self, f: SetFunction) -> tuple[Array, Array]:
        """Returns the predicted objective, and how far noise at a jump in p may move it."""
        run = self._mean_field(cell := self.cell(f))
        regret = run.means.regret.sum() + run.commit_regret
        return self._share(regret, cell), run.doubt / (self.horizon * cell.instance.optimum)

    def _mean_field(self, cell: Cell) -> MeanField:
        tabulated, _ = in_order_as_table(as_arrays(cell.proved()))
        return mean_field(tabulated, sees_jumps=True)

    def simulated(self, f: SetFunction, stream: Stream) -> tuple[Array, Findings]:
        """Returns the objective in one run, and that run's findings."""
        regret, _, findings = one_run(stream, cell := self.cell(f))
        return self._share(regret, cell), findings

    def gains_met(self, f: SetFunction) -> tuple[Array, Array] | None:
        """Returns the mean gains [d] on the policy's path, or None if it reports no chances.

        Without a prediction, each item follows earlier ones that have the p with which a run ends.
        """
        if has_prediction(cell := self.cell(f)):
            means = self._mean_field(cell).means
            return means.alpha, means.beta
        if not (cell.facts.reports_p or cell.instance.constraint):  # Under one, NaN tells.
            return None

        def of_seed(seed: Array) -> tuple[Array, Array]:
            _, p, _ = one_run(Stream.from_seed(0).child(seed), cell)
            return path_gains(f, p)

        return jax.tree.map(lambda x: x.mean(axis=0), jax.vmap(of_seed)(jnp.arange(_SEEDS)))


def has_path(f: SetFunction) -> bool:
    """Tells whether `path_gains` can be worked out."""
    return f.d <= MAX_ENUMERATED_ITEMS or f.has_shortcut.exact_means


def path_gains(f: SetFunction, chances: Array | None = None) -> tuple[Array, Array]:
    """Returns each item's mean gains [d], if the earlier items have these chances float[d].

    By default they are those of DG-ETC, when every item is explored until it stops.
    """
    if not has_path(f):
        family = type(f.function if isinstance(f, Multiple) else f).__name__
        raise ValueError(
            f"past 24 items probe needs exact mean gains, and {family} has none: a subclass can "
            "give them by defining mean or mean_gains"
        )
    noiseless = Instance.of(Problem(f, Gaussian(0.0), c=1.0, optimum=1.0))

    def decide(item: Array, law: BlockLaw, p: Array, carried: None) -> Decision:
        best, _ = smallest_loss(law.alpha, law.beta)
        return Decision(best if chances is None else chances[item], None, (law.alpha, law.beta))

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
