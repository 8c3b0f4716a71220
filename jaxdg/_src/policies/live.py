"""Drives a policy against a real system, from plain Python."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.identity import digest
from jaxdg._src.base.limits import MAX_ITEMS
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.streams import Stream
from jaxdg._src.policies.base import Policy, Progress, Setting

FORMAT_VERSION = 1


class Live:
    """Plays a policy one round at a time on rewards that you supply. It needs no JAX settings.

    Args:
        policy: Any policy.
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
        self._policy, self.played = policy, 0
        self._setting = Setting(
            checks.count("d", d, 1, MAX_ITEMS),
            checks.horizon(horizon),
            checks.real("c", c, 0),
            checks.real("sigma", sigma, 0),
        )
        self._seed = checks.seed(seed)
        with jax.enable_x64(True):
            self._state = as_arrays(policy.init(as_arrays(self._setting)))

    def _call(self, fn: Any, *args: Any) -> Any:
        with jax.enable_x64(True):
            return fn(self._policy, self._state, Stream.from_seed(self._seed), self.played, *args)

    def _check_open(self) -> None:
        if self.played >= self._setting.horizon:
            raise ValueError(f"all {self.played:,} rounds of the horizon have been played")

    def ask(self) -> np.ndarray:
        """Returns the set to play, as bool[d]. It stays the same until `tell`."""
        self._check_open()
        return np.array(self._call(_ask))

    def tell(self, reward: float) -> None:
        """Records the reward of the set that `ask` returns."""
        self._check_open()
        self._state = self._call(_tell, checks.real("reward", reward))
        self.played += 1

    @property
    def progress(self) -> Progress:
        """`tau`, `p`, `stopped_early` and `committed` so far, as in `Run`."""
        return jax.device_get(self._call(_progress, self._setting))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the whole state to one file. An earlier file stays until the new one is whole."""
        header: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "played": self.played,
            "seed": self._seed,
        }
        header |= {"policy": self._policy.name, "fingerprint": digest(self._policy)}
        header |= {"setting": self._setting._parameters()}
        partial = Path(f"{path}.partial")
        with partial.open("wb") as file:
            np.savez(file, *jax.tree.leaves(self._state), header=json.dumps(header))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)

    @classmethod
    def restore(cls, path: str | os.PathLike[str], policy: Policy) -> Self:
        """Carries on from a file that `save` wrote with the same policy."""
        try:
            arrays = dict(np.load(io.BytesIO(Path(path).read_bytes())))
            header = json.loads(str(arrays.pop("header")))
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise ValueError(f"{path} is not a whole file written by Live.save") from None
        if header["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{path} was written by a newer jaxdg: upgrade to open it")
        live = cls(policy, **header["setting"], seed=header["seed"])
        if header["fingerprint"] != digest(policy):
            raise ValueError(f"{path} was saved with policy {header['policy']}, not {policy.name}")
        leaves = [arrays[f"arr_{k}"] for k in range(len(arrays))]
        live._state = jax.tree.unflatten(jax.tree.structure(live._state), leaves)
        live.played = header["played"]
        return live


@jax.jit
def _ask(policy: Policy, state: Any, stream: Stream, t: Array) -> Array:
    return policy.ask(stream.child(t).key(), state)


@jax.jit
def _tell(policy: Policy, state: Any, stream: Stream, t: Array, reward: Array) -> Any:
    return policy.tell(state, _ask(policy, state, stream, t), reward)


@jax.jit
def _progress(policy: Policy, state: Any, stream: Stream, t: Array, setting: Setting) -> Progress:
    return policy._progress(state, setting.d, stream.child(t).key())
