"""Brings up to date the objects that release 0.2 pickled. Each class's `__setstate__` calls here.

`problems/noise.py` serves the same pickles, which name that module.
"""

from typing import Any

import jax
import numpy as np

from jaxdg._src.base.inheritance import built_in_parent
from jaxdg._src.base.users_code import without_digests


def renew_problem(problem: Any, state: dict[str, Any]) -> None:
    """Works out an old `Problem`'s c and optimum again, as it has no record to check them by."""
    if "_function_code" in state:
        return
    problem.f, problem.noise = without_digests((problem.f, problem.noise), attribute="_program")
    problem._function_code = ()
    if np.ndim(problem.c) == 0:  # A stack cannot be worked out again.
        c = problem.c if problem.c_source == "given" else None
        optimum = problem.optimum if problem.optimum_source == "given" else None
        built_in_parent(type(problem)).__init__(  # type: ignore[misc]
            problem, problem.f, problem.noise, c, optimum, problem.order
        )


def renewed_sum(state: dict[str, Any]) -> dict[str, Any]:
    """Returns the attributes of a `Sum`, whose factors an old one called its weights."""
    return {"factors" if name == "weights" else name: x for name, x in state.items()}


def renew_rows(f: Any) -> None:
    """Moves the columns of an old `RowFunction`, which `reorder` left in their first order."""
    has_items = isinstance(vars(f).get("_items"), np.ndarray | jax.Array)
    if has_items and f._moved_to is None and f._is_whole and f._can_unpack:
        matrix = np.zeros((len(f._items), f.d + 1), f._stored.dtype)
        np.put_along_axis(matrix, np.asarray(f._items), np.asarray(f._stored), axis=1)
        vars(f)[f._entries] = f._store_whole(matrix[:, : f.d])
