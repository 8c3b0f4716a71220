"""Which methods a user's class has replaced, and which inherited ones that leaves out of date."""

from collections.abc import Iterable
from typing import Any


def is_built_in(cls: type) -> bool:
    """Tells whether jaxdg wrote a class."""
    return cls.__module__.startswith("jaxdg._src")


def built_in_parent(cls: type) -> type:
    """Returns the nearest of jaxdg's own classes that this one derives from, or is."""
    return next(filter(is_built_in, cls.__mro__))


def overrides(owner: Any, parent: type, *names: str) -> bool:
    """Tells whether Python finds, under any of these names, another method than the parent's.

    Data is not a method: a policy is free to keep a number in `self.margin`.
    """
    for name in names:
        method = getattr(owner, name)
        if callable(method) and getattr(method, "__func__", method) is not getattr(parent, name):
            return True
    return False


def up_to_date(owner: Any, definitions: Iterable[str]) -> set[str]:
    """Returns the names of the attributes that were written with these methods as they are now.

    A shortcut, such as a closed-form mean, restates a definition, such as `value`. It is out of
    date once a subclass replaces the definition without stating the shortcut again. jaxdg's own
    classes agree with each other, so only users' classes can make anything out of date.
    """
    names: set[str] = set()
    for holder in (owner, *type(owner).__mro__):
        attributes = getattr(holder, "__dict__", {})
        names.update(attributes)
        is_users = holder is owner or not is_built_in(holder)
        if is_users and any(x in attributes and callable(getattr(holder, x)) for x in definitions):
            break
    return names
