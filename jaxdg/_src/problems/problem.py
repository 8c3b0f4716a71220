"""A bandit problem: a function, its noise, its bound c and its optimum."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks, code, hooks
from jaxdg._src.base.control import with_slope_of
from jaxdg._src.base.pytree import Module, pad
from jaxdg._src.functions import access
from jaxdg._src.functions.base import Reordered, SetFunction
from jaxdg._src.functions.table import Table
from jaxdg._src.problems.noise import Gaussian, Noise
from jaxdg._src.problems.optimum import SOURCES, settle


class Problem(Module):
    """A set function with noisy rewards, as a pytree.

    Args:
        f: The function, with values in [0, c].
        noise: The rewards' law. The default is `Gaussian(1.0)`.
        c: The bound on f that policies are told. The default is the maximum if that is known
            exactly, else the family's upper bound (a cut's total weight), else the optimum.
        optimum: f(A*), which regret is measured against. The default is exact (by closed form, or
            by enumeration up to d = 24), and otherwise the best that a seeded search finds. A
            given one within 1e-9 of that value, relatively, is taken to mean it.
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

    _position: Any = None  # Each of f's own items' places, once `in_order` has moved them.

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
        self.f = code.pinned(f, f.d)
        self.c, self.optimum, sources, self._best, self._found, self._slack = settle(
            self.f, c, optimum
        )
        # Data, not static fields, so that problems which differ in them stack and share code.
        self._sources = np.array([SOURCES.index(source) for source in sources], np.int8)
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
        return hooks.call(self.noise, "sub_gaussian", {"c": self.c})


def best_set(problem: Problem) -> np.ndarray:
    """Returns the best set that was found, as bool[d]."""
    return problem._best


def ready(problem: Problem) -> Problem:
    """Returns a problem with its users' code as that is now, which must be as it was for f."""
    if not code.holds_code(problem):
        return problem
    f = code.pinned(problem.f, problem.f.d)
    for then, now in zip(code.programs(problem.f), code.programs(f), strict=False):
        if then != now and then.split(":")[0] == now.split(":")[0]:  # Under the same JAX.
            raise ValueError(
                "the function's code, or a global or closure that it reads, has changed since this "
                "Problem worked out c and the optimum: build the Problem again"
            )
    return problem._replace(f=f, noise=code.pinned(problem.noise, f.d))


def gap(problem: Problem, values: Array) -> Array:
    """Returns optimum - values, with mere rounding taken out, which T would multiply."""
    difference = problem.optimum - values
    return with_slope_of(
        jnp.where(jnp.abs(difference) <= problem._slack, 0, difference), difference
    )


def values_of(problem: Problem, masks: Array) -> Array:
    """Returns f of sets bool[..., d]. The best set gets the very number that the optimum came from,
    however differently the same formula rounds here."""
    values = problem.f(masks)
    if type(problem.f) is Table:
        return values
    best = jnp.broadcast_to(problem._best, masks.shape)
    is_best = jnp.all(masks == best, axis=-1) & ~jnp.isnan(problem._found)
    return with_slope_of(jnp.where(is_best, problem._found, values), values)


def tabulated(problem: Problem, up_to: int) -> Problem:
    """Returns the problem with a table in place of its function, if it has few enough items."""
    if problem.f.d > up_to or type(problem.f) is Table:
        return problem
    values, index = access.table(problem.f), jnp.sum(problem._best << jnp.arange(problem.f.d))
    is_best = (jnp.arange(len(values)) == index) & ~jnp.isnan(problem._found)
    values = with_slope_of(jnp.where(is_best, problem._found, values), values)
    return problem._replace(f=Table(values))


def tabulated_on_host(problem: Problem) -> Problem:
    """Does the same for one small problem outside compiled code, which all families then share."""
    d = problem.f.d
    values = np.array(SetFunction.table(access.padded(problem.f) or problem.f))[: 1 << d]
    if not np.isnan(problem._found):
        values[np.asarray(problem._best) @ (1 << np.arange(d))] = problem._found
    return problem._replace(f=Table(np.maximum(values, 0)))


def padded(stacked: Problem) -> Problem | None:
    """Returns a stack of problems with idle items added, up to a size that many share."""
    if (f := access.padded(stacked.f)) is None:
        return None
    order = stacked.order
    if order is not None and not isinstance(order, str):
        order = pad(order, f.d)
        order[..., stacked.f.d :] = np.arange(stacked.f.d, f.d)
    return stacked._replace(f=f, order=order, _best=pad(stacked._best, f.d))


def in_order(problem: Problem, order: Array) -> Problem:
    """Returns the problem with its items rearranged, and no order left to apply."""
    f, best = Reordered(problem.f, order), jnp.asarray(problem._best)[order]
    return problem._replace(f=f, order=None, _best=best, _position=f.position)


def in_fixed_order(problem: Problem, caller: str) -> tuple[Problem, Array]:
    """Returns the problem in the order that policies meet it, and each item's place there."""
    if isinstance(problem.order, str):
        raise ValueError(f"{caller} needs one fixed order of the items, not a random one")
    if problem.order is None:
        return problem, jnp.arange(problem.f.d)
    return in_order(problem, problem.order), jnp.argsort(problem.order)


def in_own_order(problem: Problem, masks: Array) -> Array:
    """Returns sets as the user's function numbers their items."""
    return masks if problem._position is None else masks[..., problem._position]
