"""Moves a family's parameters by gradient, toward harder or easier instances."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxdg._src.base import checks
from jaxdg._src.base.control import divide, select
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import as_arrays
from jaxdg._src.base.pytree import stack, unstack
from jaxdg._src.functions.base import SetFunction
from jaxdg._src.theory.hardness import Hardness, hardness
from jaxdg._src.theory.predict import smooth_path_hardness

Objective = Callable[[SetFunction], Array]


@dataclasses.dataclass(frozen=True)
class Probe:
    """What a probe found, in the order of its n starts.

    Attributes:
        functions: The best function met from each start, normalised.
        hardness: Their exact hardness, with a leading axis of length n.
        objective: float[n], their objective.
        history: float[n, steps + 1], the objective at the start and after each step.
    """

    functions: list[SetFunction]
    hardness: Hardness
    objective: np.ndarray
    history: np.ndarray

    @property
    def best(self) -> SetFunction:
        """The function with the highest objective."""
        return self.functions[int(np.argmax(self.objective))]


def probe(
    starts: SetFunction | Sequence[SetFunction],
    objective: str | Objective = "harder",
    *,
    steps: int = 200,
    temperature: float = 0.003,
    optimizer: optax.GradientTransformation | None = None,
) -> Probe:
    """Maximises an objective over a family's parameters, from many starts at once under `vmap`.

    After each step the parameters are moved back into the family, so the function stays submodular
    and non-negative. The objective only ever sees it scaled to max f - min f = 1, so neither
    shrinking it nor adding a constant changes its hardness.

    Args:
        starts: One function, or several of the same family and shape.
        objective: "harder" raises the mean log of the items' smooth hardness, and "easier" lowers
            the log of their total. Both count the paper's hardness and the hardness along DG-ETC's
            path equally. Or give any differentiable map from a function to a number.
        steps: The number of gradient steps.
        temperature: The smoothing that "harder" and "easier" use.
        optimizer: Any optax optimiser. Its steps are taken relative to the size of each parameter
            array. The default is Adam, with a rate that decays from 0.03.

    Example:
        >>> starts = dg.random_functions("directed-cut", d=4, count=8)
        >>> hard, easy = dg.probe(starts, "harder"), dg.probe(starts, "easier")
        >>> bool((hard.hardness.total > 100 * easy.hardness.total).all())
        True
    """
    starts = [starts] if isinstance(starts, SetFunction) else list(starts)
    for start in starts:
        checks.instance_of("each start", start, SetFunction, "jaxdg.Cut(adjacency)")
    steps = checks.count("steps", steps)
    score = objective if callable(objective) else _built_in(objective, temperature)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.03, steps))
    with jax.enable_x64(True):
        climb = jax.jit(jax.vmap(lambda f: _climb(f, score, optimizer, steps)))
        found, exact, best, history = jax.device_get(climb(stack(starts)))
    if not np.isfinite(best).all():
        raise ValueError(
            f"the objective is never finite from start {np.argmin(np.isfinite(best))}; "
            "a constant function, for one, cannot be normalised"
        )
    functions = [f.with_labels(s.labels) for f, s in zip(unstack(found), starts, strict=True)]
    return Probe(functions, exact, best, history)


def _built_in(name: str, temperature: float) -> Objective:
    # The paper's hardness alone would do little: runs may never meet the prefix that attains it.
    def both(f: SetFunction) -> Array:
        return jnp.stack([hardness(f, temperature).local, smooth_path_hardness(f, temperature)])

    if checks.one_of("objective", name, ["harder", "easier"]) == "harder":
        return lambda f: jnp.log(both(f)).mean()
    return lambda f: -jnp.log(both(f).sum(axis=1)).mean()


def _normalised(f: SetFunction) -> SetFunction:
    if (best := f._maximiser()) is not None:
        spread = f(best) - f(~best)  # In these families, the best set's complement is the worst.
    elif f.d <= MAX_ENUMERATED_ITEMS:
        spread = jnp.ptp(f._table())
    else:
        raise ValueError(f"probe needs the exact maximum, but d = {f.d} is past the limit of 24")
    return f._scaled(divide(1, spread, jnp.nan))


def _climb(
    f: SetFunction, score: Objective, optimizer: optax.GradientTransformation, steps: int
) -> tuple[SetFunction, Hardness, Array, Array]:
    def tidy(f: SetFunction) -> SetFunction:
        # If the family is closed under scaling, rescale, so that steps keep their size.
        f = f._project()
        scaled = _normalised(f)
        return scaled if type(scaled) is type(f) else f

    leaves, layout = jax.tree.flatten(tidy(as_arrays(f)))
    free = [k for k, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    if not free or not jax.tree.leaves(f):
        raise ValueError(f"{type(f).__name__} has no parameters to move: tabulate it first")
    sizes = [jnp.sqrt(jnp.mean(leaves[k] ** 2)) for k in free]
    sizes = [jnp.where(size > 0, size, 0.1) for size in sizes]

    def build(parameters: Any) -> SetFunction:
        moved = {k: x * size for k, x, size in zip(free, parameters, sizes, strict=True)}
        return jax.tree.unflatten(layout, [moved.get(k, leaf) for k, leaf in enumerate(leaves)])

    def read(f: SetFunction) -> list[Array]:
        return [jax.tree.leaves(f)[k] / size for k, size in zip(free, sizes, strict=True)]

    def step(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Array]:
        parameters, state, best = carry
        loss, slope = jax.value_and_grad(lambda x: -score(_normalised(build(x))))(parameters)
        best = select(-loss > best[0], (-loss, parameters), best)
        updates, state = optimizer.update(slope, state, parameters)
        return (read(tidy(build(optax.apply_updates(parameters, updates)))), state, best), -loss

    first = read(jax.tree.unflatten(layout, leaves))
    start = (first, optimizer.init(first), (jnp.asarray(-jnp.inf), first))
    (_, _, (value, parameters)), history = jax.lax.scan(step, start, length=steps + 1)
    found = _normalised(build(parameters))
    return found, hardness(found), value, history
