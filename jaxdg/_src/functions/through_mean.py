"""Lets a subclass of `Modular` or `Coverage` change its values by overriding `mean` alone."""

import warnings
from typing import Any

from jaxdg._src.base.inheritance import defines, is_built_in


def users_mean(f: Any) -> Any:
    """Returns the latest `mean` that a user wrote with no `value` beside it, or None.

    A `mean` that stands beside a `value` describes that value, and so does not define the family's.
    """
    holders: list[Any] = [f, *(cls for cls in type(f).__mro__ if not is_built_in(cls))]
    for k, holder in enumerate(holders):
        if defines(holder, "mean") and not defines(holder, "value"):
            if any(defines(parent, "value") for parent in holders[k + 1 :]):
                warnings.warn(
                    f"{type(f).__name__} overrides mean, which also changes the built-in value "
                    "that its parent class calls. If you did not intend that, define value in the "
                    "same class as mean.",
                    stacklevel=1,
                )
            return f.mean if holder is f else vars(holder)["mean"].__get__(f)
    return None
