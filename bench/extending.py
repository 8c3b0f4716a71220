"""Other families, noises and rules against the built-in ones: `python bench/extending.py`.

The user's cut and the empirical-Bernstein rule are the very classes in the manual.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from harness import ROOT, main, race, result, seconds, sparse_graph
from speed import example, sweep
from users_rules import Banked, Margin, Stop

import jaxdg as dg


def from_the_manual(*classes):
    """Runs the blocks that define these classes, and returns the last class."""
    names = {"dg": dg, "jax": jax, "jnp": jnp, "np": np, "__name__": __name__}
    pages = "".join((ROOT / f"docs/{x}.md").read_text() for x in ("extending", "fast-paths"))
    blocks = re.findall(r"```python\n(.*?)```", pages, re.DOTALL)
    for name in classes:
        exec(next(block for block in blocks if f"class {name}(" in block), names)
    return names[name]


def sparse_problems(d):
    """Each has about 6d stored entries, and costs that make most items fractional."""
    rng, cut = np.random.default_rng(0), dg.Cut(sparse_graph(d))
    places = np.repeat(np.arange(2 * d), 3), rng.integers(d, size=6 * d)
    matrix = scipy.sparse.csr_array((rng.random(6 * d), places), shape=(2 * d, d))
    return {
        "cut": dg.Problem(cut),
        "coverage": dg.Problem(dg.Coverage(matrix > 0, 1.0, 2.0)),
        "facility location": dg.Problem(dg.FacilityLocation(matrix, 1.0)),
        "cut + modular": dg.Problem(cut + dg.Modular(rng.normal(size=d))),
        "cut, Bernoulli": dg.Problem(cut, dg.Bernoulli()),
    }


def families():
    """sparse families at d = 300 and 3,000, at T = 1e15"""
    small, large = sparse_problems(300), sparse_problems(3000)
    jobs = {f"{name}, 300": sweep(x, 1e15, 1024) for name, x in small.items()}
    times = race(jobs | {f"{name}, 3,000": sweep(x, 1e15, 128) for name, x in large.items()}, 2)
    for name, near, far in zip(small, *times.reshape(2, -1), strict=True):
        print(
            f"  => {name}: {near / times[0]:.2f} times the cut; at ten times the items, "
            f"{far / near:.1f} times"
        )


def dense():
    """facility location, 100 sites × 1,000 customers, 1,024 seeds at T = 1e12, with compiling"""
    rng = np.random.default_rng(0)
    f = dg.FacilityLocation(rng.random((1000, 100)), rng.uniform(0, 4, 100))
    result("seconds", seconds(lambda: dg.sweep(dg.Problem(f), "dg-etc", 1e12, 1024)))


def cut():
    """the manual's cut against Cut, at d = 100 and T = 1e12"""
    graph = sparse_graph(100)
    cuts = {"Cut": dg.Cut(graph), "MyCut": from_the_manual("MyCut")(graph.toarray())}
    cuts["MyExactCut"] = from_the_manual("MyCut", "MyExactCut")(graph.toarray())
    times = race({name: sweep(dg.Problem(f), 1e12, 4096) for name, f in cuts.items()}, 3)
    result("cost of MyCut / Cut", times[1] / times[0])
    result("cost of MyExactCut / Cut", times[2] / times[0])


def rules():
    """users' rules against DG-ETC, on the eight-item example at T = 1e12"""
    policies = {"DG-ETC": dg.DGETC(), "its rule as a margin": Margin(), "as a stop": Stop()}
    policies |= {
        "with the item and memory": Banked(),
        "with variances": from_the_manual("Bernstein")(),
    }
    times = race({name: sweep(example(), 1e12, 1 << 17, policy=x) for name, x in policies.items()})
    for name, time in zip([*policies][1:], times[1:], strict=True):
        result(f"cost, {name}", time / times[0])


if __name__ == "__main__":
    main(__doc__, families, dense, cut, rules)
