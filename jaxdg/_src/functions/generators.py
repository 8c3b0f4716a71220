"""Seeded random instances of every family."""

from collections.abc import Callable

import numpy as np

from jaxdg._src.base import checks
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.functions.concave import ConcaveOverModular
from jaxdg._src.functions.coverage import Coverage
from jaxdg._src.functions.cut import Cut
from jaxdg._src.functions.facility import FacilityLocation
from jaxdg._src.functions.log_det import LogDet
from jaxdg._src.functions.modular import Modular
from jaxdg._src.functions.signed_power import SignedPower

Rng = np.random.Generator
_MAX_ITEMS = 4096  # The instances are dense.


def _signed(rng: Rng, d: int) -> np.ndarray:
    """Returns float[d] of either sign, with sizes from 0.2 to 1."""
    return rng.uniform(0.2, 1, d) * rng.choice([-1, 1], d)


def _half_empty(rng: Rng, rows: int, d: int) -> np.ndarray:
    return rng.random((rows, d)) * (rng.random((rows, d)) < 0.5)


def _cut(rng: Rng, d: int) -> SetFunction:
    upper = np.triu(rng.random((d, d)), 1)
    return Cut(upper + upper.T)


def _coverage(rng: Rng, d: int) -> SetFunction:
    covers = np.argsort(rng.random((2 * d, d)), axis=1) < min(3, d)
    return Coverage(covers, rng.random(2 * d), rng.uniform(0, 3, d))


def _log_det(rng: Rng, d: int) -> SetFunction:
    factor = rng.normal(size=(d, d))
    return LogDet(factor @ factor.T / d + 0.5 * np.eye(d))


FAMILIES: dict[str, Callable[[Rng, int], SetFunction]] = {
    "signed-power": lambda rng, d: SignedPower(_signed(rng, d), rng.uniform(0.6, 1)),
    "modular": lambda rng, d: Modular(_signed(rng, d)),
    "cut": _cut,
    "directed-cut": lambda rng, d: Cut(rng.random((d, d)) ** 3, directed=True),
    "coverage": _coverage,
    "facility-location": lambda rng, d: FacilityLocation(
        rng.random((2 * d, d)), rng.uniform(0, 2, d)
    ),
    "log-det": _log_det,
    "concave-over-modular": lambda rng, d: ConcaveOverModular(
        _half_empty(rng, d, d), 0.5, rng.uniform(0, 0.5 * d**0.5, d)
    ),
}


def random_functions(family: str, d: int, count: int, seed: int = 0) -> list[SetFunction]:
    """Draws submodular functions of one family and shape. `stack` makes them a batch for `vmap`.

    A draw is seldom monotone, so greedy has no guarantee on it under a size limit. Coverage,
    facility location and concave-over-modular become monotone without their costs, as in
    `Coverage(f.covers, f.weights)`.

    Args:
        family: "signed-power", "modular", "cut", "directed-cut", "coverage", "facility-location",
            "log-det" or "concave-over-modular". docs/functions.md gives the distributions.
        d: The number of items, at most 4,096.
        count: How many to draw. Function k depends only on the family, d, the seed and k.
        seed: A non-negative integer.

    Example:
        >>> cuts = dg.random_functions("directed-cut", d=6, count=3)
        >>> jax.vmap(lambda f: f.table())(dg.stack(cuts)).shape
        (3, 64)
    """
    draw = FAMILIES[checks.one_of("family", family, FAMILIES)]
    d, seed = checks.count("d", d, 1, _MAX_ITEMS), checks.count("seed", seed, 0)
    indices = range(checks.count("count", count, 1, 10**6))
    return [draw(np.random.default_rng([seed, k]), d) for k in indices]
