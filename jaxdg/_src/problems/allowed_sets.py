"""Reads the arguments `max_size` and `constraint`, which `Problem` and `Live` share."""

from typing import Any

from jaxdg._src.base import checks
from jaxdg._src.base.pytree import with_own_data
from jaxdg._src.base.users_code import without_digests
from jaxdg._src.constraints.base import ActionSet, AllowedSets, Constraint
from jaxdg._src.constraints.by_name import match_inner_names
from jaxdg._src.constraints.subsets_allowed import check_subsets
from jaxdg._src.identity.tracing import with_code_digest


def checked_sets(max_size: Any, constraint: Any, labels: tuple[str, ...]) -> AllowedSets:
    """Returns the sets of these items that may be played. Any user's code carries its digests."""
    d = len(labels)
    if constraint is not None:
        checks.instance_of("constraint", constraint, Constraint, "jaxdg.Knapsack(costs, budget)")
        constraint = with_own_data(without_digests(constraint))
        match_inner_names(constraint, labels)
    allowed = AllowedSets(checks.max_size(max_size, d), constraint).for_items(labels)
    allowed = with_code_digest(allowed, ActionSet(d))
    check_subsets(allowed.constraint, labels)
    return allowed
