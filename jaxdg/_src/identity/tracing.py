"""Knows a user's code by what it computes.

JAX finds compiled code by a function's or a class's identity, and freezes the globals and closures
that it read when it was traced. So before any use the code is traced afresh, and the digest of that
program becomes part of the pytree's structure.
"""

import contextlib
import functools
import hashlib
import numbers
import random
import uuid
import warnings
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxdg._src.base import checks
from jaxdg._src.base.pytree import Module
from jaxdg._src.base.users_code import DIGEST, map_users_parts, without_digests
from jaxdg._src.constraints.base import ActionSet
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.identity.hook_calls import Trace, programs_of, traced
from jaxdg._src.identity.purity import Watcher
from jaxdg._src.identity.unused import warn_of_unused_methods
from jaxdg._src.xla.digest import ProgramHasher, derivative_of, hash_of

T = TypeVar("T")


class CodeDigest(NamedTuple):
    """What one piece of a user's code was seen to compute."""

    program: str
    toolchain: str  # Another JAX or jaxdg may trace the same code to another program.
    is_opaque: bool  # It has a callback or an unknown operation, so `program` proves nothing.
    # Compiled code also holds what changes no result: users' own derivatives, and `jax.debug`.
    beyond_results: str = ""


def with_code_digest(
    value: T,
    actions: ActionSet | None = None,
    known: dict[Any, Any] | None = None,
    *,
    strict: bool = False,
) -> T:
    """Returns a function, noise or policy that shares compiled code only with its equals.

    Args:
        value: The function, noise or policy. If it holds no user's code, it is returned as it is.
        actions: The sets that may be played, for a noise or a policy.
        known: An empty dict to pass along while no code can change, as within one sweep. Objects
            that differ only in their data are then traced once.
        strict: Whether code that changes Python's state is refused. Otherwise it gets a warning.

    Raises:
        ValueError: If the code computes something else each time that it is called.
    """
    digests = {} if known is None else known

    def add_digest(part: Module) -> Module:
        leaves, layout = jax.tree.flatten((part := without_digests(part), actions))
        shapes = tuple((np.shape(x), getattr(x, "dtype", type(x))) for x in leaves)
        form = layout, shapes
        if form not in digests:
            digests[form] = _checked_digest(part, actions, strict)
        return part._replace(**{DIGEST: digests[form]})

    return map_users_parts(add_digest, value)


def digest_now(part: Module, actions: ActionSet | None) -> CodeDigest:
    """Traces one piece of a user's code, as this process has it now."""
    return _digest_with(ProgramHasher(), part, actions)


def _digest_with(
    hasher: ProgramHasher, part: Module, actions: ActionSet | None, trace: Trace = traced
) -> CodeDigest:
    # With a structure that JAX has never met, the object's own jitted methods are traced again too.
    programs = programs_of(part._replace(**{DIGEST: object()}), actions, trace)
    program = hash_of(*map(hasher.digest, programs))
    return CodeDigest(program, toolchain(), hasher.met_opaque)


def _beyond_results(hasher: ProgramHasher) -> str:
    """Hashes the own derivatives that a hasher met. If it met opaque code, the hash is new."""
    if not (hasher.met_opaque or hasher.met_debugging):
        of_slopes = ProgramHasher()
        with contextlib.suppress(Exception):  # A derivative need not trace unless it is used.
            hashes = [of_slopes.digest(derivative_of(x)) for x in hasher.own_derivatives]
            if not (of_slopes.met_opaque or of_slopes.met_debugging):
                return hash_of(*hashes)
    return uuid.uuid4().hex


@functools.cache
def toolchain() -> str:
    """Names all that a trace depends on beside the user's code."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return f"{jax.__version__} {source.hexdigest()[:12]}"


def _checked_digest(part: Module, actions: ActionSet | None, strict: bool) -> CodeDigest:
    """Traces a user's code twice, to refuse or warn of impure code, and returns its digest."""
    if isinstance(part, SetFunction):
        if not isinstance(part.d, numbers.Integral):
            raise TypeError(f"{type(part).__name__}.d must be a Python int, not {part.d!r}")
        checks.items(part.d)
    before = _generator_positions()
    digest = _digest_with(hasher := ProgramHasher(), part, actions)
    watcher = Watcher(part)  # It watches the second trace, by when any memo outside is filled.
    again = _digest_with(ProgramHasher(), part, actions, watcher.trace)
    if digest != again or before != _generator_positions():
        raise ValueError(
            f"{type(part).__name__} is not pure: it gives another result each time, as code that "
            "uses NumPy's or Python's random generator does. JAX would freeze one draw. Keep a "
            "function free of randomness and put that in a jaxdg.Noise; in a noise or a policy, "
            "draw with jax.random from the key that is passed in."
        )
    if watcher.changed:
        message = (
            f"{type(part).__name__} is not pure: a call changes {', '.join(watcher.changed)}. JAX "
            "runs the Python once and repeats what it traced, so the runs will not see that "
            "change. Keep what changes in a policy's state or a rule's memory, and draw with "
            "jax.random from the key that is passed in."
        )
        if strict:
            raise ValueError(message)
        warnings.warn(message, stacklevel=1)
    warn_of_unused_methods(part, actions)
    return digest._replace(beyond_results=_beyond_results(hasher))


def _generator_positions() -> tuple[Any, ...]:
    """Returns how far NumPy's and Python's global generators have come."""
    numpy_state: Any = np.random.get_state(legacy=False)
    _, (*_, python_position), _ = random.getstate()
    return repr(numpy_state["state"].get("pos")), numpy_state["has_gauss"], python_position
