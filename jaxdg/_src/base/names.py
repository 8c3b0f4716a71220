"""The names that files and flags may use. This module imports nothing, so `--help` is quick."""

ENGINES = ("auto", "leap", "batch", "step")
POLICY_NAMES = ("dg-etc", "anytime-dg-etc", "rgl", "uniform")
NOISE_NAMES = ("gaussian", "clipped-gaussian", "uniform", "bernoulli")
FORMATS = {
    "gset": "Gset/rudy graph",
    "dimacs": "DIMACS graph",
    "matrix-market": "Matrix Market graph",
    "edges": "edge list",
    "or-library": "OR-Library facility location",
    "table": "value table",
}
