"""The built-in policies by their declared names. Listing them imports no library."""

import functools
from typing import Any

from jaxdg._src.base.declared import classes_in

DEFAULT_POLICY = "dg-etc"


@functools.cache
def policy_options() -> dict[str, tuple[str, ...]]:
    """Returns each policy's name with its options, in the order of their declared places."""
    options, classes = {}, classes_in("policies")
    for name, listed in classes.items():
        own = tuple(option for option in listed.declared.options if option != "policy")
        if inner := listed.declared.around:
            name, own = f"{name}-{inner}", (*classes[inner].declared.options, *own)
        options[name] = own
    return options


def all_options() -> tuple[str, ...]:
    """Returns every option that some policy takes."""
    return tuple(dict.fromkeys(key for keys in policy_options().values() for key in keys))


def policies_with(option: str) -> list[str]:
    """Returns the names of the policies that take an option."""
    return [name for name, options in policy_options().items() if option in options]


def make_policy(name: str, **options: Any) -> Any:
    """Builds a built-in policy from its name and its options."""
    from jaxdg._src.base import checks  # It imports JAX.

    taken = policy_options()[checks.one_of("policy", name, policy_options())]
    if unused := [option for option in options if option not in taken]:
        raise ValueError(f"policy {name!r} takes no {unused[0]}")
    if name in (classes := classes_in("policies")):
        return classes[name].build(**options)
    wrapper, _, inner = name.partition("-")
    own = {key: options.pop(key) for key in classes[wrapper].declared.options if key in options}
    return classes[wrapper].build(classes[inner].build(**options), **own)
