"""All that is particular to format 1, which release 0.1 wrote.

Its stores have no checksums and no ledger, so damage shows only where it is plain. Its
fingerprints, in `Live` files too, hashed attributes by name.
"""

import hashlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdg._src.base.precision import as_arrays, is_key
from jaxdg._src.base.pytree import Module, fields
from jaxdg._src.base.users_code import DIGEST, holds_code
from jaxdg._src.compat.release_0_2 import with_data_moved
from jaxdg._src.functions.base import SetFunction, Sum, table_of
from jaxdg._src.functions.rows import RowFunction
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.identity.fixed_inputs import EVERY_SET_UP_TO, fixed_masks
from jaxdg._src.policies.base import Policy
from jaxdg._src.problems.problem import Problem
from jaxdg._src.store import records
from jaxdg._src.store.chunks import ZSTD, Chunks, Entry, Key, checksum_of_runs
from jaxdg._src.store.layout import OPTIONAL, RUN, Coordinates, Header

_BY_SOURCE = "a store of format 1 recorded only its source text, or some of its values"


def is_root(root: dict[str, Any]) -> bool:
    """Tells whether a root file's contents are of this format."""
    return root["attributes"]["format_version"] == 1 and "checksum" not in root["attributes"]


def completed(record: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """Adds to a record what this format left unsaid, given its arrays' metadata."""
    (seeds,) = arrays["seed"]["shape"]
    for entry in (*record["instance"].values(), *record["policy"].values()):
        entry["format"] = 1
    return record | {"seeds": [0, seeds], "paired": False, "keep": [*OPTIONAL]}


def lost_coordinates(coordinates: Coordinates) -> list[str]:
    """Returns the coordinates that are blank, as Zarr reads a lost file, and cannot be so."""
    lost = []
    for name, (_, values) in coordinates.items():
        may_be_zero = name in ("c", "optimum", "sigma")
        may_be_zero |= name in ("seed", "item") and values.size == 1
        if not may_be_zero and np.all(values == ("" if values.dtype == object else 0)):
            lost.append(name)
    return lost


class UncheckedChunks(Chunks):
    """The runs in a store. The variable `done` stands in for the ledger."""

    def read(self, name: str, key: Key) -> np.ndarray:
        if not (self.path / self.file(name, key)).exists():
            return self.blank(name)  # Zarr leaves out a chunk that holds only the fill value.
        return super().read(name, key)

    def decode(self, data: bytes) -> bytes:
        return ZSTD.decode(data)

    def read_ledger(self) -> list[str]:
        instances, policies, horizons, seeds = (self.sizes[dim] for dim in RUN)
        (height, width), faults = self.shape, []
        for key in np.ndindex(-(-instances // height), policies, horizons, -(-seeds // width)):
            try:
                *_, column = key
                done = self.read("done", key).copy()
                done[:, seeds - column * width :] = False
                self.entries[key] = Entry(done, {})
            except ValueError as error:
                faults.append(str(error))
        return faults

    def faults(self, key: Key) -> list[str]:
        """Returns what is plainly wrong with a chunk, and takes checksums to show later changes."""
        found, (done, sums) = [], self.entries[key]
        for name in self.variables:
            try:
                chunk = self.read(name, key)
            except ValueError as error:
                found.append(str(error))
                continue
            sums[name], values = checksum_of_runs(chunk, done), chunk[done]
            first = values[:, 0] if values.ndim > 1 else values
            if values.dtype != bool and (first < 0 if name == "tau" else np.isnan(first)).any():
                found.append(f"{self.file(name, key)} is missing")
        return found


def renew(
    stored: Header, asked: Header, problems: dict[str, Problem], policies: dict[str, Policy]
) -> dict[str, str]:
    """Replaces this format's fingerprints by today's, where they are of the same things.

    Returns why the users' code in those cells cannot be shown to be the same, as `records.doubts`.
    """
    doubts = {}
    for name, policy in policies.items():
        entry, new = stored.record["policy"].get(name, {}), asked.record["policy"][name]
        if entry.pop("format", None) == 1:
            records.renew_fingerprint(entry, new, "fingerprint", _of_noise_or_policy(policy))
            entry["id"] = new["id"]
            if holds_code(policy):
                doubts[f"policy {name!r}"] = _BY_SOURCE
    for name, problem in problems.items():
        entry, new = stored.record["instance"].get(name, {}), asked.record["instance"][name]
        if entry.pop("format", None) == 1:
            f, noise = problem.f, problem.noise
            records.renew_fingerprint(entry, new, "fingerprint", _of_function(f))
            records.renew_fingerprint(entry, new, "noise_fingerprint", _of_noise_or_policy(noise))
            entry["id"] = new["id"]
            if holds_code(noise) or (holds_code(f) and f.d > EVERY_SET_UP_TO):
                doubts[f"instance {name!r}"] = _BY_SOURCE
    return doubts


def renewed_live(header: dict[str, Any], policy: Policy, fields: list[str]) -> dict[str, Any]:
    """Returns a `Live` file's header in today's form. Its state is known by the fields' order."""
    return header | {
        "fingerprint": fingerprint(policy) if header["fingerprint"] == digest(policy) else "",
        "fields": fields,
        "request": {"since": header["played"], "earned": 0.0},
        "doubt": "a file of format 1 does not record the code" if holds_code(policy) else "",
    }


def digest(*parts: Any) -> str:
    """Returns format 1's hash of modules, arrays, numbers and strings."""
    state = hashlib.sha256()
    for piece in _pieces(parts):
        state.update(len(piece).to_bytes(8, "little") + piece)
    return state.hexdigest()[:32]


def _of_function(f: SetFunction) -> str:
    """Returns a function's fingerprint in format 1."""

    def convert(x: Any) -> Any:
        if isinstance(x, SetFunction):
            parts = {k: v for k, v in fields(x).items() if isinstance(v, SetFunction | tuple)}
            converted = x._replace(**{k: convert(v) for k, v in parts.items()})
            return _with_old_attributes(converted)
        return tuple(map(convert, x)) if type(x) is tuple else x

    old = jax.tree.map(np.asarray, convert(with_data_moved(f, "0.1")))
    if not holds_code(f):
        shapes = digest(jax.tree.map(lambda leaf: str(leaf.shape), old)).encode()
        row = b"".join(np.asarray(leaf, "<f8").tobytes() for leaf in jax.tree.leaves(old))
        return hashlib.sha256(shapes + row).hexdigest()[:32]
    if f.d <= EVERY_SET_UP_TO:
        values = table_of(f)
    else:
        values = jax.lax.map(as_arrays(f), fixed_masks(256, f.d), batch_size=16)
    mantissas, exponents = np.frexp(np.asarray(values))
    return digest(jax.tree.leaves(old), mantissas.round(9), exponents)


def _of_noise_or_policy(module: Module) -> str:
    """Returns a noise's or a policy's fingerprint in format 1."""
    return digest(module, _sources(module))


def _pieces(value: Any) -> Iterator[bytes]:
    """Yields the bytes that format 1 hashed for a value."""
    if isinstance(value, Module):
        value = [type(value).__name__, {k: v for k, v in fields(value).items() if k != DIGEST}]
    if isinstance(value, dict):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, str):
        yield value.encode(errors="replace")
    elif isinstance(value, tuple | list):
        yield b"(%d" % len(value)
        for part in value:
            yield from _pieces(part)
    elif isinstance(value, float | np.ndarray | np.generic | jax.Array):
        if is_key(value):
            value = jax.random.key_data(value)  # type: ignore[arg-type]
        yield str(np.shape(value)).encode() + np.asarray(value, "<f8").tobytes()
    else:
        yield re.sub(r" at 0x\w+", "", repr(value)).encode(errors="replace")


def _sources(module: Module) -> list[str]:
    """Returns the code of the methods that a user wrote, in this module and those inside it."""
    found = []
    for cls in type(module).__mro__:
        if not cls.__module__.startswith(("jaxdg._src", "builtins")):
            for name, member in vars(cls).items():
                if inspect.isfunction(member):
                    found.append(_source(member))
                elif isinstance(member, bool | int | float | str) and not name.startswith("__"):
                    found.append(f"{name}={member!r}")
    for value in vars(module).values():
        for part in value if isinstance(value, tuple) else (value,):
            found += _sources(part) if isinstance(part, Module) else []
    return found


def _source(function: Any) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return digest(function.__code__.co_code, function.__code__.co_consts)


def _with_old_attributes(f: SetFunction) -> Module:
    """Returns a function with the attributes that format 1 hashed. It is fit for nothing else."""
    if isinstance(f, Sum):
        old: Any = object.__new__(Sum)
        vars(old).update(d=f.d, parts=f.parts, weights=f.factors)
        return old
    if not isinstance(f, RowFunction):
        return f
    if f._rows is None:
        kept = slice(f.d) if f._moved_to is None else f._moved_to  # 0.1 never moved a column.
        old = f._replace(_items=f._items[:, kept], **{f._entries: f._stored[:, kept]})
        vars(old).pop("_moved_to", None)
        return old
    rows, entries = np.asarray(f._rows), np.asarray(f._stored)
    items, padded = np.full(f._ragged, f.d, np.int32), np.zeros(f._ragged, entries.dtype)
    places = rows, np.arange(len(rows)) - np.searchsorted(rows, rows)
    items[places], padded[places] = f._items, entries
    old = object.__new__(type(f))
    vars(old).update(fields(f), _items=items, **{f._entries: padded})
    del vars(old)["_rows"], vars(old)["_ragged"]
    return old
