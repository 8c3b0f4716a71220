"""A bandit problem: a function, its noise, its bound c and its optimum."""

import contextlib
import functools
import zlib
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdg._src.base import checks, hooks, waiting
from jaxdg._src.base.precision import in_x64, is_key, is_staging, is_traced, on_host
from jaxdg._src.base.pytree import Module, with_own_data, with_pooled_data
from jaxdg._src.base.users_code import digests_of, holds_code, without_digests
from jaxdg._src.compat import pickles
from jaxdg._src.constraints.base import ActionSet, AllowedSets, Constraint
from jaxdg._src.functions.base import SetFunction, table_of
from jaxdg._src.functions.changing import Changing
from jaxdg._src.identity.fixed_inputs import EVERY_SET_UP_TO
from jaxdg._src.identity.sameness import compare, record_of_digests
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.noises.base import Noise
from jaxdg._src.noises.built_in import Gaussian
from jaxdg._src.problems import pickling
from jaxdg._src.problems.allowed_sets import checked_sets
from jaxdg._src.problems.best_fixed import BestFixed, best_fixed_set
from jaxdg._src.problems.optimum import SOURCES, TYPED, Best, settle, settle_each

_NO_ONE_OPTIMUM = (
    "the optimum of a changing function depends on the horizon: use problem.best_fixed(horizon)"
)


class Problem(Module):
    """A set function with noisy rewards, as a pytree.

    It keeps copies of the function, the noise and the constraint, so later changes to yours do not
    reach it. Problems share their copies of equal large arrays, which are then read-only. If the
    data or code of its own function or constraint changes, using it raises an error.

    Args:
        f: The function, with values in [0, c]. If it is `Changing`, c and σ hold for every phase,
            no number can be given as the optimum, and `best_fixed` takes that attribute's place.
        noise: The rewards' law. The default is `Gaussian(1.0)`.
        c: The bound on f that policies are told. The default is the maximum if that is known
            exactly, else the family's upper bound (a cut's total weight), else the optimum. It
            is taken over all sets, so that the rewards' law is the same under any constraint. A
            given one need only bound the sets that may be played.
        optimum: f(A*), which regret is measured against. The default is exact (by closed form, or
            by enumeration up to d = 24), and otherwise the best that a seeded search finds. A
            given one within 1e-9 of that value, relatively, is taken to mean it. Past 24 items it
            gets only a quick check. With `max_size` or a constraint, it is exact at any d if the
            allowed sets are few enough to enumerate, and "greedy" stands for the value of offline
            greedy's set. A policy can beat that, so the regret may then be negative.
        order: The order in which policies meet the items: int[d], or "random" for a fresh one in
            every run. Results are always reported in f's own order.
        max_size: The most items that a set may hold, from 1 to d. The optimum is then over those
            sets, and a policy that plays a larger one is an error.
        constraint: A `Knapsack`, a `PartitionMatroid` or your own `Constraint`, which limits the
            sets in the same way. It may be given together with `max_size`.

    Attributes:
        optimum_source: "exact", "given", "best found" or "greedy".
        c_source: One of the first three, or "upper bound".
        sigma: The noise's sub-Gaussian parameter.

    Warns:
        UserWarning: If f is found not to be submodular, which voids the paper's guarantee.

    Notes:
        A float32 optimum, as `f(best)` is by default, is taken to mean the value found if it is
        within 1e-6 of it. Outside `jit`, so is `float(f(best))`. A c or an optimum under a value
        that was found is an error. With `max_size`, an optimum that no allowed set can reach
        gets a warning.

        With `max_size` or a constraint:

        - f must still be non-negative on every set. With 17 to 24 items, the default c takes a pass
          over all sets, unless one is seen to reach the family's upper bound.
        - Past 24 items, the allowed sets are enumerated if that takes up to about a minute. For a
          size k, at most 2²¹ sets may have under k items, and extending them may touch 5e10
          numbers.
        - Otherwise the search starts from greedy's set and, as far as a minute allows, from each of
          the seven best single items. Under your own constraint it estimates an item's cost from
          how often random allowed sets cannot take it. Past about 6,000 items it ignores costs.

        A `cached_property` of your object counts as data if you have read it before this call: it
        is then in the fingerprint, and a gradient treats it as a parameter.

    Example:
        >>> problem = dg.Problem(dg.Table([0, 1, 2, 0.5]), noise=dg.Gaussian(0.1))
        >>> problem.c, problem.optimum, problem.optimum_source
        (2.0, 2.0, 'exact')
    """

    _host_only = ("_checksum",)
    _checksum: int | None = (
        None  # Of f's and the constraint's data, when c and the optimum were worked out.
    )
    noise: Noise
    max_size: int | None = None
    constraint: Constraint | None = None
    # If the function changes: the noise as fitted to each function, and whether the optimum is
    # greedy's. `_best`, `_found` and `_slack` then have a row for each function.
    _noises: tuple[Noise, ...] = ()
    _follows_greedy = False

    def __init__(
        self,
        f: SetFunction,
        noise: Noise | None = None,
        c: float | None = None,
        optimum: float | str | None = None,
        order: Any = None,
        *,
        max_size: int | None = None,
        constraint: Constraint | None = None,
    ) -> None:
        noise = Gaussian(1.0) if noise is None else noise
        checks.instance_of("f", f, SetFunction, "jaxdg.Table(values)")
        checks.instance_of("noise", noise, Noise, "jaxdg.Gaussian(0.1)")
        if isinstance(optimum, str):
            if optimum != "greedy":
                raise ValueError(f'optimum must be a number or "greedy", not {optimum!r}')
            if max_size is None and constraint is None:
                raise ValueError('optimum="greedy" needs max_size or a constraint, to end its set')
        with contextlib.nullcontext() if is_traced(f, constraint) else on_host():
            self.f = with_pooled_data(f)
            vars(self).update(_noise_fields(self.f, noise))
            f = with_code_digest(self.f)
            allowed = AllowedSets()
            if max_size is not None or constraint is not None:
                allowed = checked_sets(max_size, constraint, f.labels)
                vars(self).update(without_digests(allowed).as_arguments())
            with waiting.announced("Looking for the best set"):
                if isinstance(f, Changing):
                    settled = settle_each(f.functions, c, optimum, allowed)
                    self.c, self._follows_greedy = settled.c, optimum == "greedy"
                else:
                    settled = settle(f, c, optimum, allowed)
                    self.c, self.optimum = settled.c, settled.optimum
        self._best, self._found, self._slack = settled.best, settled.found, settled.slack
        # Data, not static fields, so that problems which differ in them stack and share code.
        self._sources = np.array([SOURCES.index(source) for source in settled.sources], np.int8)
        self._checksum = _checksum(self.f, self.constraint)
        self._function_code = tuple(x._replace(beyond_results="") for x in digests_of((f, allowed)))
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
        pickles.renew_problem(self, state)

    def _check_data(self) -> None:
        if self._checksum is not None and self._checksum != _checksum(self.f, self.constraint):
            raise _stale(self, "data")
        if self._noises and _checksum(self.noise) != _checksum(self._noises[0]):
            raise ValueError(
                "this Problem fitted its noise to each function that takes a turn, and the noise "
                "has changed since: build the Problem again"
            )

    @property
    def c_source(self) -> str:
        """Where c came from."""
        return SOURCES[int(self._sources[0])]

    @property
    def optimum_source(self) -> str:
        """Where the optimum came from."""
        if isinstance(self.f, Changing):
            raise AttributeError(_NO_ONE_OPTIMUM)
        return SOURCES[int(self._sources[1])]

    @property
    def best_set(self) -> Any:
        """The allowed set whose value is the optimum, as bool[d]. `f.labels` names its items.

        It is as certain as `optimum_source` says. If the optimum was given as a number, it is the
        best that the check of that number met, and may be worth less.
        """
        if isinstance(self.f, Changing):
            raise AttributeError(_NO_ONE_OPTIMUM)
        if not is_traced(self._found) and np.isnan(self._found).any():
            raise AttributeError("no set was looked for, as c and the optimum were both given")
        return self._best if is_traced(self._best) else np.array(self._best)

    @property
    def sigma(self) -> Any:
        """The noise's sub-Gaussian parameter."""
        each = [hooks.NOISE.call(x, "sub_gaussian", self.c) for x in self._noises or [self.noise]]
        return functools.reduce(jnp.maximum if is_traced(each) else np.maximum, each)

    @in_x64
    def best_fixed(self, horizon: float) -> BestFixed:
        """Returns the best fixed set of a `Changing` function, for runs of so many rounds.

        It is exact where enumeration finds it, where all the functions are `Modular`, and where
        one set is shown to be best in every phase. Otherwise it is the best found, and so may be
        each phase's own best set. With `optimum="greedy"`, both are offline greedy's.
        """
        if not isinstance(self.f, Changing):
            raise ValueError("best_fixed is for a Changing function: this one has problem.optimum")
        source = None if is_traced(self._sources) else SOURCES[int(self._sources[1])]
        source = "greedy" if self._follows_greedy else source
        problem = prepared(self)
        f, constraint = problem.f, constraint_of(problem)
        with waiting.announced("Looking for the best fixed set"):
            return best_fixed_set(f, best_of(self), source, constraint, checks.horizon(horizon))  # type: ignore[arg-type]

    if not TYPE_CHECKING:  # A type checker would take every name for an attribute.

        def __getattr__(self, name: str) -> Any:
            if name == "optimum" and isinstance(vars(self).get("f"), Changing):
                raise AttributeError(_NO_ONE_OPTIMUM)
            return super().__getattr__(name)


def _noise_fields(f: SetFunction, noise: Noise) -> dict[str, Any]:
    """Returns a problem's attributes that hold its noise, as fitted to its function."""
    if not isinstance(f, Changing):
        return {"noise": _noise_for(f, noise)}
    each = tuple(_noise_for(part, noise) for part in f.functions)
    return {"noise": with_pooled_data(each[0]), "_noises": each}


def _noise_for(f: SetFunction, noise: Noise) -> Noise:
    fitted = hooks.NOISE.call(with_own_data(noise), "for_function", f)
    checks.instance_of(f"what {type(noise).__name__}.for_function returns", fitted, Noise, "self")
    return fitted


def with_noise(problem: Problem, noise: Noise) -> Problem:
    """Returns the problem with another noise, without looking for its optimum again."""
    return problem._replace(**_noise_fields(problem.f, noise))


def best_of(problem: Problem) -> Best:
    """Returns a problem's best set, or those of a stack of problems."""
    is_greedy = problem._sources[..., -1] == SOURCES.index("greedy")  # The last is the optimum's.
    return Best(problem._best, problem._found, problem._slack, is_greedy)


def constraint_of(problem: Problem) -> AllowedSets:
    """Returns all that a problem's arguments say of which sets may be played."""
    return AllowedSets(problem.max_size, problem.constraint)


def still_problems(problem: Problem) -> list[Problem]:
    """Returns the problem of each function in a changing one, with the whole's c and no order."""
    assert isinstance(problem.f, Changing)
    each = zip(problem.f.functions, problem._noises, strict=True)
    return [
        problem._replace(
            f=f,
            noise=noise,
            optimum=problem._found[k],
            order=None,
            _best=problem._best[k],
            _found=problem._found[k],
            _slack=problem._slack[k],
        )
        for k, (f, noise) in enumerate(each)
    ]


def require_papers_setting(problem: Problem, caller: str) -> None:
    """Refuses a problem to which the paper does not apply."""
    if isinstance(problem.f, Changing):
        raise ValueError(
            f"{caller} cannot take a changing function: it follows the paper, in which every "
            "round has the same mean rewards. Use sweep, or a Problem on one of its functions"
        )
    if constraint := constraint_of(problem):
        raise ValueError(
            f"{caller} cannot take {constraint}: it follows the paper, in which double greedy "
            "plays sets of any size, and is measured against the best of them all"
        )


def prepared(problem: Problem, known: dict[Any, Any] | None = None) -> Problem:
    """Returns a problem for the engines, whose users' code carries its digests.

    `known` is as in `with_code_digest`.

    Raises:
        ValueError: If the function is no longer the one that c and the optimum came from.
    """
    problem._check_data()
    if not holds_code(problem):
        return problem
    actions = ActionSet(problem.f.d)
    known = {} if known is None else known
    names = [name for name in ("f", "noise", "_noises", "constraint") if name in vars(problem)]
    problem = problem._replace(
        **{name: with_code_digest(getattr(problem, name), actions, known) for name in names}
    )
    now = digests_of((problem.f, problem.constraint))
    verdict = compare(record_of_digests(problem._function_code), record_of_digests(now))
    if verdict.has_changed or (verdict.doubt and _has_other_maximum(problem)):
        raise _stale(problem, "code, or a global or closure that it reads,")
    return problem


def _stale(problem: Problem, what: str) -> ValueError:
    whose = "function's" if problem.constraint is None else "function's or the constraint's"
    return ValueError(
        f"the {whose} {what} has changed since this Problem worked out c and the optimum: "
        "build the Problem again"
    )


def _checksum(part: SetFunction | Noise, constraint: Constraint | None = None) -> int | None:
    """Returns a checksum of a part's class and data, and any constraint's. It is None if traced."""
    total = zlib.crc32(f"{type(part).__name__} {getattr(part, 'd', '')}".encode())
    for leaf in jax.tree.leaves((part, constraint)):
        if is_traced(leaf):
            return None
        if is_key(leaf):
            leaf = jax.random.key_data(leaf)
        total = zlib.crc32(np.ravel(leaf).view(np.uint8).data, total)
    return total


def _has_other_maximum(problem: Problem) -> bool:
    """Tries the best set again, for code that no digest vouches for, or every set if cheap."""
    if is_traced(problem) or is_staging() or np.isnan(problem._found).any():
        return False
    if isinstance(problem.f, Changing):
        return any(map(_has_other_maximum, still_problems(problem)))
    if not constraint_of(problem).allows(problem._best):
        return True
    f = problem.f
    is_whole_maximum = f.d <= EVERY_SET_UP_TO and not constraint_of(problem)
    now = table_of(f).max() if is_whole_maximum else f(problem._best)
    return bool(abs(now - problem._found) > max(problem._slack, TYPED * problem._found))
