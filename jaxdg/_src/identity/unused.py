"""Warns of a user's method that seems meant for jaxdg to call, and that nothing calls."""

import difflib
import functools
import inspect
import warnings
from typing import Any

from jaxdg._src.base.inheritance import built_in_parent, is_built_in, overrides, up_to_date
from jaxdg._src.base.methods import parameters_of
from jaxdg._src.base.pytree import Module
from jaxdg._src.identity.programs import programs_of
from jaxdg._src.policies.base import Policy
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy

_MISSPELLING = 0.85  # The likeness of names a letter or two apart, as maximizer and maximiser are.
_TELLING_PARAMETERS = 3  # Fewer, such as (mask) or (setting), suit any helper too.


def warn_of_unused_methods(part: Module, d: int | None) -> None:
    """Traces a user's code once more, if any method is suspect, to see whether it is called."""
    unused = _misnamed(part) | _bypassed(part)

    def watched(name: str) -> Any:
        method = getattr(type(part), name)

        @functools.wraps(method)
        def note_call(*arguments: Any, **keywords: Any) -> Any:
            unused.pop(name, None)
            return method(*arguments, **keywords)

        return note_call

    if unused:
        spy = part._replace()
        watching = type(type(part).__name__, (type(part),), {x: watched(x) for x in unused})
        object.__setattr__(spy, "__class__", watching)
        programs_of(spy, d)
    for name, advice in unused.items():
        warnings.warn(f"{type(part).__name__}.{name} is never called: {advice}", stacklevel=1)


def _public_methods(cls: type) -> list[str]:
    names = (name for name in dir(cls) if not name.startswith("_"))
    return [name for name in names if inspect.isfunction(inspect.getattr_static(cls, name))]


def _positional(method: Any) -> list[str]:
    return [x.name for x in parameters_of(method) if x.kind != x.KEYWORD_ONLY][1:]


def _misnamed(part: Module) -> dict[str, str]:
    """Returns, with advice, the user's methods that resemble one of the interface."""
    cls, parent = type(part), built_in_parent(type(part))
    interface, found = _public_methods(parent), {}
    changes_nothing = isinstance(part, Policy) and not overrides(part, parent, *interface)
    for name in () if is_built_in(cls) else sorted(set(_public_methods(cls)) - set(interface)):
        takes = _positional(getattr(cls, name))
        meant = difflib.get_close_matches(name, interface, cutoff=_MISSPELLING)
        if len(takes) >= _TELLING_PARAMETERS:
            meant += [x for x in interface if _positional(getattr(parent, x)) == takes]
        if meant or (changes_nothing and takes):
            known = " or ".join(dict.fromkeys(meant)) or f"a method of {parent.__name__}"
            found[name] = (
                f"did you mean to override {known}? If it is a helper for other uses, start its "
                "name with an underscore."
            )
    return found


def _bypassed(part: Module) -> dict[str, str]:
    """Returns, with advice, the ways to state a rule that a parent's way takes precedence over."""
    if not isinstance(part, DoubleGreedyPolicy) or (rule := part.rule_method()) is None:
        return {}
    return {
        name: f"the rule is the {rule} that it inherits. Override {rule} as well, or instead."
        for name in ("margin", "loss_width")
        if name in _public_methods(type(part))
        and overrides(part, DoubleGreedyPolicy, name)
        and rule not in up_to_date(part, [name])
    }
