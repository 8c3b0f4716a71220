"""Gives small functions one of two sizes, so that they share compiled code."""

from typing import Any

import numpy as np

from jaxdg._src.base.precision import is_traced
from jaxdg._src.base.users_code import holds_code
from jaxdg._src.functions.base import SetFunction, table_of

TABULATED_UP_TO = 10  # A table of 2**10 values is quicker to read than any family's own formula.
TABULATED_TO_ENUMERATE = 16  # A table for summing over prefixes then takes 512 KB at most.
_PADDED_UP_TO = 32  # Past this size, idle items cost more than the compiling that they save.


def with_shared_size(f: SetFunction) -> SetFunction | None:
    """Returns a small built-in function, or a stack of them, with idle items added, or None."""
    if f.d > _PADDED_UP_TO or holds_code(f):
        return None
    return f.padded(TABULATED_UP_TO if f.d <= TABULATED_UP_TO else _PADDED_UP_TO)


def shared_table_of(f: SetFunction) -> Any:
    """Returns all 2**d values, in NumPy unless traced. Small functions share its compiled code."""
    shared = with_shared_size(f) if f.d <= TABULATED_UP_TO and not is_traced(f) else None
    table = table_of(shared or f)
    return (table if is_traced(table) else np.asarray(table))[: 1 << f.d]
