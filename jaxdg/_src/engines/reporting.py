"""Turns a policy's own report of a run into what results show."""

import jax.numpy as jnp
from jax import Array

from jaxdg._src.base.inheritance import overrides, up_to_date
from jaxdg._src.policies.anytime import Anytime
from jaxdg._src.policies.base import Policy, Progress

CUT_TAU = (
    "reported a tau that is not a whole number, and its fraction is cut off: tau counts blocks, "
    "so round it in read_progress"
)
_UNDECIDED = 0.5  # The p of an item that nothing has been reported of.
_ROUNDING = 1e-6  # Relatively, of a sum of chances or of a τ, even in 32 bits.


def reported(policy: Policy, progress: Progress, max_size: int | None) -> tuple[Progress, Array]:
    """Returns the progress to show, and whether it lost a fraction of τ, as bool[].

    With no limit, an undecided item has p = ½. With one, that would pass for a chance of being
    played, which it cannot be, so it becomes NaN.
    """
    nearest, p = jnp.round(progress.tau), progress.p
    is_whole = jnp.abs(progress.tau - nearest) <= _ROUNDING * jnp.abs(nearest)
    tau = jnp.where(is_whole, nearest, progress.tau).astype(int)
    if max_size is not None:
        is_unknown = (p.sum() > max_size * (1 + _ROUNDING)) | (not _reports_p(policy))
        p = jnp.where(is_unknown & (p == _UNDECIDED), jnp.nan, p)
    return progress._replace(tau=tau, p=p), ~is_whole.all()


def _reports_p(policy: Policy) -> bool:
    """Tells whether a policy has a `read_progress` that was written for its `ask`."""
    if isinstance(policy, Anytime) and not overrides(policy, Anytime, "read_progress"):
        return _reports_p(policy.policy)
    is_current = "read_progress" in up_to_date(policy, ["ask"])
    return is_current and overrides(policy, Policy, "read_progress")
