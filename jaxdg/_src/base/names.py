"""The names that files and flags may use. This module imports no library, so `--help` is quick."""

import math

ENGINES = ("auto", "leap", "batch", "step")
FIGURE_KINDS = ("png", "pdf", "svg")
WEIGHTED_CASCADE = "weighted-cascade"  # As a chance: 1 over the in-degree of the arc's head.
GREEDY_RATIO = ("1-1/e", 1 - 1 / math.e)  # As files and flags write it, and its value.
FORMATS = {
    "gset": "Gset/rudy graph",
    "dimacs": "DIMACS graph",
    "matrix-market": "Matrix Market graph",
    "edges": "edge list",
    "metis": "METIS graph",
    "adjacency": "adjacency matrix",
    "gml": "GML graph",
    "graphml": "GraphML graph",
    "pajek": "Pajek graph",
    "or-library": "OR-Library facility location",
    "table": "value table",
}
