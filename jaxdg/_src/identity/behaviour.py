"""Tells whether a user's code still computes what it did, from a record that is plain data.

Under the same JAX and jaxdg, the traced program decides, which misses no edit and ignores comments
and names. Otherwise, and for a function small enough to try on every set, its results decide.
"""

import functools
import hashlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdg._src.base import code
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.pytree import Module, fields
from jaxdg._src.functions.base import SetFunction

Behaviour = list[dict[str, Any]]
_SUMS = 8


@functools.cache
def toolchain() -> str:
    """Names all that a trace depends on beside the user's code."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return f"{jax.__version__} {source.hexdigest()[:12]}"


def _users(value: Any) -> list[Module]:
    if isinstance(value, Module):
        parts = tuple(part for _, part in sorted(fields(value).items()))
        return [value] if code.is_users(value) else _users(parts)
    return [x for part in value for x in _users(part)] if type(value) is tuple else []


def behaviour(module: Module, d: int) -> Behaviour:
    """Returns a record for each piece of users' code in a pinned module, used with d items."""
    records = []
    for part in _users(module):
        with jax.enable_x64(True):
            results, draws = jax.device_get(_observe(part, d))
        record = {"toolchain": toolchain(), "program": code.programs(part)[0]}
        is_complete = isinstance(part, SetFunction) and d <= 16
        results = {name: np.concatenate(x).tolist() for name, x in results.items() if x}
        records.append(
            record | {"complete": is_complete, "results": results, "draws": draws.tolist()}
        )
    return records


@functools.partial(jax.jit, static_argnums=1)
def _observe(module: Module, d: int) -> tuple[dict[str, Any], jax.Array]:
    """Returns a size and some weighted sums of each result, and means with their errors of
    draws."""
    found = code.exercise(as_arrays(module), d, True)
    draws = jnp.asarray(found.pop("draws", jnp.zeros((2, 0))), float)

    def condense(leaf: Any) -> jax.Array:
        values = jnp.nan_to_num(jnp.ravel(leaf).astype(float), posinf=1e100, neginf=-1e100)
        weights = code.scattered(_SUMS, values.size) - 0.5
        return jnp.append(jnp.linalg.norm(values), weights @ values)

    results = {name: [*map(condense, jax.tree.leaves(x))] for name, x in found.items()}
    return results, jnp.stack([draws.mean(axis=0), draws.std(axis=0) / len(draws) ** 0.5])


def is_same(stored: Behaviour, asked: Behaviour) -> bool:
    """Tells whether two records are of code that computes the same."""
    return len(stored) == len(asked) and all(map(_agree, stored, asked))


def _agree(a: dict[str, Any], b: dict[str, Any]) -> bool:
    is_comparable = a["toolchain"] == b["toolchain"]
    if is_comparable and a["program"] != b["program"] and not a["complete"]:
        return False
    # Another JAX may round differently, in 32 bits too, and may draw other random numbers.
    tolerance = 1e-10 if is_comparable and a["program"] != b["program"] else 2e-6
    if {k: len(x) for k, x in a["results"].items()} != {k: len(x) for k, x in b["results"].items()}:
        return False
    for name, values in a["results"].items():
        x, y = (np.reshape(v, (-1, _SUMS + 1)) for v in (values, b["results"][name]))
        if (np.abs(x - y) > tolerance * x[:, :1]).any():
            return False
    x, y = np.array(a["draws"]), np.array(b["draws"])
    return x.shape == y.shape and not (np.abs(x[0] - y[0]) > 6 * np.hypot(x[1], y[1]) + 1e-6).any()


def outline(records: Behaviour) -> list[str]:
    """Returns a function's values, rounded so that any JAX gives the same, to seed its cells."""
    return [f"{x:.4e}" for record in records for x in record["results"]["value"][:2]]
