"""Drives a policy against a real system, from plain Python."""

import copy
import functools
import io
import json
import math
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks, files
from jaxdg._src.base.limits import MAX_ITEMS
from jaxdg._src.base.precision import as_arrays, is_key
from jaxdg._src.base.pytree import parameters, with_own_data
from jaxdg._src.base.users_code import holds_code, without_digests
from jaxdg._src.cell.facts import PolicyFacts, policy_facts
from jaxdg._src.compat import format_1
from jaxdg._src.constraints.base import ActionSet, Constraint
from jaxdg._src.engines.one_run import CUT_TAU, reported
from jaxdg._src.functions.named import numbered
from jaxdg._src.identity import sameness, saved_constraint
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.policies import ask_tell
from jaxdg._src.policies.base import Policy, Progress, setting_for
from jaxdg._src.problems.allowed_sets import checked_sets
from jaxdg._src.problems.pickling import keeping_64_bits
from jaxdg._src.xla.streams import Stream

FORMAT_VERSION = 2
_START = 1 << 60  # The counter of the key that `init` gets. Those of `ask` are the rounds.


class _Fixed(NamedTuple):
    """What stays the same throughout a game."""

    policy: Policy
    facts: PolicyFacts
    actions: ActionSet
    stream: Stream


class _Layout(NamedTuple):
    """How to rebuild the arguments of compiled code from flat lists, which are quicker to pass."""

    fixed: Any  # The structure of a `_Fixed`.
    state: Any


def _packed(mask: Any, *numbers: Any, arrays: Any = np) -> Any:
    """Joins a set and some numbers in one array, which passes in and out of JAX more quickly."""
    return arrays.concatenate([mask, arrays.asarray(numbers, float)])


def _unpacked(packed: Any, d: int) -> tuple[Any, ...]:
    """Returns the set and then each number, from an array that `_packed` made."""
    return packed[:d] > 0, *packed[d:]


class Live:
    """Plays a policy one round at a time on rewards that you supply. It needs no JAX settings.

    Args:
        policy: Any policy. If it asks for a `Repeat`, `ask` returns that set so many times. If it
            has full information, as `Balancer` does, give `tell` the gains too.
        d: The number of items.
        horizon: The number of rounds T.
        c: The bound on the mean rewards, which lie in [0, c].
        sigma: The noise's sub-Gaussian parameter.
        seed: Seeds the policy's own randomness.
        max_size: The most items that a set may hold. `ask` raises if the policy wants more.
        constraint: Which sets may be played, as in `Problem`. The items are named 0 to d - 1.

    Attributes:
        played: The number of rewards told so far.

    Example:
        >>> live = dg.Live(dg.DGETC(), d=2, horizon=1000, c=1.0, sigma=0.1)
        >>> live.ask().tolist()
        [False, False]
        >>> live.tell(0.3)
        >>> live.ask().tolist()
        [True, False]
    """

    def __init__(
        self,
        policy: Policy,
        d: int,
        horizon: int,
        c: float,
        sigma: float,
        seed: int = 0,
        *,
        max_size: int | None = None,
        constraint: Constraint | None = None,
    ) -> None:
        checks.instance_of("policy", policy, Policy, "jaxdg.DGETC()")
        d = checks.count("d", d, 1, MAX_ITEMS)
        c, sigma = checks.real("c", c, 0), checks.real("sigma", sigma, 0)
        self._actions = actions = ActionSet(d, checked_sets(max_size, constraint, numbered(d)))
        self._setting = setting_for(actions, checks.horizon(horizon), c, sigma)
        self._seed, self.played, self._name = checks.seed(seed), 0, policy.name
        self._policy = with_code_digest(with_own_data(policy), actions)
        # The round at which the set was asked for, and its rewards since.
        self._request: dict[str, Any] = {"since": 0, "earned": 0.0}
        self._may_differ = False  # Whether the set to play may not be the one last asked for.
        with jax.enable_x64(True):
            self._facts = policy_facts(self._policy, actions)
            key = Stream.from_seed(self._seed).child(_START).key()
            self._take(ask_tell.init(as_arrays(self._policy), as_arrays(self._setting), key))

    def _take(self, state: Any) -> None:
        """Makes a policy's state the current one, and works out the set that it asks for."""
        fixed = _Fixed(self._policy, self._facts, self._actions, Stream.from_seed(self._seed))
        self._fixed, fixed_layout = jax.tree.flatten(as_arrays(fixed))
        self._leaves, state_layout = jax.tree.flatten(_firmly_typed(state))
        self._layout = _Layout(fixed_layout, state_layout)
        arguments, since = (self._layout, self._fixed, self._leaves), self._request["since"]
        self._read(_ask(*arguments, since))
        # JAX keeps these traces, so the game outlasts an edit.
        if self._facts.is_users or holds_code(self._actions.constraint):
            gains = np.zeros((2, self._actions.d)) if self._facts.has_full_information else None
            _tell.trace(*arguments, self._news(0.0, since), gains)
            _progress.trace(*arguments, since)

    def _read(self, request: Array) -> None:
        unpacked = _unpacked(np.asarray(request), self._actions.d)
        self._mask, self._rounds, self._is_allowed = unpacked

    def _items(self) -> list[int]:
        return np.flatnonzero(self._mask).tolist()

    def _news(self, earned: float, since: int) -> np.ndarray:
        """Returns what `_tell` needs: the set, its mean reward, its rounds and its first round."""
        return _packed(self._mask, earned / self._rounds, self._rounds, since)

    def _check_open(self) -> None:
        if self.played >= self._setting.horizon:
            raise ValueError(f"all {self.played:,} rounds of the horizon have been played")
        if not self._is_allowed:
            raise self._actions.constraint.broken_by(self._name)

    def ask(self) -> np.ndarray:
        """Returns the set to play, as bool[d]. It stays the same until `tell`."""
        self._check_open()
        self._may_differ = False
        return self._mask.copy()

    def _checked_gains(self, gains: Any) -> np.ndarray | None:
        """Returns the gains as float[2, d] for a policy with full information, and else None."""
        if not self._facts.has_full_information:
            if gains is not None:
                raise ValueError(f"{self._name} sees only its reward, and takes no gains")
            return None
        wanted = f"gains=(alpha, beta), with each of the {self._actions.d} items' α and β"
        if gains is None:
            raise ValueError(f"{self._name} needs full information: give tell {wanted}")
        if (found := checks.real_array("gains", gains, 2)).shape != (2, self._actions.d):
            raise ValueError(f"tell needs {wanted}, not shape {found.shape}")
        return found

    def tell(self, reward: float, *, gains: Any = None) -> None:
        """Records the reward of the set that `ask` returns. True counts as 1, and False as 0.

        Args:
            reward: The reward.
            gains: For a policy with full information, every item's α and β in this round's
                function, each float[d]. With X the played items before item i, and Y those and all
                the items from i on, α is f(X + i) - f(X) and β is f(Y - i) - f(Y). A `Repeat` is
                told those of its last round.
        """
        self._check_open()
        gains = self._checked_gains(gains)
        if type(reward) is not float or not math.isfinite(reward):
            reward = checks.real("reward", float(reward) if isinstance(reward, bool) else reward)
        if self._may_differ:
            warnings.warn(
                "this game was saved by another release, whose random draws may differ: the reward "
                f"counts for the set {self._items()}. Ask again after restoring, and play that set",
                stacklevel=2,
            )
            self._may_differ = False
        since, earned = self._request["since"], self._request["earned"] + reward
        played = self.played + 1
        if played - since >= self._rounds:
            news = self._news(earned, since)
            with jax.enable_x64(True):
                self._leaves, request = _tell(self._layout, self._fixed, self._leaves, news, gains)
            self._read(request)
            since, earned = played, 0.0
        self._request, self.played = {"since": since, "earned": earned}, played

    @property
    def progress(self) -> Progress:
        """`tau`, `p`, `stopped_early` and `committed` so far, as in `Run`."""
        with jax.enable_x64(True):
            found = _progress(self._layout, self._fixed, self._leaves, self._request["since"])
        progress, has_cut_tau = jax.device_get(found)
        if has_cut_tau:
            warnings.warn(f"policy {self._name!r} {CUT_TAU}", stacklevel=2)
        return progress

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the whole state to one file. An earlier file stays until the new one is whole.

        It is a NumPy archive of the state's arrays and a JSON header, at format version 2. It holds
        the randomness too. A `Live` can also be pickled or copied.
        """
        header, arrays = self._contents()
        np.savez(file := io.BytesIO(), *arrays, header=json.dumps(header))
        files.write_whole(Path(path).expanduser(), file.getvalue())

    @classmethod
    def restore(
        cls, path: str | os.PathLike[str], policy: Policy, *, constraint: Constraint | None = None
    ) -> Self:
        """Carries on from a file that `save` wrote with the same policy.

        The file holds a built-in constraint. Your own must be given again.

        Fields are matched by name, or in a file of version 1 by their order. A policy whose fields
        or code have changed is refused. Another release may draw other sets by the same law, so
        after an upgrade call `ask` before `tell`.

        Warns:
            UserWarning: If a user's policy or constraint cannot be shown to have its old code.
        """
        try:
            arrays = dict(np.load(io.BytesIO(Path(path).expanduser().read_bytes())))
            header = json.loads(str(arrays.pop("header")))
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise ValueError(f"{path} is not a whole file written by Live.save") from None
        if header["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{path} was written by a newer jaxdg: upgrade to open it")
        if constraint is None and "constraint" in header["setting"]:
            constraint = saved_constraint.built_from(header["setting"]["constraint"], path)
        live = cls(policy, **_arguments(header, constraint))
        live._adopt(path, header, [arrays[f"arr_{k}"] for k in range(len(arrays))])
        return live

    def __copy__(self) -> Self:
        # Nothing is changed in place, so a copy can share it all, with the code that is played.
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = copy.copy(self)
        vars(twin).update(copy.deepcopy(self._plain_attributes(), memo))
        return twin

    def _plain_attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _REBUILT}

    def __getstate__(self) -> dict[str, Any]:
        # Pickled as they are, JAX's arrays would come back in 32 bits.
        parts = {"policy": self._policy, "constraint": self._setting.constraint}
        state = {name: keeping_64_bits(without_digests(part)) for name, part in parts.items()}
        return state | {"saved": self._contents(), "plain": self._plain_attributes()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        header, arrays = state["saved"]
        Live.__init__(self, state["policy"], **_arguments(header, state.get("constraint")))
        self._adopt("the pickled Live", header, arrays)
        vars(self).update({k: x for k, x in state["plain"].items() if k not in _REBUILT})

    @functools.cached_property
    def _code(self) -> sameness.Record:
        """The record of the policy's code."""
        return sameness.record_as_played(self._policy, self._actions)

    @functools.cached_property
    def _saved_setting(self) -> dict[str, Any]:
        """The setting as JSON can hold it."""
        setting = parameters(self._setting)
        if "constraint" in setting:
            setting["constraint"] = saved_constraint.entry_of(setting["constraint"], setting["d"])
        return setting

    def _named_leaves(self) -> dict[str, Array]:
        paths = jax.tree.leaves_with_path(self._layout.state.unflatten(self._leaves))
        return {f"state{jax.tree_util.keystr(path)}": leaf for path, leaf in paths}

    def _contents(self) -> tuple[dict[str, Any], list[np.ndarray]]:
        leaves = self._named_leaves()
        header = {
            "format_version": FORMAT_VERSION,
            "played": self.played,
            "request": self._request,
            "set": None if self._may_differ else self._items(),
            "seed": self._seed,
            "policy": self._name,
            "fingerprint": fingerprint(self._policy),
            "code": self._code,
            "setting": self._saved_setting,
            "fields": list(leaves),
        }
        plain = (jax.random.key_data(x) if is_key(x) else x for x in leaves.values())
        return header, [np.asarray(leaf) for leaf in plain]

    def _adopt(self, source: Any, header: dict[str, Any], arrays: list[np.ndarray]) -> None:
        """Takes over a saved game, and raises unless it was saved with this policy."""
        fresh = self._named_leaves()
        if header["format_version"] == 1:
            header = format_1.renewed_live(header, self._policy, list(fresh))
        other = f"{source} was saved with policy {header['policy']}, not {self._name}"
        if header["fingerprint"] != fingerprint(self._policy):
            raise ValueError(other)
        then, now = (x.get("constraint") for x in (header["setting"], self._saved_setting))
        _require_same(saved_constraint.compare(then, now, source), source, "the constraint")
        names = header["fields"]
        if len(names) != len(arrays) or set(names) != set(fresh):
            changed = ", ".join(sorted(set(names) ^ set(fresh))) or "their number"
            raise ValueError(f"{other}: the state's fields have changed ({changed})")
        stored = dict(zip(names, arrays, strict=True))
        with jax.enable_x64(True):
            leaves = [_like(stored[name], new, f"{other}: {name}") for name, new in fresh.items()]
            _require_same(self._verdict_on(header), source, f"policy {header['policy']}")
            self.played, self._request = header["played"], header["request"]
            self._take(self._layout.state.unflatten(leaves))
        self._may_differ = header.get("set") != self._items()

    def _verdict_on(self, header: dict[str, Any]) -> sameness.Verdict:
        """Compares the policy's code with that of a saved game."""
        if "code" in header:
            return sameness.compare(header["code"], self._code)
        return sameness.Verdict(doubt=header["doubt"])


_REBUILT = {"_policy", "_facts", "_actions", "_fixed", "_leaves", "_layout", "_code"}
_REBUILT |= {"_mask", "_rounds", "_is_allowed", "_may_differ", "_setting", "_saved_setting"}


def _arguments(header: dict[str, Any], constraint: Constraint | None) -> dict[str, Any]:
    """Returns the arguments after the policy that start a saved game anew."""
    given = {} if constraint is None else {"constraint": constraint}
    return header["setting"] | {"seed": header["seed"]} | given


def _require_same(verdict: sameness.Verdict, source: Any, part: str) -> None:
    """Raises if a part's code has changed since it was saved, and warns if it may have."""
    if verdict.has_changed:
        raise ValueError(f"{source} was saved with {part}, and its code has changed since")
    if verdict.doubt:
        warnings.warn(
            f"cannot show that {part} has the code that {source} was saved with, as "
            f"{verdict.doubt}. Make sure that it has not changed.",
            stacklevel=4,
        )


def _firmly_typed(state: Any) -> Any:
    """Drops JAX's weak types, whose coming and going would have the policy traced again."""
    return jax.tree.map(lambda x: x if is_key(x) else jnp.array(x, x.dtype), as_arrays(state))


def _like(stored: np.ndarray, fresh: Array, what: str) -> Array:
    leaf = jnp.asarray(stored)
    if is_key(fresh):
        leaf = jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(fresh))
    if leaf.shape != fresh.shape:
        raise ValueError(f"{what} has shape {leaf.shape} there, but {fresh.shape} here")
    return leaf


def _unedited(layout: _Layout, leaves: list[Array]) -> _Fixed:
    """Rebuilds a game's fixed parts. It runs whenever JAX traces, and so can catch an edit."""
    fixed = layout.fixed.unflatten(leaves)
    for part in (fixed.actions.constraint.constraint, fixed.policy):
        if sameness.compare_with_now(part, fixed.actions).has_changed:
            raise ValueError(
                f"the code of {type(part).__name__} has changed since this Live started, and JAX "
                "no longer holds the old one: undo the edit to play on"
            )
    return fixed


def _request(game: _Fixed, state: Any, t: Array) -> Array:
    """Returns the set for round t, its number of rounds and whether it is allowed, packed."""
    mask, rounds = ask_tell.ask(game.policy, game.stream.child(t).key(), state, game.actions.d)
    is_allowed = game.actions.constraint.allows(mask)
    return _packed(mask, 1 if rounds is None else rounds, is_allowed, arrays=jnp)


@functools.partial(jax.jit, static_argnums=0)
def _ask(layout: _Layout, fixed: list[Array], leaves: list[Array], t: Array) -> Array:
    return _request(_unedited(layout, fixed), layout.state.unflatten(leaves), t)


@functools.partial(jax.jit, static_argnums=0)
def _tell(layout: _Layout, fixed: list[Array], leaves: list[Array], news: Array, gains: Any) -> Any:
    game = _unedited(layout, fixed)
    mask, reward, rounds, since = _unpacked(news, game.actions.d)
    state, key = layout.state.unflatten(leaves), game.stream.child(since).key()
    extras: Any = {"key": key, "rounds": rounds, "gains": lambda: tuple(gains)}
    state = _firmly_typed(ask_tell.tell(game.policy, state, mask, reward, **extras))
    return jax.tree.leaves(state), _request(game, state, since + rounds)


@functools.partial(jax.jit, static_argnums=0)
def _progress(
    layout: _Layout, fixed: list[Array], leaves: list[Array], t: Array
) -> tuple[Progress, Array]:
    game, state = _unedited(layout, fixed), layout.state.unflatten(leaves)
    own = ask_tell.progress(game.policy, game.stream.child(t).key(), state, game.actions.d)
    return reported(own, game.facts.reports_p, game.actions.constraint)
