"""The built-in policies, by the names that files and the command line use."""

from collections.abc import Callable
from typing import Any

from jaxdg._src.base import checks
from jaxdg._src.policies.anytime import Anytime
from jaxdg._src.policies.base import Policy
from jaxdg._src.policies.baselines import RGL, UniformRandom
from jaxdg._src.policies.dg_etc import DGETC

POLICIES: dict[str, tuple[Callable[..., Policy], tuple[str, ...]]] = {
    "dg-etc": (DGETC, ("delta", "scale")),
    "anytime-dg-etc": (lambda **options: Anytime(DGETC(**options)), ("delta", "scale")),
    "rgl": (RGL, ()),
    "uniform": (UniformRandom, ()),
}


def make_policy(name: str, **options: Any) -> Policy:
    """Builds a built-in policy from its name and its options."""
    build, accepted = POLICIES[checks.one_of("policy", name, POLICIES)]
    if unused := [option for option in options if option not in accepted]:
        raise ValueError(f"policy {name!r} takes no {unused[0]}")
    return build(**options)
