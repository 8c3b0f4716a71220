"""Warns of a user's method that seems meant for jaxdg to call, and that nothing calls."""

import contextlib
import difflib
import inspect
import warnings
from typing import Any

from jaxdg._src.base import hooks
from jaxdg._src.base.inheritance import built_in_parent, overrides, up_to_date
from jaxdg._src.base.pytree import Module
from jaxdg._src.constraints.base import ActionSet
from jaxdg._src.identity.hook_calls import programs_of
from jaxdg._src.policies.base import Policy
from jaxdg._src.policies.double_greedy import DoubleGreedyPolicy

_HOOKS = hooks.FUNCTION | hooks.NOISE | hooks.POLICY | hooks.RULE
_MISSPELLING = 0.85  # The likeness of names a letter or two apart, as maximizer and maximiser are.
_TELLING_PARAMETERS = 3  # Fewer, such as (mask) or (setting), suit any helper too.


class _Called(BaseException):
    """Ends a trace at the call that was looked for. No `except Exception` stops it."""


def warn_of_unused_methods(part: Module, actions: ActionSet | None) -> None:
    """Traces a user's code once more for each suspect method, to see whether it is called."""

    def end_trace(*arguments: Any, **keywords: Any) -> None:
        raise _Called

    for name, advice in (_misnamed(part) | _bypassed(part)).items():
        with contextlib.suppress(_Called):
            programs_of(part._replace(**{name: end_trace}), actions)
            warnings.warn(f"{type(part).__name__}.{name} is never called: {advice}", stacklevel=1)


def _positional(method: Any) -> list[str]:
    """Returns the names of a method's positional parameters, without `self`."""
    return [x.name for x in hooks.parameters_of(method) if x.kind != x.KEYWORD_ONLY][1:]


def _misnamed(part: Module) -> dict[str, str]:
    """Returns, with advice, the user's methods that resemble one that their class leaves out."""
    parent, found = built_in_parent(type(part)), {}
    interface = {name: hook.arguments for name, hook in _HOOKS.items() if hasattr(parent, name)}
    changes_nothing = isinstance(part, Policy) and not overrides(part, parent, *interface)
    changes_nothing &= type(part).__init__ is parent.__init__  # type: ignore[misc]
    for cls in (cls for cls in type(part).__mro__ if cls not in parent.__mro__):
        left_out = [name for name in interface if name not in vars(cls)]
        counts = {len(takes) for name, takes in interface.items() if name in vars(cls)}
        for name in vars(cls):
            method = inspect.getattr_static(part, name)
            if name.startswith("_") or hasattr(parent, name) or not inspect.isfunction(method):
                continue
            count = len(_positional(method))
            meant = difflib.get_close_matches(name, left_out, cutoff=_MISSPELLING)
            if isinstance(part, Policy) and count >= _TELLING_PARAMETERS and count not in counts:
                meant = meant or [hook for hook in left_out if len(interface[hook]) == count]
            if meant or (changes_nothing and count):
                found[name] = (
                    f"did you mean to override {' or '.join(meant) or 'a method'}? If it is a "
                    "helper for other uses, start its name with an underscore."
                )
    return found


def _bypassed(part: Module) -> dict[str, str]:
    """Returns, with advice, the ways to state a rule that a parent's way takes precedence over."""
    if not isinstance(part, DoubleGreedyPolicy) or (rule := part.rule_method()) is None:
        return {}
    return {
        name: f"the rule is the {rule} that it inherits. Override {rule} as well, or instead."
        for name in ("margin", "loss_width")
        if overrides(part, DoubleGreedyPolicy, name)
        and callable(getattr(part, name))
        and rule not in up_to_date(part, [name])
    }
