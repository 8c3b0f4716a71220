"""Which laws a problem gets."""

from jaxdg._src.assumptions.account import has_stated_moments, is_enumerated
from jaxdg._src.engines.leap.laws.estimated import Multilinear, Paths
from jaxdg._src.engines.leap.laws.exact import Enumerated, Stated
from jaxdg._src.engines.leap.laws.fixed import Indexed, Laws
from jaxdg._src.functions.table import Table
from jaxdg._src.problems.problem import Problem


def choose_laws(problem: Problem, random_prefix: bool, reads_variance: bool = False) -> Laws:
    """Returns the cheapest way to the exact mean gains, with the noise counted in."""
    if not random_prefix:
        return Indexed(problem) if type(problem.f) is Table else Laws(problem)
    if has_stated_moments(problem):
        return Stated(problem)
    if is_enumerated(problem, reads_variance):
        return Enumerated(problem)
    return Paths(problem) if problem.f.has_shortcut.mean_gains else Multilinear(problem)
