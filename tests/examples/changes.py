"""Changing functions that several folders share."""

import json

import numpy as np
from support import ROOT

import jaxdg as dg

GOLDEN = json.loads((ROOT / "tests/golden/changing.json").read_text())
TABLES = np.array(GOLDEN["tables"])
# The first function wants only item 0, and the second only item 1.
FIRST, SECOND = dg.Table([0.5, 1, 0, 0.5]), dg.Table([0.5, 0, 1, 0.5])


def switch(noise=None, **schedule):
    return dg.Problem(dg.Changing([FIRST, SECOND], **schedule), noise or dg.Gaussian(0.1))


def plays(count, horizon, at_shares=None, at_rounds=None, every=None):
    """Returns the number of each round's function, straight from the definition."""
    if at_shares is not None:
        at_rounds = [round(share * horizon) for share in at_shares]
    if every is not None:
        at_rounds = range(every, horizon, every)
    return np.array([sum(t >= x for x in at_rounds) % count for t in range(horizon)])
