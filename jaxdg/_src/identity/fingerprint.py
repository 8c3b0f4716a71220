"""Hashes of an object's data. They depend on no private name, and on no process."""

import enum
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdg._src.base.inheritance import is_built_in
from jaxdg._src.base.precision import is_key
from jaxdg._src.base.pytree import Module, fields
from jaxdg._src.base.users_code import DIGEST
from jaxdg._src.identity.contents import FAMILIES, Kind
from jaxdg._src.noises.built_in import Bernoulli, ClippedGaussian, Gaussian, Uniform
from jaxdg._src.noises.cascade import Cascade
from jaxdg._src.policies.anytime import Anytime
from jaxdg._src.policies.baselines import RETCG, RGL, Balancer, UniformRandom
from jaxdg._src.policies.dg_etc import DGETC, SettledDGETC
from jaxdg._src.policies.gradient import GradientBandit
from jaxdg._src.policies.limited import ETCG, MSE3, OGOpaque


def _kind(name: str, *attributes: str) -> Kind:
    return Kind(name, lambda module: [getattr(module, x, None) for x in attributes], attributes)


# A new attribute that changes results must be added here, and only where it is not at its default.
_KINDS = FAMILIES | {
    Gaussian: _kind("gaussian", "sigma"),
    Uniform: _kind("uniform noise", "sigma"),
    ClippedGaussian: _kind("clipped-gaussian", "sigma"),
    Bernoulli: _kind("bernoulli"),
    Cascade: Kind("cascade", lambda _: [], ("_f",)),  # The problem's function is known already.
    DGETC: _kind("dg-etc", "delta", "scale"),
    SettledDGETC: _kind("settled-dg-etc", "delta"),
    RGL: _kind("rgl"),
    RETCG: _kind("r-etcg", "k"),
    Balancer: _kind("balancer"),
    UniformRandom: _kind("uniform"),
    GradientBandit: _kind("gradient", "scale"),
    ETCG: _kind("etcg"),
    MSE3: _kind("mse3", "scale"),
    OGOpaque: _kind("og-opaque"),
    Anytime: _kind("anytime", "first_epoch", "policy"),
}


def fingerprint(*parts: Any) -> str:
    """Returns a hash of modules and data. It covers a user's attributes, and not their code."""
    state = hashlib.sha256()
    for piece in _pieces(parts):
        state.update(len(piece).to_bytes(8, "little"))
        state.update(piece)
    return state.hexdigest()[:32]


def fingerprint_number(*parts: Any) -> int:
    """Returns the same as a number of 62 bits."""
    return int(fingerprint(*parts)[:16], 16) >> 2


def _contents(module: Module) -> list[Any]:
    kind = next((_KINDS[cls] for cls in type(module).__mro__ if cls in _KINDS), _kind("code"))
    own = {} if is_built_in(type(module)) else fields(module)
    extra = {k: v for k, v in own.items() if k not in (*kind.attributes, "name", DIGEST)}
    if flags := {k: v for k, v in vars(module).items() if k in ("fixed_set", "unbiased")}:
        extra |= flags
    try:
        return [kind.name, kind.contents(module), extra]
    except (AttributeError, KeyError):  # A subclass never ran its parent's constructor.
        return [kind.name, extra]


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, Module):
        value = _contents(value)
    if isinstance(value, dict):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, set | frozenset):
        value = sorted(map(fingerprint, value))
    if isinstance(value, str | enum.Enum | None):
        yield str(value).encode(errors="replace")
    elif isinstance(value, tuple | list):
        yield b"(%d" % len(value)
        for part in value:
            yield from _pieces(part)
    elif isinstance(value, int):
        yield b"%d" % value
    elif isinstance(value, float | np.ndarray | np.generic | jax.Array):
        if is_key(value):
            value = jax.random.key_data(value)  # type: ignore[arg-type]
        yield str(np.shape(value)).encode()
        yield np.asarray(value, "<f8").tobytes()
    else:
        yield b"code"  # Known by what it computes: see `tracing`.
