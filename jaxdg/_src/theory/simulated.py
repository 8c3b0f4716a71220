"""A run's regret as the objective of a search, for the cells that have no prediction."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdg._src.cell.cell import Cell
from jaxdg._src.constraints.base import AllowedSets
from jaxdg._src.engines.assumed import warn_of_assumed
from jaxdg._src.engines.choice import choose_engine
from jaxdg._src.engines.leap.laws import why_mean_is_unknown
from jaxdg._src.engines.one_run import Findings, results_of, run
from jaxdg._src.xla.streams import Stream

BROKEN_RUNS = "runs gave NaN, or a p outside [0, 1]: check the function, noise and policy"


def has_prediction(cell: Cell) -> bool:
    """Tells whether a cell has a mean-field run, from its facts and shapes alone."""
    instance, facts = cell.instance, cell.facts
    is_papers = not (instance.changes or instance.constraint or instance.facts.has_random_order)
    is_one_pass = facts.rule is not None and not facts.restarts
    return is_papers and is_one_pass and why_mean_is_unknown(cell) is None


def one_run(stream: Stream, cell: Cell) -> tuple[Array, Array, Findings]:
    """Plays a cell whose horizon is not traced. Returns its regret, its last p and its findings.

    The regret is NaN if the run is broken.
    """
    engine = choose_engine("auto", cell)
    cell = engine.readied(cell)
    outcome = run(stream, cell, jnp.round(jnp.array([cell.horizon], float)), engine)
    results, findings = results_of(cell, outcome)
    regret = jnp.where(findings.is_broken, jnp.nan, results["regret"])
    return regret, results["p"], jax.tree.map(jnp.asarray, findings)


def refuse_forbidden_sets(findings: Findings, constraint: AllowedSets, policy_name: str) -> None:
    """Raises if any of some runs played a set that is not allowed."""
    if np.any(findings.breaks_constraint):
        raise constraint.broken_by(policy_name)


def warn_if_approximate(findings: Findings) -> None:
    """Warns of what any of the runs behind a reported figure had to assume."""
    warn_of_assumed(jax.tree.map(np.any, findings.assumed), "the simulated regret is")
