"""The names that files and flags may use. This module imports nothing, so `--help` is quick."""

ENGINES = ("auto", "leap", "batch", "step")
POLICY_OPTIONS: dict[str, tuple[str, ...]] = {
    "dg-etc": ("delta", "scale"),
    "settled-dg-etc": ("delta",),
    "anytime-dg-etc": ("delta", "scale"),
    "rgl": (),
    "r-etcg": ("k",),
    "balancer": (),
    "uniform": (),
}
POLICY_NAMES = tuple(POLICY_OPTIONS)
NOISE_NAMES = ("gaussian", "clipped-gaussian", "uniform", "bernoulli")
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
