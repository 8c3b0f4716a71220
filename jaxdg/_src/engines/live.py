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
from jaxdg._src.base.users_code import digests_of, without_digests
from jaxdg._src.cell.facts import PolicyFacts, policy_facts
from jaxdg._src.compat import format_1
from jaxdg._src.constraints.base import ActionSet
from jaxdg._src.constraints.size_limit import at_most
from jaxdg._src.engines.one_run import CUT_TAU, reported
from jaxdg._src.identity import sameness
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.policies import ask_tell
from jaxdg._src.policies.base import Policy, Progress, setting_for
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
    ) -> None:
        checks.instance_of("policy", policy, Policy, "jaxdg.DGETC()")
        d = checks.count("d", d, 1, MAX_ITEMS)
        c, sigma = checks.real("c", c, 0), checks.real("sigma", sigma, 0)
        self._actions = actions = ActionSet(d, at_most(checks.max_size(max_size, d)))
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
        if self._facts.is_users:  # JAX keeps these traces, so the game outlasts an edit.
            gains = np.zeros((2, self._actions.d)) if self._facts.has_full_information else None
            _tell.trace(*arguments, self._news(0.0, since), gains)
            _progress.trace(*arguments, since)

    def _read(self, request: Array) -> None:
        self._mask, self._rounds = _unpacked(np.asarray(request), self._actions.d)

    def _items(self) -> list[int]:
        return np.flatnonzero(self._mask).tolist()

    def _news(self, earned: float, since: int) -> np.ndarray:
        """Returns what `_tell` needs: the set, its mean reward, its rounds and its first round."""
        return _packed(self._mask, earned / self._rounds, self._rounds, since)

    def _check_open(self) -> None:
        if self.played >= self._setting.horizon:
            raise ValueError(f"all {self.played:,} rounds of the horizon have been played")
        if not self._actions.constraint.allows(self._mask):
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
        """Writes the whole state to one file. An earlier file stays until the new one is whole."""
        header, arrays = self._contents()
        np.savez(file := io.BytesIO(), *arrays, header=json.dumps(header))
        files.write_whole(Path(path).expanduser(), file.getvalue())

    @classmethod
    def restore(cls, path: str | os.PathLike[str], policy: Policy) -> Self:
        """Carries on from a file that `save` wrote with the same policy.

        Warns:
            UserWarning: If a user's policy cannot be shown to have the same code as it had then.
        """
        try:
            arrays = dict(np.load(io.BytesIO(Path(path).expanduser().read_bytes())))
            header = json.loads(str(arrays.pop("header")))
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise ValueError(f"{path} is not a whole file written by Live.save") from None
        if header["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{path} was written by a newer jaxdg: upgrade to open it")
        live = cls(policy, **header["setting"], seed=header["seed"])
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
        policy = keeping_64_bits(without_digests(self._policy))
        return {"policy": policy, "saved": self._contents(), "plain": self._plain_attributes()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        header, arrays = state["saved"]
        Live.__init__(self, state["policy"], **header["setting"], seed=header["seed"])
        self._adopt("the pickled Live", header, arrays)
        vars(self).update({k: x for k, x in state["plain"].items() if k not in _REBUILT})

    @functools.cached_property
    def _code(self) -> sameness.Record:
        """The record of the code that this plays. After an edit, only its digest is left."""
        if sameness.compare_with_now(self._policy, self._actions).has_changed:
            return sameness.record_of_digests(digests_of(self._policy))
        return sameness.record_of(self._policy, self._actions)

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
            "setting": parameters(self._setting),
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
        names = header["fields"]
        if len(names) != len(arrays) or set(names) != set(fresh):
            changed = ", ".join(sorted(set(names) ^ set(fresh))) or "their number"
            raise ValueError(f"{other}: the state's fields have changed ({changed})")
        stored = dict(zip(names, arrays, strict=True))
        with jax.enable_x64(True):
            leaves = [_like(stored[name], new, f"{other}: {name}") for name, new in fresh.items()]
            self._check_code(source, header)
            self.played, self._request = header["played"], header["request"]
            self._take(self._layout.state.unflatten(leaves))
        self._may_differ = header.get("set") != self._items()

    def _check_code(self, source: Any, header: dict[str, Any]) -> None:
        """Raises if the policy's code has changed since it was saved, and warns if it may have."""
        if "code" in header:
            verdict = sameness.compare(header["code"], self._code)
        else:
            verdict = sameness.Verdict(doubt=header["doubt"])
        if verdict.has_changed:
            raise ValueError(
                f"{source} was saved with policy {header['policy']}, and its code has changed since"
            )
        if verdict.doubt:
            warnings.warn(
                f"cannot show that {self._name} has the code that {source} was saved with, as "
                f"{verdict.doubt}. Make sure that it has not changed.",
                stacklevel=4,
            )


_REBUILT = {"_policy", "_facts", "_actions", "_fixed", "_leaves", "_layout", "_code"}
_REBUILT |= {"_mask", "_rounds", "_may_differ"}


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
    if sameness.compare_with_now(fixed.policy, fixed.actions).has_changed:
        raise ValueError(
            f"the code of {type(fixed.policy).__name__} has changed since this Live started, and "
            "JAX no longer holds the old one: undo the edit to play on"
        )
    return fixed


def _request(game: _Fixed, state: Any, t: Array) -> Array:
    """Returns the set for round t and its number of rounds, packed."""
    mask, rounds = ask_tell.ask(game.policy, game.stream.child(t).key(), state, game.actions.d)
    return _packed(mask, 1 if rounds is None else rounds, arrays=jnp)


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
