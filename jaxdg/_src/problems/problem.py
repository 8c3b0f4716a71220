"""A bandit problem: a function, its noise, its bound c and its optimum."""

import zlib
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks, methods, waiting
from jaxdg._src.base.control import with_slope_of
from jaxdg._src.base.precision import is_key, is_staging, is_traced
from jaxdg._src.base.pytree import Module, pad, with_own_data
from jaxdg._src.base.users_code import digests_of, holds_code
from jaxdg._src.functions.base import Reordered, SetFunction, table_of
from jaxdg._src.functions.padding import with_shared_size
from jaxdg._src.functions.table import Table
from jaxdg._src.identity.fixed_inputs import EVERY_SET_UP_TO
from jaxdg._src.identity.sameness import compare, record_of_digests
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.noises.base import Noise
from jaxdg._src.noises.built_in import Gaussian
from jaxdg._src.problems import pickling
from jaxdg._src.problems.optimum import SOURCES, TYPED, settle


class Problem(Module):
    """A set function with noisy rewards, as a pytree.

    It keeps copies of the function and the noise, so later changes to yours do not reach it.
    If its own function's data or code changes, using it raises an error.

    Args:
        f: The function, with values in [0, c].
        noise: The rewards' law. The default is `Gaussian(1.0)`.
        c: The bound on f that policies are told. The default is the maximum if that is known
            exactly, else the family's upper bound (a cut's total weight), else the optimum. It
            is taken over all sets, so that the rewards' law is the same for every `max_size`. A
            given one need only bound the sets that may be played.
        optimum: f(A*), which regret is measured against. The default is exact (by closed form, or
            by enumeration up to d = 24), and otherwise the best that a seeded search finds. A
            given one within 1e-9 of that value, relatively, is taken to mean it. Past 24 items it
            gets only a quick check. With `max_size`, it is exact at any d if the sets are few
            enough to enumerate, and "greedy" stands for the value of offline greedy's set. A
            policy can beat that, so the regret may then be negative.
        order: The order in which policies meet the items: int[d], or "random" for a fresh one in
            every run. Results are always reported in f's own order.
        max_size: The most items that a set may hold, from 1 to d. The optimum is then over those
            sets, and a policy that plays a larger one is an error.

    Attributes:
        optimum_source: "exact", "given", "best found" or "greedy".
        c_source: One of the first three, or "upper bound".
        sigma: The noise's sub-Gaussian parameter.

    Warns:
        UserWarning: If f is found not to be submodular, which voids the paper's guarantee.

    Example:
        >>> problem = dg.Problem(dg.Table([0, 1, 2, 0.5]), noise=dg.Gaussian(0.1))
        >>> problem.c, problem.optimum, problem.optimum_source
        (2.0, 2.0, 'exact')
    """

    _host_only = ("_checksum",)
    _checksum: int | None = None  # Of f's data, when c and the optimum were worked out.
    max_size: int | None = None
    _position: Any = None  # Each of f's own items' places, once `in_order` has moved them.

    def __init__(
        self,
        f: SetFunction,
        noise: Noise | None = None,
        c: float | None = None,
        optimum: float | str | None = None,
        order: Any = None,
        *,
        max_size: int | None = None,
    ) -> None:
        noise = Gaussian(1.0) if noise is None else noise
        checks.instance_of("f", f, SetFunction, "jaxdg.Table(values)")
        checks.instance_of("noise", noise, Noise, "jaxdg.Gaussian(0.1)")
        if isinstance(optimum, str):
            if optimum != "greedy":
                raise ValueError(f'optimum must be a number or "greedy", not {optimum!r}')
            if max_size is None:
                raise ValueError('optimum="greedy" needs max_size, the size of greedy\'s set')
        self.f = with_own_data(f)
        self.noise = _noise_for(self.f, noise)
        f = with_code_digest(self.f)
        if max_size is not None:
            self.max_size = checks.max_size(max_size, f.d)
        with waiting.announced("Looking for the best set"):
            settled = settle(f, c, optimum, self.max_size)
        self.c, self.optimum = settled.c, settled.optimum
        self._best, self._found, self._slack = settled.best, settled.found, settled.slack
        # Data, not static fields, so that problems which differ in them stack and share code.
        self._sources = np.array([SOURCES.index(source) for source in settled.sources], np.int8)
        self._checksum = _checksum(self.f)
        self._function_code = tuple(digest._replace(beyond_results="") for digest in digests_of(f))
        if isinstance(order, str):
            self.order: Any = checks.one_of("order", order, ["random"])
        else:
            self.order = None if order is None else checks.permutation(order, f.d)

    def __copy__(self) -> Self:  # Without it, every copy would go through `__getstate__`.
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return vars(pickling.keeping_64_bits(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_function_code" not in state:  # Release 0.2 kept no record to check c and optimum by.
            self.f, self.noise = pickling.from_release_0_2((self.f, self.noise))
            self._function_code = ()
            if np.ndim(self.c) == 0:  # A stack cannot be worked out again.
                c = self.c if self.c_source == "given" else None
                optimum = self.optimum if self.optimum_source == "given" else None
                Problem.__init__(self, self.f, self.noise, c, optimum, self.order)

    def _check_data(self) -> None:
        if self._checksum is not None and self._checksum != _checksum(self.f):
            raise _stale("data")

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
        return methods.call(self.noise, "sub_gaussian", {"c": self.c})


def _noise_for(f: SetFunction, noise: Noise) -> Noise:
    fitted = methods.call(with_own_data(noise), "for_function", {"f": f})
    checks.instance_of(f"what {type(noise).__name__}.for_function returns", fitted, Noise, "self")
    return fitted


def with_noise(problem: Problem, noise: Noise) -> Problem:
    """Returns the problem with another noise, without looking for its optimum again."""
    return problem._replace(noise=_noise_for(problem.f, noise))


def best_set(problem: Problem) -> np.ndarray:
    """Returns the best set that was found, as bool[d]."""
    return problem._best


def require_no_limit(problem: Problem, caller: str) -> None:
    """Refuses a problem to which the paper does not apply."""
    if problem.max_size is not None:
        raise ValueError(
            f"{caller} cannot take max_size = {problem.max_size}: it follows the paper, in which "
            "double greedy plays sets of any size, and is measured against the best of them all"
        )


def least_possible_gap(problem: Problem) -> Array:
    """Returns the least regret of a round: 0, or less if the optimum is only greedy's value."""
    _, optimum_source = problem._sources
    return jnp.where(optimum_source == SOURCES.index("greedy"), problem.optimum - problem.c, 0)


def prepared(problem: Problem, known: dict[Any, Any] | None = None) -> Problem:
    """Returns a problem for the engines, whose users' code carries its digests.

    `known` is as in `with_code_digest`.

    Raises:
        ValueError: If the function is no longer the one that c and the optimum came from.
    """
    problem._check_data()
    if not holds_code(problem):
        return problem
    f, noise = (with_code_digest(x, problem.f.d, known) for x in (problem.f, problem.noise))
    problem = problem._replace(f=f, noise=noise)
    verdict = compare(record_of_digests(problem._function_code), record_of_digests(digests_of(f)))
    if verdict.has_changed or (verdict.doubt and _has_other_maximum(problem)):
        raise _stale("code, or a global or closure that it reads,")
    return problem


def _stale(what: str) -> ValueError:
    return ValueError(
        f"the function's {what} has changed since this Problem worked out c and the optimum: "
        "build the Problem again"
    )


def _checksum(f: SetFunction) -> int | None:
    """Returns a checksum of a function's family and data, or None under a transformation."""
    total = zlib.crc32(f"{type(f).__name__} {f.d}".encode())
    for leaf in jax.tree.leaves(f):
        if isinstance(leaf, jax.core.Tracer):
            return None
        if is_key(leaf):
            leaf = jax.random.key_data(leaf)
        total = zlib.crc32(np.ravel(leaf).view(np.uint8).data, total)
    return total


def _has_other_maximum(problem: Problem) -> bool:
    """Evaluates f again, for code that no digest vouches for: on every set, if that is cheap."""
    if is_traced(problem) or is_staging() or np.isnan(problem._found):
        return False
    f = problem.f
    is_whole_maximum = f.d <= EVERY_SET_UP_TO and problem.max_size is None
    now = table_of(f).max() if is_whole_maximum else f(problem._best)
    return bool(abs(now - problem._found) > max(problem._slack, TYPED * problem._found))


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
    values, index = table_of(problem.f), jnp.sum(problem._best << jnp.arange(problem.f.d))
    is_best = (jnp.arange(len(values)) == index) & ~jnp.isnan(problem._found)
    values = with_slope_of(jnp.where(is_best, problem._found, values), values)
    return problem._replace(f=Table(values))


def tabulated_on_host(problem: Problem) -> Problem:
    """Does the same for one small problem outside compiled code, which all families then share."""
    d = problem.f.d
    values = np.array(table_of(with_shared_size(problem.f) or problem.f))[: 1 << d]
    if not np.isnan(problem._found):
        values[np.asarray(problem._best) @ (1 << np.arange(d))] = problem._found
    table = Table(np.maximum(values, 0))
    return problem._replace(f=table, _checksum=None, _function_code=())


def padded(stacked: Problem) -> Problem | None:
    """Returns a stack of problems with idle items added, up to a size that many share."""
    if (f := with_shared_size(stacked.f)) is None:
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
