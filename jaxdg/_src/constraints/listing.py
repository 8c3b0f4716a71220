"""Lists the allowed sets, where they are few."""

import itertools
import math

import jax
import numpy as np
from jax import Array

from jaxdg._src.base.precision import is_traced
from jaxdg._src.constraints.base import AllowedSets
from jaxdg._src.xla.jit import cached_jit

_MOST_SETS = 1 << 21  # Their list is held whole.
_MOST_NUMBERS = 5e9  # That finding their additions may touch, which takes some seconds.
_NUMBERS_AT_ONCE = 1 << 21


def sets_to_extend(allowed: AllowedSets, d: int, k: int, most: float) -> np.ndarray | None:
    """Lists sets of under k items, so that each allowed set of up to k is one of them plus an item.

    Returns:
        Their items, int[sets, width], with d to fill the rows up. It is None if there are more than
        `most`, or if they would take too long to list.
    """
    most = min(most, _MOST_SETS)
    if most < 1 or is_traced(allowed):
        return None
    with jax.ensure_compile_time_eval():
        by_size = _grown(allowed, d, k, most) if allowed else _all_smaller(d, k, most)
    if by_size is None:
        return None
    width = len(by_size)
    filled = (np.pad(x, ((0, 0), (0, width - x.shape[1])), constant_values=d) for x in by_size)
    return np.concatenate(list(filled))


def _all_smaller(d: int, k: int, most: float) -> list[np.ndarray] | None:
    """Returns all the sets of each size under k, as int[sets, size], or None if too many."""
    counts = itertools.accumulate(math.comb(d, size) for size in range(k))
    if any(count > most for count in counts):
        return None
    by_size = []
    for size in range(k):
        items = itertools.chain.from_iterable(itertools.combinations(range(d), size))
        by_size.append(np.fromiter(items, np.int32).reshape(math.comb(d, size), size))
    return by_size


def _grown(allowed: AllowedSets, d: int, k: int, most: float) -> list[np.ndarray] | None:
    """Returns the allowed sets of each size under k that can take a later item than their last.

    Each is int[sets, size]. The empty set is always there. It returns None if they are too many.
    """
    numbers_a_set = d if allowed.has_quick_additions else d * d
    at_once = max(1, _NUMBERS_AT_ONCE // numbers_a_set)
    most_seen = min(_MOST_SETS, _MOST_NUMBERS / numbers_a_set)
    sets, seen, kept = np.zeros((1, 0), np.int32), 1, 0
    by_size: list[np.ndarray] = []
    while len(sets):
        size, parents, larger = len(by_size), [], [np.zeros((0, len(by_size) + 1), np.int32)]
        for some in np.split(sets, range(at_once, len(sets), at_once)):
            can_add = _later_additions(allowed, some, d, at_once)
            parents.append(some[can_add.any(axis=1) | (size == 0)])
            if size + 1 < k:
                rows, items = np.nonzero(can_add)
                larger.append(np.column_stack([some[rows], items.astype(np.int32)]))
                seen += len(rows)
            kept += len(parents[-1])
            if kept > most or seen > most_seen:
                return None
        by_size.append(np.concatenate(parents))
        sets = np.concatenate(larger)
    return by_size


def _later_additions(allowed: AllowedSets, sets: np.ndarray, d: int, at_once: int) -> np.ndarray:
    """Tells which items after its last each of some sets, int[n, size], can take, as bool[n, d]."""
    masks = np.zeros((at_once, d), bool)  # One shape, and so one program, serves every call.
    np.put_along_axis(masks[: len(sets)], sets, True, axis=1)
    is_later = np.arange(d)[None] > sets.max(axis=1, initial=-1)[:, None]
    return np.asarray(_additions(allowed, masks))[: len(sets)] & is_later


@cached_jit
def _additions(allowed: AllowedSets, masks: Array) -> Array:
    return jax.vmap(allowed.additions)(masks)
