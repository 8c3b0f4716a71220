"""The built-in policies, by the names that files and the command line use."""

from collections.abc import Callable
from typing import Any

from jaxdg._src.base import checks
from jaxdg._src.base.names import POLICY_OPTIONS
from jaxdg._src.policies.anytime import Anytime
from jaxdg._src.policies.base import Policy
from jaxdg._src.policies.baselines import RETCG, RGL, Balancer, UniformRandom
from jaxdg._src.policies.dg_etc import DGETC, SettledDGETC
from jaxdg._src.policies.gradient import GradientBandit
from jaxdg._src.policies.limited import ETCG, MSE3, OGOpaque

POLICIES: dict[str, Callable[..., Policy]] = {
    "dg-etc": DGETC,
    "settled-dg-etc": SettledDGETC,
    "anytime-dg-etc": lambda **options: Anytime(DGETC(**options)),
    "rgl": RGL,
    "r-etcg": RETCG,
    "balancer": Balancer,
    "uniform": UniformRandom,
    "gradient": GradientBandit,
    "etcg": ETCG,
    "mse3": MSE3,
    "og-opaque": OGOpaque,
}


def make_policy(name: str, **options: Any) -> Policy:
    """Builds a built-in policy from its name and its options."""
    build = POLICIES[checks.one_of("policy", name, POLICIES)]
    if unused := [option for option in options if option not in POLICY_OPTIONS[name]]:
        raise ValueError(f"policy {name!r} takes no {unused[0]}")
    return build(**options)
