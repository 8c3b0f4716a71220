"""Holds the working tree's speed against release 0.3, taken from this repository's history.

`AGAINST=COMMIT` takes another commit.
"""

import os

import numpy as np
from harness import ROOT, resident, source_at

RELEASE = os.environ.get("AGAINST", "bb14e3d")
TURNS, WARM_TURNS = 3, 15


def against_the_release(what, measure, unit="s"):
    with source_at(RELEASE) as source:
        turns = [(measure(source), measure(str(ROOT))) for _ in range(TURNS)]
    old, new = map(max if unit.endswith("/s") else min, zip(*turns, strict=True))
    figures = f"{new:,.1f} {unit}, against {old:,.1f}"
    print(f"  {what}: {figures}: a ratio of {new / old:.2f}", flush=True)


def warm_against_the_release(what, setup, job, turns=WARM_TURNS):
    """Both versions stay loaded and alternate, as a machine's speed drifts within a minute."""
    with (
        source_at(RELEASE) as source,
        resident(setup, job, source) as time_old,
        resident(setup, job, str(ROOT)) as time_new,
    ):
        ratios = [time_old() / time_new() for _ in range(turns)]
    low, median, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    print(f"  {what}: {median:.2f} times as fast; quartiles {low:.2f} and {high:.2f}", flush=True)
