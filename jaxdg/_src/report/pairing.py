"""Finds the runs of two policies that a paired test can match."""

import warnings

import numpy as np
import pandas as pd

from jaxdg._src.report.runs import RUN_NAME, Runs, has_rounded_roots

_FEWEST_PAIRS = 2  # One pair gives no standard error.


def pairs(a: Runs, b: Runs) -> tuple[np.ndarray, np.ndarray] | None:
    """Returns where each cell has the runs for a paired test, or None if the test does not apply.

    Runs match if their root seed, pairing and number agree. Some matches must come from a paired
    sweep. Any others are independent runs, on which the paired test is valid too.
    """
    if not a["seed_paired"].any():
        return None
    in_a, in_b = _matches(a, b)
    if len(in_a) < _FEWEST_PAIRS or not a["seed_paired"][in_a].any():
        return None
    if len(in_a) < max(a["counts"].sum(), b["counts"].sum()):
        warnings.warn(
            "the paired test leaves out the runs that only one of the two policies has, so its "
            "means may differ from the summary's",
            stacklevel=2,
        )
    if has_rounded_roots(a):
        warnings.warn(
            "the join has rounded the root seeds, which are over 2^53, so runs that are compared "
            "as pairs may come from different root seeds",
            stacklevel=2,
        )
    return in_a, in_b


def _matches(a: Runs, b: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Returns where two cells have the runs that both count, in the same order."""
    keys = [name for name in RUN_NAME if name in a]
    if all(np.array_equal(a[name], b[name]) for name in (*keys, "counts")):
        return (np.flatnonzero(a["counts"]),) * 2

    def named(runs: Runs) -> pd.DataFrame:
        table = pd.DataFrame({name: runs[name] for name in keys})[runs["counts"]]
        return table.assign(copy=table.groupby(keys, dropna=False).cumcount(), place=table.index)

    shared = pd.merge(named(a), named(b), on=[*keys, "copy"], suffixes=("_a", "_b"))
    return shared["place_a"].to_numpy(), shared["place_b"].to_numpy()
