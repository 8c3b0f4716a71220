"""The interface of a round-by-round policy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.hooks import parameters_of
from jaxdg._src.base.inheritance import is_built_in
from jaxdg._src.base.pytree import Module, declared_by, parameters, without_addresses
from jaxdg._src.constraints.base import ActionSet, AllowedSets, Constraint


class Setting(Module):
    """What a policy is told before it starts.

    Attributes:
        d: The number of items, a Python int.
        horizon: float[], the number of rounds T.
        c: float[], the bound on the function's values.
        sigma: float[], the noise's sub-Gaussian parameter.
        max_size: The most items that a set may hold, a Python int, or None for no limit.
        constraint: The problem's, for the items in the order that the policy meets them, or None.
            If the problem has an `order`, your own constraint shows only its `allows`.

    Example:
        >>> round(dg.DGETC().max_blocks(dg.Setting(d=2, horizon=1e6, c=1, sigma=0.1)).item())
        24390
    """

    max_size: int | None = None
    constraint: Any = None

    def __init__(
        self,
        d: int,
        horizon: Any,
        c: Any,
        sigma: Any,
        max_size: int | None = None,
        constraint: Constraint | None = None,
    ) -> None:
        self.d = int(d)
        self.horizon, self.c, self.sigma = (1.0 * x for x in (horizon, c, sigma))
        if max_size is not None:
            self.max_size = int(max_size)
        if constraint is not None:
            self.constraint = constraint

    def allows(self, mask: Array) -> Array:
        """Tells, as bool[...], whether `max_size` and the constraint allow sets bool[..., d]."""
        return allowed_in(self).allows(checks.sets(mask, self.d))


def allowed_in(setting: Setting) -> AllowedSets:
    """Returns the sets that a policy may play."""
    return AllowedSets(setting.max_size, setting.constraint)


def setting_for(actions: ActionSet, horizon: Any = 1, c: Any = 1, sigma: Any = 1) -> Setting:
    """Returns what a policy is told. The default numbers serve where only shapes are read."""
    return Setting(actions.d, horizon, c, sigma, **actions.constraint.as_arguments())


def refuse_limit(policy: "Policy", setting: Setting, reason: str) -> None:
    """Raises if only some sets may be played, which this policy cannot keep to."""
    if allowed := allowed_in(setting):
        others = "ETCG, MSE3 or OGOpaque" if setting.constraint is None else "ETCG or UniformRandom"
        raise ValueError(
            f"{type(policy).__name__} cannot keep to {allowed}, as {reason}: use {others}, or a "
            "problem with no limit"
        )


class Progress(NamedTuple):
    """How far exploration has come.

    Attributes:
        tau: int[d], the complete four-round blocks played on each item.
        p: float[d], each item's probability of being played after exploration; ½ if unfinished.
            Under a constraint, results show NaN for a ½ that cannot be that probability.
        stopped_early: bool[d], whether the stopping rule ended the item before the cap.
        committed: bool[], whether exploration is over.

    Example:
        >>> dg.Live(dg.DGETC(), d=2, horizon=100, c=1, sigma=0.1).progress.p.tolist()
        [0.5, 0.5]
    """

    tau: Array
    p: Array
    stopped_early: Array
    committed: Array

    @classmethod
    def none(cls, d: int) -> "Progress":
        """Returns the progress before the first round."""
        return cls(jnp.zeros(d, int), jnp.full(d, 0.5, float), jnp.zeros(d, bool), jnp.array(False))


class Repeat(NamedTuple):
    """What `Policy.ask` returns to play one set several times, and be told the mean reward.

    With Gaussian or Bernoulli rewards a request costs one draw, however long it is. If the horizon
    cuts it short, `tell` is not called.

    Attributes:
        mask: bool[d], the set.
        rounds: float[], how often to play it. It is rounded up, to at least 1, and may be infinite.

    Example:
        >>> class Everything(dg.Policy):
        ...     def init(self, setting):
        ...         return jnp.ones(setting.d, bool)
        ...     def ask(self, key, state):
        ...         return dg.Repeat(state, jnp.inf)
        ...     def tell(self, state, mask, reward):
        ...         return state
        >>> dg.sweep(dg.Problem(dg.Table([3, 1])), Everything(), 1e15, seeds=1)["regret"].item()
        2000000000000000.0
    """

    mask: Array
    rounds: Any


class Policy(Module):
    """A bandit algorithm, as three pure functions. Subclass it to run your own on `step`.

    Float and array attributes are traced, so changing them does not recompile. Other attributes
    are static.

    jaxdg warns of a method that looks misnamed and is never called.

    Attributes:
        name: Its label in results. The default is the class's name and its parameters.

    Example:
        >>> class OneDraw(dg.Policy):
        ...     def init(self, setting, *, key):
        ...         return jax.random.bernoulli(key, 0.5, (setting.d,))
        ...     def ask(self, key, state):
        ...         return state
        ...     def tell(self, state, mask, reward):
        ...         return state
        >>> dg.check_policy(OneDraw())
    """

    def init(self, setting: Setting) -> Any:
        """Returns the state before the first round: any pytree of arrays.

        To draw something once and keep it, add `key` as a keyword-only parameter.
        """
        raise NotImplementedError(f"{type(self).__name__} must define init(setting)")

    def ask(self, key: Array, state: Any) -> Array | Repeat:
        """Returns the set to play, as bool[d], or always a `Repeat`. The key is fresh each time."""
        raise NotImplementedError(f"{type(self).__name__} must define ask(key, state)")

    def tell(self, state: Any, mask: Array, reward: Array) -> Any:
        """Returns the state after the set `mask` earned `reward`, with the same shapes.

        To receive any of these, add it as a keyword-only parameter:

        - `key`: the key that `ask` had for this set, so that the policy can repeat its draws.
        - `rounds`: how many rounds the reward is the mean of.
        - `gains`: full information, as a pair of float[d]. They are each item's α and β in this
          round's noisy function, given the set's choices before that item.
        """
        raise NotImplementedError(f"{type(self).__name__} must define tell(state, mask, reward)")

    def read_progress(self, key: Array, state: Any) -> Progress | None:
        """Returns what a run reports, given the key of the next `ask`.

        τ must be in whole numbers. By default it is 0, the run has not committed, and p is ½, or
        NaN with `max_size` or a constraint.
        """
        return None

    def read_quantities(self, state: Any) -> dict[str, Any]:
        """Returns numbers of your own that a run reports at its end, by name. By default, none.

        Each becomes a variable of a sweep, which is NaN for the other policies, and a `measure`
        for summaries and figures. Give NaN where a run has no value. There may be up to 100. A name
        starts with a letter, has only letters, digits and underscores, and is not already that of
        a result or a parameter.

        A double-greedy rule keeps its fast engines if it reads no more of its state than `setting`,
        `item` (how many are finished), `tau`, `p`, `stopped_early` and `memory`. Inside `Anytime`,
        the numbers are those of the last epoch.
        """
        return {}

    def _default_name(self) -> str:
        """Returns the class's name, with those parameters that are not at their defaults."""
        name = declared_by(self).name
        if not (name and is_built_in(type(self))):
            return without_addresses(repr(self)).removesuffix("()")
        defaults = {x.name: x.default for x in parameters_of(self.__init__)}  # type: ignore[misc]
        given = {k: v for k, v in sorted(parameters(self).items()) if v != defaults.get(k)}
        changed = [f"{k}={v if isinstance(v, int) else float(v)!r}" for k, v in given.items()]
        return f"{name}({', '.join(changed)})" if changed else name

    def __getattr__(self, attribute: str) -> Any:
        # Not a property, so that a subclass is free to assign `name`.
        if attribute == "name":
            return self._default_name()
        return super().__getattr__(attribute)  # type: ignore[misc]
