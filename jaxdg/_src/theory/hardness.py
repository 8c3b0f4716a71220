"""DG-hardness (the paper's Definition 2): exact, smoothed, or searched for."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdg._src.base import checks
from jaxdg._src.base.arithmetic import safe_divide, safe_power
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import as_arrays, in_x64, is_traced, rounding_error
from jaxdg._src.functions.base import SetFunction, local_gains_of, table_of
from jaxdg._src.functions.local import gains_along
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.kernels.gains import block_gains
from jaxdg._src.kernels.sampling import block_sets, draw_masks, to_masks
from jaxdg._src.xla.jit import cached_jit
from jaxdg._src.xla.streams import Stream

_PATHS = 1024
_BUDGET = 4e9  # Numbers that mutation may touch.
MAX_HARDNESS_ITEMS = 20_000  # The result holds d prefixes of d items.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hardness:
    """How hard a function is for double greedy, with its items in their given order.

    Attributes:
        local: float[d], each item's h = max over prefixes of (α₊ + β₊)² / (α₊ - β₊)⁴. It is
            infinite at a tie.
        total: float[], H = Σ h.
        local_gap: float[d], h^(-1/2).
        gap: float[], H^(-1/2).
        prefix: bool[d, d], whose row i is the set of earlier items that attains item i's maximum.
        alpha: float[d], the gain of adding each item at that prefix.
        beta: float[d], the gain of removing it.
        zone: int[d], the zone of (α, β) in the paper's appendix table, from 1 to 5.
        method: "enumeration", "closed form", or "searched lower bound".

    Example:
        >>> dg.hardness(dg.Modular([0.5, -1.0])).total.item()
        5.0
    """

    local: Array
    total: Array
    local_gap: Array
    gap: Array
    prefix: Array
    alpha: Array
    beta: Array
    zone: Array
    method: str = dataclasses.field(metadata={"static": True})


def gap(alpha: Array, beta: Array, tolerance: ArrayLike = 0.0) -> Array:
    """Returns (α₊ - β₊)² / (α₊ + β₊), or 0 where the two are within `tolerance` of a tie."""
    added, removed = jnp.maximum(alpha, 0), jnp.maximum(beta, 0)
    difference = jnp.where(jnp.abs(added - removed) <= tolerance, 0, added - removed)
    return difference * safe_divide(difference, added + removed)


def from_gap(gaps: Array) -> Array:
    """Returns the hardness 1 / gap²."""
    return safe_divide(1, gaps, jnp.inf) * jnp.where(gaps == 0, 1, safe_divide(1, gaps))


def smooth_gap(alpha: Array, beta: Array, temperature: Array) -> Array:
    """Returns a soft minimum over the last axis of a softened, strictly positive gap."""
    added, removed = (temperature * jax.nn.softplus(x / temperature) for x in (alpha, beta))
    floor = temperature**2
    gaps = ((added - removed) ** 2 + floor) / jnp.sqrt((added + removed) ** 2 + floor)
    return jnp.sum(gaps * jax.nn.softmax(-gaps / temperature), axis=-1)


@in_x64
def hardness(f: SetFunction, temperature: float | None = None) -> Hardness:
    """Computes the paper's DG-hardness. It works under `jit`, `vmap` and `grad`.

    It is exact by closed form, or by enumeration up to d = 24. Otherwise a seeded search over
    prefixes gives a lower bound, and `method` says so.

    Args:
        f: The function.
        temperature: If given, a positive width in f's units over which the positive parts, the
            ties and the maximum are smoothed. The hardness and gaps are then finite, with finite
            gradients, and tend to the exact ones as it falls.

    Returns:
        A `Hardness`: `local`, `total`, `local_gap`, `gap`, `prefix`, `alpha`, `beta`, `zone` and
        `method`.

    Notes:
        The search tries up to 2,048 prefixes an item.

        With a temperature t, each positive part becomes a softplus. The gap (α₊ - β₊)²/(α₊ + β₊)
        gets t² added to its numerator, and t added in quadrature to its denominator. Where prefixes
        are enumerated, the worst becomes a Boltzmann average. The gaps then err by order t.

    Example:
        >>> h = dg.hardness(dg.Table([0, 1, 1, 0.5]))
        >>> h.local.round(6).tolist(), h.zone.tolist()
        ([36.0, 4.0], [3, 1])
    """
    checks.instance_of("f", f, SetFunction, "problem.f")
    checks.count("d, for hardness,", f.d, 1, MAX_HARDNESS_ITEMS)
    if temperature is not None:
        temperature = checks.real("temperature", temperature, 0, above=True)
    result = _hardness(with_code_digest(f), temperature)
    if not is_traced(result) and not np.isfinite([result.alpha, result.beta]).all():
        raise ValueError("the function has NaN or infinite values")
    return result


@cached_jit
def _hardness(f: SetFunction, temperature: Array | None) -> Hardness:
    f = as_arrays(f)
    if f.has_shortcut.hardest_blocks:
        method, tolerance = "closed form", jnp.zeros(())
        prefix, alpha, beta = f.hardest_blocks()
    elif f.d <= MAX_ENUMERATED_ITEMS:
        table = table_of(f)
        method, tolerance = "enumeration", rounding_error(jnp.abs(table).max())
        every = [block_gains(_prefix_values(table, item)) for item in range(f.d)]
        worst = [jnp.argmin(gap(*gains, tolerance)) for gains in every]
        alpha, beta = jnp.array([[x[k] for x in g] for g, k in zip(every, worst, strict=True)]).T
        prefix = to_masks(jnp.stack(worst), f.d)
    else:
        method, prefix = "searched lower bound", _search(jax.lax.stop_gradient(f))
        alpha, beta = _gains_at(f, prefix)
        largest = jax.lax.map(f, prefix, batch_size=32).max() + jnp.abs(alpha).max()
        tolerance = rounding_error(largest)

    if temperature is None:
        local_gap = gap(alpha, beta, tolerance)
    elif method == "enumeration":
        local_gap = jnp.stack([smooth_gap(*gains, temperature) for gains in every])
    else:
        local_gap = smooth_gap(alpha[:, None], beta[:, None], temperature)
    local, least = from_gap(local_gap), jax.lax.stop_gradient(local_gap.min())
    total_gap = least * safe_power(jnp.sum(safe_divide(least, local_gap) ** 2), -0.5)
    zone = _zone(alpha, beta, tolerance)
    return Hardness(local, local.sum(), local_gap, total_gap, prefix, alpha, beta, zone, method)


def _prefix_values(table: Array, item: int) -> tuple[Array, ...]:
    """Returns f(X), f(X + i), f(Y) and f(Y - i) for every prefix, each float[2**item]."""
    n, size = 1 << item, table.shape[0]
    return table[:n], table[n : 2 * n], table[size - n :], table[size - 2 * n : size - n]


def _zone(alpha: Array, beta: Array, tolerance: Array) -> Array:
    """Returns the zone of (α, β) in the paper's appendix table, from 1 to 5."""
    a, b = (jnp.where(x > tolerance, x, 0) for x in (alpha, beta))
    return jnp.select(
        [(a == 0) & (b > 0), (b == 0) & (a > 0), 3 * a < b, 3 * b < a], [1, 5, 2, 4], 3
    )


def _gains(f: SetFunction, prefix: Array, item: Array) -> tuple[Array, Array]:
    return block_gains(f(block_sets(prefix, item)))


def _gains_at(f: SetFunction, prefix: Array) -> tuple[Array, Array]:
    """Returns each item's gains at its own prefix, in a way that `grad` can go through."""
    return jax.lax.map(lambda x: jax.checkpoint(_gains)(f, *x), (prefix, jnp.arange(f.d)))


def _search(f: SetFunction) -> Array:
    """Returns a hard prefix for each item.

    It takes the hardest on random paths through all the items, and then mutates that at many rates
    for as long as the work allows.
    """
    stream, local = Stream.from_seed(0), local_gains_of(f)
    count = _PATHS if f.has_shortcut.fast_path else 32
    densities, rates = jnp.linspace(0, 1, count), jnp.geomspace(0.5, 1 / f.d, 8)
    paths = jax.vmap(lambda k, p: draw_masks(stream.child(f.d + k), jnp.full(f.d, p), 1)[0])(
        jnp.arange(count), densities
    )
    gaps = jax.lax.map(lambda mask: gap(*gains_along(local, 1.0 * mask)), paths, batch_size=32)
    rounds = min(32, int(_BUDGET / (132 * f.d * f.numbers_touched())))

    def refine(start: tuple[Array, Array]) -> Array:
        def mutate(k: Array, best: Array) -> Array:
            def draw(rate: Array, j: Array) -> Array:
                own = stream.child(start[0]).child(8 * k + j)
                return draw_masks(own, jnp.where(best, 1 - rate, rate), 4)

            found = jnp.vstack([best, jax.vmap(draw)(rates, jnp.arange(8)).reshape(-1, f.d)])
            return found[jnp.argmin(gap(*jax.vmap(_gains, (None, 0, None))(f, found, start[0])))]

        return jax.lax.fori_loop(0, rounds, mutate, start[1]) & (jnp.arange(f.d) < start[0])

    return jax.lax.map(refine, (jnp.arange(f.d), paths[jnp.argmin(gaps, axis=0)]))
