"""A bandit problem: a function, its noise, its bound c and its optimum."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import in_x64, is_traced, rounding
from jaxdg._src.base.pytree import Module
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.submodularity import warn_if_not_submodular
from jaxdg._src.problems.noise import Gaussian, Noise
from jaxdg._src.problems.search import value_range

SOURCES = ("exact", "given", "best found", "upper bound")
TOLERANCE = 1e-12  # Relative slack when a user's c or optimum is held against computed values.


class Problem(Module):
    """A set function with noisy rewards, as a pytree.

    Args:
        f: The function, with values in [0, c].
        noise: The rewards' law. The default is `Gaussian(1.0)`.
        c: The bound on f that policies are told. The default is the maximum if that is known
            exactly, else the family's upper bound (a cut's total weight), else the optimum.
        optimum: f(A*), which regret is measured against. The default is exact (by closed form, or
            by enumeration up to d = 24), and otherwise the best that a seeded search finds.
        order: The order in which policies meet the items: int[d], or "random" for a fresh one in
            every run. Results are always reported in f's own order.

    Attributes:
        optimum_source: "exact", "given" or "best found".
        c_source: One of those, or "upper bound".
        sigma: The noise's sub-Gaussian parameter.

    Warns:
        UserWarning: If f is found not to be submodular, which voids the paper's guarantee.

    Example:
        >>> problem = dg.Problem(dg.Table([0, 1, 2, 0.5]), noise=dg.Gaussian(0.1))
        >>> problem.c, problem.optimum, problem.optimum_source
        (2.0, 2.0, 'exact')
    """

    def __init__(
        self,
        f: SetFunction,
        noise: Noise | None = None,
        c: float | None = None,
        optimum: float | None = None,
        order: Any = None,
    ) -> None:
        self.f, self.noise = f, Gaussian(1.0) if noise is None else noise
        checks.instance_of("f", f, SetFunction, "jaxdg.Table(values)")
        checks.instance_of("noise", self.noise, Noise, "jaxdg.Gaussian(0.1)")
        c = None if c is None else checks.real("c", c, 0)
        optimum = None if optimum is None else checks.real("optimum", optimum, 0)
        self.c, self.optimum, sources = _settle(f, c, optimum)
        # Data, not static fields, so that problems which differ in them stack and share code.
        self._sources = np.array([SOURCES.index(source) for source in sources], np.int8)
        self._is_single = f._holds_code and _returns_float32(f)
        if isinstance(order, str):
            self.order: Any = checks.one_of("order", order, ["random"])
        else:
            self.order = None if order is None else checks.permutation(order, f.d)

    @property
    def c_source(self) -> str:
        """Where c came from."""
        return SOURCES[int(self._sources[0])]

    @property
    def optimum_source(self) -> str:
        """Where the optimum came from."""
        return SOURCES[int(self._sources[1])]

    @property
    def sigma(self) -> Any:
        """The noise's sub-Gaussian parameter."""
        return self.noise.sub_gaussian(self.c)

    def _gap(self, values: Array) -> Array:
        """Returns optimum - values, with mere rounding taken out, which T would multiply."""
        gap = self.optimum - values
        is_rounding = jnp.abs(gap) <= rounding(self.optimum) * (2**26 if self._is_single else 1)
        return gap - jax.lax.stop_gradient(jnp.where(is_rounding, gap, 0))

    def _in_order(self, order: Array) -> "Problem":
        """Returns the problem with its items rearranged, and no order left to apply."""
        return self._replace(f=self.f._reordered(order), order=None, _leaf_names=())

    def _in_fixed_order(self, caller: str) -> tuple["Problem", Array]:
        """Returns the problem in the order that policies meet it, and each item's place there."""
        if isinstance(self.order, str):
            raise ValueError(f"{caller} needs one fixed order of the items, not a random one")
        if self.order is None:
            return self, jnp.arange(self.f.d)
        return self._in_order(self.order), jnp.argsort(self.order)


@in_x64
def _returns_float32(f: SetFunction) -> bool:
    """Tells whether a user's code rounds to 32 bits, so that one set may get two values."""
    mask = jax.ShapeDtypeStruct((f.d,), bool)
    return jax.eval_shape(lambda mask: jnp.asarray(f.value(mask)), mask).dtype == np.float32


@in_x64
def _settle(f: SetFunction, c: Any, optimum: Any) -> tuple[Any, Any, tuple[str, str]]:
    """Works out whichever of c and the optimum is None, and checks what was given."""
    if is_traced(f) and c is not None and optimum is not None:
        return c, optimum, ("given", "given")
    found, is_exact = _survey(f)
    found_source = "exact" if is_exact else "best found"
    optimum_source = found_source if optimum is None else "given"
    if not is_traced(found, c, optimum):
        _check_given(found, is_exact, c, optimum)
    optimum = found if optimum is None else optimum
    if c is not None:
        return c, optimum, ("given", optimum_source)
    if is_exact:
        return found, optimum, ("exact", optimum_source)
    if (bound := f._upper_bound()) is None:
        return optimum, optimum, (optimum_source, optimum_source)
    if not is_traced(bound, optimum):
        bound = max(float(bound), found)
        if optimum > bound * (1 + TOLERANCE):
            raise ValueError(f"optimum = {optimum:.10g} is above {bound:.10g}, which bounds f")
    return bound, optimum, ("upper bound", optimum_source)


def _survey(f: SetFunction) -> tuple[Any, bool]:
    """Returns the greatest value found and whether it is the maximum, checking f on the way."""
    table: Any = None
    if (best := f._maximiser()) is not None:
        least = most = _evaluate(f, best)
    elif f.d <= MAX_ENUMERATED_ITEMS:
        table = f.table()
        table = table if is_traced(table) else np.asarray(table)
        least, most = table.min(), table.max()
    else:
        least, most = value_range(jax.lax.stop_gradient(f))
    is_exact = best is not None or table is not None
    if is_traced(most):
        return most, is_exact
    least, most = float(least), float(most)
    if not np.isfinite([least, most]).all():
        raise ValueError("the function has NaN or infinite values")
    if least < -TOLERANCE * abs(most):
        raise ValueError(f"the function has a negative value, {least:g}: add a constant to it")
    warn_if_not_submodular(f, table, stacklevel=6)
    return most, is_exact


_evaluate = jax.jit(lambda f, mask: f(mask))


def _check_given(found: float, is_exact: bool, c: float | None, optimum: float | None) -> None:
    what = "the function's maximum" if is_exact else "a value that was found"
    for name, value in (("c", c), ("optimum", optimum)):
        if value is not None and value < found * (1 - TOLERANCE):
            raise ValueError(f"{name} = {value:.15g} is below {what}, {found:.15g}")
    if optimum is not None and is_exact and optimum > found * (1 + TOLERANCE):
        warnings.warn(
            f"optimum = {optimum:.15g} is above the function's maximum, {found:.15g}, so every "
            "round adds the difference to the regret",
            stacklevel=5,
        )
    elif c is not None and optimum is not None and c < optimum * (1 - TOLERANCE):
        raise ValueError(f"c = {c:.15g} is below the optimum, {optimum:.15g}")
