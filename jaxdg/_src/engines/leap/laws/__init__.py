"""The law of each item's blocks in turn, for any function and noise. The means are always exact.

An error of 1/√τ in a mean would move the result. So the means come from a closed form, or from
enumerating the items whose p is fractional. For the paper's example they come from a contour
integral that is right to 1e-10·c.

The second moments only set τ's spread, unless the rule reads them. They are enumerated up to 10
items, or up to 16 for such a rule, and wherever the means are. A family may state them, if the
noise has one variance. Otherwise they are estimated, or measured in `variances.py`.
"""

from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.cell.cell import Cell
from jaxdg._src.cell.instance import Instance
from jaxdg._src.engines.leap.laws.estimated import Multilinear, Paths
from jaxdg._src.engines.leap.laws.exact import Enumerated, Stated
from jaxdg._src.engines.leap.laws.fixed import Indexed, Laws
from jaxdg._src.functions.padding import TABULATED_TO_ENUMERATE


def choose_laws(instance: Instance, random_prefix: bool, reads_variance: bool = False) -> Laws:
    """Returns the cheapest way to the exact mean gains, with the noise counted in."""
    if not random_prefix:
        return Indexed(instance) if instance.facts.f.is_table else Laws(instance)
    if instance.facts.has_stated_moments:
        return Stated(instance)
    if is_enumerated(instance, reads_variance):
        return Enumerated(instance)
    return Paths(instance) if instance.facts.f.mean_gains else Multilinear(instance)


def is_enumerated(instance: Instance, reads_variance: bool) -> bool:
    """Tells whether the laws after a random prefix come from summing over all its outcomes."""
    is_small = reads_variance and instance.f.d <= TABULATED_TO_ENUMERATE
    return not instance.facts.has_stated_moments and (
        is_small or not instance.facts.has_closed_mean
    )


def estimates_variance(cell: Cell) -> bool:
    """Tells whether a cell's rule reads variances that are only estimated after a random prefix."""
    is_exact = cell.instance.facts.has_stated_moments or is_enumerated(cell.instance, True)
    return cell.rule.uses_variance and not (cell.rule.fixed_set or is_exact)


def why_mean_is_unknown(cell: Cell) -> str | None:
    """Says why a cell's mean rewards cannot be had exactly, if so. Nothing stands in for them."""
    facts, d = cell.instance.facts, cell.instance.f.d
    if not facts.noise.moments:
        return "the noise has no moments, or overrides sample without defining them again"
    if cell.rule.fixed_set or d <= MAX_ENUMERATED_ITEMS or facts.has_closed_mean:
        return None
    is_noise = facts.f.exact_means
    reason = "the noise may shift the mean" if is_noise else "f has no formula for its mean"
    return f"{reason}, and d = {d} is past the limit of 24 items for enumeration"
