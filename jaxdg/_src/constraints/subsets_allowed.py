"""Checks that a user's constraint allows the empty set, and the subsets of what it allows."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.base.precision import in_x64, is_traced
from jaxdg._src.base.users_code import holds_code
from jaxdg._src.constraints.base import ROUNDING_ADVICE, AllowedSets, Constraint
from jaxdg._src.constraints.random_sets import draw_allowed
from jaxdg._src.functions.base import SetFunction, table_of
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream, counters

_EVERY_SET_UP_TO = 16
# A sampled set takes about d calls of `allows`, each on d items. These keep the sample to about a
# second, and leave none past 16,384 items.
_MOST_CALLS, _MOST_ITEMS_READ = 1 << 19, 1 << 28
_SAMPLES_AT_ONCE, _NUMBERS_AT_ONCE = 256, 1 << 22
_SHOWN_ITEMS = 12  # Of a set, in a message.


class _IsAllowed(SetFunction):
    """Is 1 on the sets that a constraint allows and 0 on the others, to be enumerated as f is."""

    def __init__(self, constraint: Constraint, d: int) -> None:
        self.d, self.allowed = d, AllowedSets(constraint=constraint)

    def value(self, mask: Array) -> Array:
        return self.allowed.allows(mask)


def table_of_allowed(constraint: Constraint, labels: tuple[str, ...]) -> Any:
    """Tells of every set whether it is allowed, as bool[2**d] in the order of `table()`."""
    d = len(labels)
    if is_traced(values := table_of(_IsAllowed(constraint, d))):
        return values > 0
    table = np.asarray(values) > 0
    for item in range(d) if holds_code(constraint) else ():
        without, with_it = table.reshape(-1, 2, 1 << item).swapaxes(0, 1)
        for above, below in np.argwhere(with_it & ~without)[:1]:
            index = (2 * above + 1 << item) + below
            raise _not_closed(constraint, index >> np.arange(d) & 1 == 1, item, labels)
    return table


@in_x64
def check_subsets(constraint: Constraint | None, labels: tuple[str, ...]) -> None:
    """Raises if a constraint, which carries its digests, is seen to break either promise."""
    if constraint is None or not holds_code(constraint) or is_traced(constraint):
        return
    allowed, d = AllowedSets(constraint=constraint), len(labels)
    with jax.ensure_compile_time_eval():
        if not allowed.allows(np.zeros(d, bool)):
            raise ValueError(
                f"{type(constraint).__name__} refuses the empty set, which a constraint must "
                "allow. For sets of exactly k items, allow those of at most k"
            )
        if d <= _EVERY_SET_UP_TO:
            table_of_allowed(constraint, labels)
        elif samples := min(_MOST_CALLS // d, _MOST_ITEMS_READ // d**2):
            masks, is_needed = map(np.asarray, _sample(allowed, d, samples))
            # A set is the same without an item that it lacks, so only rounding can refuse that.
            is_unsure = (is_needed & ~masks).any(axis=1)
            for row, item in np.argwhere(is_needed & ~is_unsure[:, None])[:1]:
                raise _not_closed(constraint, masks[row], int(item), labels)
            for mask in masks[is_unsure][:1]:
                warnings.warn(
                    f"{_allows_in_words(constraint, mask, labels)} in one compiled program, and "
                    f"refuses it in another. {ROUNDING_ADVICE}",
                    stacklevel=5,
                )


@functools.partial(cached_jit, static_argnums=(1, 2))
def _sample(allowed: AllowedSets, d: int, samples: int) -> tuple[Array, Array]:
    """Returns seeded sets of every size, and the items without which an allowed one is refused.

    Half are grown from allowed additions. The others are not, as that could never reach a set whose
    subsets are all refused. Both results are bool[samples, d].
    """

    def one(number: Array) -> tuple[Array, Array]:
        stream, items = Stream.from_seed(0).child(number), counters(d)
        size = jnp.round(d ** stream.uniform(d))  # Its logarithm is uniform.
        grown = draw_allowed(stream, allowed, d, size)
        mask = jnp.where(number % 2, grown, stream.uniform(items) < size / d)
        is_allowed_without = jax.vmap(lambda item: allowed.allows(mask & (items != item)))(items)
        return mask, allowed.allows(mask) & ~is_allowed_without

    at_once = max(1, min(_SAMPLES_AT_ONCE, samples, _NUMBERS_AT_ONCE // d**2))
    return jax.lax.map(one, jnp.arange(samples // at_once * at_once), batch_size=at_once)


def _allows_in_words(constraint: Constraint, mask: Any, labels: Any) -> str:
    """Says, for a message, that a constraint allows a set."""
    names = [labels[k] for k in np.flatnonzero(mask)]
    shown = ", ".join(names[:_SHOWN_ITEMS]) + (", …" if names[_SHOWN_ITEMS:] else "")
    return f"{type(constraint).__name__} allows the set {{{shown}}}"


def _not_closed(constraint: Constraint, mask: Any, item: int, labels: Any) -> ValueError:
    """Returns the error for a set that is allowed, but not without one of its items."""
    return ValueError(
        f"{_allows_in_words(constraint, mask, labels)}, but refuses it without item "
        f"{labels[item]}: a constraint must allow every subset of a set that it allows"
    )
