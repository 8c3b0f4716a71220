"""A small graph and values whose items have names."""

import networkx as nx
import numpy as np
import pandas as pd
from support import all_masks

NAMES, VALUES = ["yak", "ant", "fox"], np.array([0.5, 0.125, 0.25])
BY_NAME = pd.Series(VALUES, NAMES).sort_index()
ARCS = {("yak", "ant"): 0.5, ("yak", "fox"): 0.25, ("fox", "ant"): 0.75}


def graph(attribute=None, kind=nx.DiGraph):
    return kind([(*arc, {attribute: x} if attribute else {}) for arc, x in ARCS.items()])


def values_of(f):
    return np.asarray(f(all_masks(f.d)))
