"""The table of hooks, which are the methods that a user may write, and the one way to call them."""

import inspect
import warnings
from typing import Any, NamedTuple

from jaxdg._src.base import methods
from jaxdg._src.base.inheritance import method_of


class Hook(NamedTuple):
    """How jaxdg calls one method.

    Attributes:
        arguments: What it is given by position, after `self`.
        keywords: What it may also ask for, by having a keyword-only parameter of that name.
        is_shortcut: Whether it only restates what its class's definition implies.
    """

    arguments: tuple[str, ...] = ()
    keywords: tuple[str, ...] = ()
    is_shortcut: bool = False


class Interface(dict[str, Hook]):
    """The hooks of one base class, by name."""

    def shortcuts(self) -> list[str]:
        """Returns the names of the hooks that are shortcuts."""
        return [name for name, hook in self.items() if hook.is_shortcut]

    def any_asks_for(self, owner: Any, *keywords: str) -> bool:
        """Tells whether any of an object's hooks that may ask for one of these keywords does."""
        offered = (name for name, hook in self.items() if set(keywords) & set(hook.keywords))
        return any(methods.asks_for(owner, name, *keywords) for name in offered)

    def call(self, owner: Any, name: str, *arguments: Any, **keywords: Any) -> Any:
        """Calls an object's hook with the arguments, and with those keywords that it asks for."""
        hook, method = self[name], method_of(owner, name)
        title, parameters = f"{type(owner).__name__}.{name}", methods.parameters_of(method)
        offered = [keyword for keyword in hook.keywords if keyword in keywords]
        asked = {x: keywords[x] for x in offered if methods.asks_for(owner, name, x)}
        try:
            given = inspect.Signature(parameters).bind(*arguments, **asked).arguments
        except TypeError as error:
            offer = f", then after a * any of {', '.join(offered)}" if offered else ""
            wanted = ", ".join(["self", *hook.arguments])
            raise TypeError(f"{title} must take ({wanted}){offer}: {error}") from None
        for missed in (x.name for x in parameters if x.name in offered and x.name not in given):
            warnings.warn(
                f"{title} never receives {missed}, which keeps its default. To receive "
                f"it, make it keyword-only, as in (..., *, {missed}). Otherwise rename it.",
                stacklevel=1,
            )
        try:
            return method(*arguments, **asked)
        except tuple(methods.UNTRACEABLE) as error:  # JAX's own message lists jaxdg's operations.
            raise methods.untraceable(title, error) from None


FUNCTION = Interface(
    value=Hook(("mask",)),
    mean=Hook(("x",), is_shortcut=True),
    mean_gains=Hook(("order",), is_shortcut=True),
    local_gains=Hook(("order",), is_shortcut=True),
    maximiser=Hook(is_shortcut=True),
    upper_bound=Hook(is_shortcut=True),
    project=Hook(is_shortcut=True),
)
LOCAL_GAINS = Interface(
    start=Hook(),
    gains=Hook(("memo", "item")),
    settle=Hook(("memo", "item", "p")),
    moments=Hook(("memo", "item"), is_shortcut=True),
    total_moments=Hook(("p", "alpha", "beta"), is_shortcut=True),
)
NOISE = Interface(
    sample=Hook(("key", "values", "c"), ("mask",)),
    sub_gaussian=Hook(("c",)),
    moments=Hook(("values", "c"), ("mask",), is_shortcut=True),
    sample_mean=Hook(("key", "values", "c", "rounds"), ("mask",), is_shortcut=True),
    for_function=Hook(("f",)),
)
POLICY = Interface(
    init=Hook(("setting",), ("key",)),
    ask=Hook(("key", "state")),
    tell=Hook(("state", "mask", "reward"), ("key", "rounds", "gains")),
    read_progress=Hook(("key", "state")),
)
_ESTIMATES, _PLACE = ("alpha", "beta", "tau", "setting"), ("item", "memory")
VARIANCES = ("var_alpha", "var_beta")
RULE = Interface(
    stop=Hook(_ESTIMATES, (*_PLACE, *VARIANCES)),
    margin=Hook(_ESTIMATES, (*_PLACE, *VARIANCES)),
    loss_width=Hook(("setting",), _PLACE),
    max_blocks=Hook(("setting",), _PLACE),
    probability=Hook(("alpha", "beta", "stopped"), ("tau", "setting", *_PLACE, *VARIANCES)),
    init_memory=Hook(("setting",)),
    update_memory=Hook(("memory", *_ESTIMATES), ("item", *VARIANCES)),
)
