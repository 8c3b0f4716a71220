"""The base of the families that a subclass may change by overriding `mean` alone."""

from typing import Any

from jaxdg._src.base.inheritance import built_in_parent, overrides
from jaxdg._src.functions.base import SetFunction


class DefinedByMean(SetFunction):
    """A family whose `value` is its `mean` at a mask, so that it follows a subclass's mean."""

    _users_mean: Any = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass with a `value` of its own reaches, by `super()`, the function of its parent.
        family = built_in_parent(cls)
        if overrides(cls, family, "mean") and not overrides(cls, family, "value"):
            cls._users_mean = cls.mean
