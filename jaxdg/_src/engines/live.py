"""Drives a policy against a real system, from plain Python."""

import functools
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base import checks, code, files
from jaxdg._src.base.limits import MAX_ITEMS
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.pytree import parameters
from jaxdg._src.base.streams import Stream
from jaxdg._src.identity import behaviour, format_1
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.policies import calls
from jaxdg._src.policies.base import Policy, Progress, Setting

FORMAT_VERSION = 2
_START = 1 << 60  # The counter of the key that `init` gets.


class Live:
    """Plays a policy one round at a time on rewards that you supply. It needs no JAX settings.

    Args:
        policy: Any bandit policy. If it asks for a `Repeat`, `ask` returns that set so many times.
        d: The number of items.
        horizon: The number of rounds T.
        c: The bound on the mean rewards, which lie in [0, c].
        sigma: The noise's sub-Gaussian parameter.
        seed: Seeds the policy's own randomness.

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
        self, policy: Policy, d: int, horizon: int, c: float, sigma: float, seed: int = 0
    ) -> None:
        checks.instance_of("policy", policy, Policy, "jaxdg.DGETC()")
        if calls.has_full_information(policy):
            raise ValueError(f"{policy.name} needs full information, which Live cannot give it")
        d = checks.count("d", d, 1, MAX_ITEMS)
        bounds = checks.real("c", c, 0), checks.real("sigma", sigma, 0)
        self._setting = Setting(d, checks.horizon(horizon), *bounds)
        self._seed, self.played, self._name = checks.seed(seed), 0, policy.name
        self._policy = code.pinned(policy, d)
        self._request = {"since": 0, "earned": 0.0}  # The round at which the set was asked for.
        with jax.enable_x64(True):
            key = Stream.from_seed(self._seed).child(_START).key()
            self._take(calls.init(as_arrays(self._policy), as_arrays(self._setting), key))

    @functools.cached_property
    def _behaviour(self) -> behaviour.Behaviour:
        return behaviour.behaviour(self._policy, self._setting.d)

    def _take(self, state: Any) -> None:
        """Adopts a state, and works out its request. Leaves stay flat, which is quicker to call."""
        self._fixed, tree = jax.tree.flatten(
            as_arrays((self._policy, Stream.from_seed(self._seed)))
        )
        self._leaves, layout = jax.tree.flatten(state)
        self._form: Any = (tree, layout, self._setting.d)
        self._read(_ask(self._form, self._fixed, self._leaves, self._request["since"]))

    def _read(self, request: Array) -> None:
        found = np.asarray(request)
        self._mask, self._rounds = found[:-1] > 0, found[-1]

    def _check_open(self) -> None:
        if self.played >= self._setting.horizon:
            raise ValueError(f"all {self.played:,} rounds of the horizon have been played")

    def ask(self) -> np.ndarray:
        """Returns the set to play, as bool[d]. It stays the same until `tell`."""
        self._check_open()
        return self._mask.copy()

    def tell(self, reward: float) -> None:
        """Records the reward of the set that `ask` returns."""
        self._check_open()
        if type(reward) is not float or reward - reward != 0:
            reward = checks.real("reward", reward)
        since, earned = self._request["since"], self._request["earned"] + reward
        played = self.played + 1
        if played - since >= self._rounds:
            news = np.concatenate([self._mask, [earned / self._rounds, self._rounds, played]])
            with jax.enable_x64(True):
                self._leaves, request = _tell(self._form, self._fixed, self._leaves, news)
            self._read(request)
            since, earned = played, 0.0
        self._request, self.played = {"since": since, "earned": earned}, played

    @property
    def progress(self) -> Progress:
        """`tau`, `p`, `stopped_early` and `committed` so far, as in `Run`."""
        with jax.enable_x64(True):
            found = _progress(self._form, self._fixed, self._leaves, self._request["since"])
        return jax.device_get(found)

    def _named(self) -> dict[str, Array]:
        state = self._form[1].unflatten(self._leaves)
        return {f"state{jax.tree_util.keystr(k)}": x for k, x in jax.tree.leaves_with_path(state)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the whole state to one file. An earlier file stays until the new one is whole."""
        header: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "played": self.played,
            "request": self._request,
            "seed": self._seed,
            "policy": self._name,
            "fingerprint": fingerprint(self._policy),
            "code": self._behaviour,
            "setting": parameters(self._setting),
            "fields": list(named := self._named()),
        }
        leaves = (jax.random.key_data(x) if _is_key(x) else x for x in named.values())
        np.savez(file := io.BytesIO(), *leaves, header=json.dumps(header))
        files.write_whole(Path(path).expanduser(), file.getvalue())

    @classmethod
    def restore(cls, path: str | os.PathLike[str], policy: Policy) -> Self:
        """Carries on from a file that `save` wrote with the same policy."""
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

    def _adopt(self, path: Any, header: dict[str, Any], arrays: list[np.ndarray]) -> None:
        fresh, is_old = self._named(), header["format_version"] == 1
        other = f"{path} was saved with policy {header['policy']}, not {self._name}"
        if header["fingerprint"] != (format_1.digest if is_old else fingerprint)(self._policy):
            raise ValueError(other)
        names = list(fresh) if is_old else header["fields"]  # Format 1 has only their order.
        if len(names) != len(arrays) or set(names) != set(fresh):
            changed = ", ".join(sorted(set(names) ^ set(fresh))) or "their number"
            raise ValueError(f"{other}: the state's fields have changed ({changed})")
        stored = dict(zip(names, arrays, strict=True))
        with jax.enable_x64(True):
            leaves = [_like(stored[name], new, f"{other}: {name}") for name, new in fresh.items()]
            if not is_old and not behaviour.is_same(header["code"], self._behaviour):
                raise ValueError(f"{other} as it is now: its code has changed")
            self.played = header["played"]
            self._request = header.get("request", {"since": self.played, "earned": 0.0})
            self._take(self._form[1].unflatten(leaves))


def _is_key(leaf: Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _like(stored: np.ndarray, fresh: Array, what: str) -> Array:
    leaf = jnp.asarray(stored)
    if _is_key(fresh):
        leaf = jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(fresh))
    if leaf.shape != fresh.shape:
        raise ValueError(f"{what} has shape {leaf.shape} there, but {fresh.shape} here")
    return leaf


def _request(policy: Policy, stream: Stream, state: Any, t: Array, d: int) -> Array:
    """Returns the set and its number of rounds as one array, which is quicker to fetch."""
    mask, rounds = calls.ask(policy, stream.child(t).key(), state, d)
    return jnp.append(mask.astype(float), 1 if rounds is None else rounds)


@functools.partial(jax.jit, static_argnums=0)
def _ask(form: Any, fixed: list[Array], leaves: list[Array], t: Array) -> Array:
    policy, stream = form[0].unflatten(fixed)
    return _request(policy, stream, form[1].unflatten(leaves), t, form[2])


@functools.partial(jax.jit, static_argnums=0)
def _tell(form: Any, fixed: list[Array], leaves: list[Array], news: Array) -> tuple[Any, Array]:
    policy, stream = form[0].unflatten(fixed)
    state = calls.tell(policy, form[1].unflatten(leaves), news[:-3] > 0, news[-3], news[-2])
    return jax.tree.leaves(state), _request(policy, stream, state, news[-1], form[2])


@functools.partial(jax.jit, static_argnums=0)
def _progress(form: Any, fixed: list[Array], leaves: list[Array], t: Array) -> Progress:
    policy, stream = form[0].unflatten(fixed)
    return calls.progress(policy, stream.child(t).key(), form[1].unflatten(leaves), form[2])
