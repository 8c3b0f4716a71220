"""Which methods a user's class has replaced, and which inherited ones that leaves out of date."""

from collections.abc import Iterable
from typing import Any


def is_built_in(cls: type) -> bool:
    """Tells whether jaxdg wrote a class."""
    return cls.__module__.startswith("jaxdg._src")


def built_in_parent(cls: type) -> type:
    """Returns the nearest of jaxdg's own classes that this one derives from, or is."""
    return next(filter(is_built_in, cls.__mro__))


def method_of(owner: Any, name: str) -> Any:
    """Returns a method as Python finds it, but past any data: `self.margin` may be a number."""
    if callable(method := getattr(owner, name)):
        return method
    hidden = next(vars(cls)[name] for cls in type(owner).__mro__ if callable(vars(cls).get(name)))
    return hidden.__get__(owner)


def overrides(owner: Any, parent: type, *names: str) -> bool:
    """Tells whether any of these methods is another than the parent's."""
    found = {name: method_of(owner, name) for name in names}
    return any(getattr(x, "__func__", x) is not getattr(parent, name) for name, x in found.items())


def up_to_date(owner: Any, definitions: Iterable[str]) -> set[str]:
    """Returns the names of the attributes that were written with these methods as they are now.

    A shortcut, such as a closed-form mean, restates a definition, such as `value`. It is out of
    date once a subclass replaces the definition without stating the shortcut again. jaxdg's own
    classes agree with each other, so only users' classes can make anything out of date.
    """
    names: set[str] = set()
    for holder in (owner, *type(owner).__mro__):
        names.update(getattr(holder, "__dict__", ()))
        is_users = holder is owner or not is_built_in(holder)
        if is_users and any(defines(holder, name) for name in definitions):
            break
    return names


def defines(holder: Any, name: str) -> bool:
    """Tells whether an object or a class holds a method itself, and does not just inherit it."""
    return name in getattr(holder, "__dict__", ()) and callable(getattr(holder, name))
