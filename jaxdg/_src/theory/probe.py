"""Moves a family's parameters by gradient, toward harder or easier instances."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxdg._src.base import checks, machine
from jaxdg._src.base.arithmetic import safe_divide
from jaxdg._src.base.control import select
from jaxdg._src.base.limits import MAX_ENUMERATED_ITEMS
from jaxdg._src.base.precision import as_arrays, rounding_error
from jaxdg._src.base.pytree import stack, unstack
from jaxdg._src.base.streams import Stream
from jaxdg._src.base.users_code import without_digests
from jaxdg._src.engines.items import Decision, over_items
from jaxdg._src.engines.leap.laws.choice import choose_laws
from jaxdg._src.engines.leap.walk import BlockLaw
from jaxdg._src.functions.base import (
    SetFunction,
    maximiser_of,
    projected,
    table_of,
    upper_bound_of,
)
from jaxdg._src.functions.padding import TABULATED_UP_TO
from jaxdg._src.identity.tracing import with_code_digest
from jaxdg._src.kernels.update import smallest_loss
from jaxdg._src.noises.built_in import Gaussian
from jaxdg._src.problems.problem import Problem, tabulated
from jaxdg._src.theory.hardness import Hardness, from_gap, gap, hardness, smooth_gap

Objective = Callable[[SetFunction], Array]


@dataclasses.dataclass(frozen=True)
class Probe:
    """What a probe found, in the order of its n starts.

    Attributes:
        functions: The best function met from each start, normalised.
        hardness: The paper's hardness of each, with a leading axis of length n. Past 24 items it
            is a lower bound unless the family has a closed form, as its `method` says.
        objective: float[n], their objective.
        history: float[n, steps + 1], the objective at the start and after each step.
        path_hardness: float[n, d], the exact hardness at the mean gains along DG-ETC's path. It is
            NaN past 24 items for a family with no exact means.

    Example:
        >>> dg.probe(dg.Modular([1.0, 3.0]), "easier").best.weights.round(2).tolist()
        [0.5, 0.5]
    """

    functions: list[SetFunction]
    hardness: Hardness
    objective: np.ndarray
    history: np.ndarray
    path_hardness: Any = None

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
    shrinking it nor adding a constant changes its hardness. Past 24 items, where the maximum is
    unknown, it is scaled to an upper bound of 1, which is the c that policies are told. To move a
    rule's parameters instead, use `tune`.

    Args:
        starts: One function, or several of the same family and shape.
        objective: "harder" raises the mean log of the items' smooth hardness, and "easier" lowers
            the log of their total. Both count the paper's hardness and the hardness along DG-ETC's
            path equally, and past 24 items only the latter, unless the former has a closed form.
            Or give any differentiable map from a function to a number.
        steps: The number of gradient steps.
        temperature: The smoothing that "harder" and "easier" use. Past 24 items it is multiplied
            by 8/d, as the gains shrink.
        optimizer: Any optax optimiser. Its steps are taken relative to the size of each parameter
            array. The default is Adam, with a rate that decays from 0.03.

    Returns:
        A `Probe`: `functions`, `best`, `hardness`, `path_hardness`, `objective` and `history`.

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
    known: dict[Any, Any] = {}
    digested = [with_code_digest(f, known=known) for f in starts]
    with jax.enable_x64(True):
        climb = machine.jit(jax.vmap(lambda f: _climb(f, score, optimizer, steps)))
        found, *facts = jax.device_get(climb(stack(digested)))
    exact, best, history, along_path = facts
    if not np.isfinite(best).all():
        raise ValueError(
            f"the objective is never finite from start {np.argmin(np.isfinite(best))}; "
            "a constant function, for one, cannot be normalised"
        )
    pairs = zip(unstack(without_digests(found)), starts, strict=True)
    functions = [f.with_labels(start.labels) for f, start in pairs]
    return Probe(functions, exact, best, history, along_path)


def _has_path(f: SetFunction) -> bool:
    return f.d <= MAX_ENUMERATED_ITEMS or f.has_shortcut.exact_means


def _path_gains(f: SetFunction) -> tuple[Array, Array]:
    """Returns the mean gains [d] on DG-ETC's path, when every item is explored until it stops."""
    if not _has_path(f):
        raise ValueError(
            f"past 24 items, probe needs the exact mean gains, and {type(f).__name__} has none"
        )
    problem = tabulated(as_arrays(Problem(f, Gaussian(0.0), c=1.0, optimum=1.0)), TABULATED_UP_TO)

    def decide(item: Array, law: BlockLaw, p: Array, carried: None) -> Decision:
        best, _ = smallest_loss(law.alpha, law.beta)
        return Decision(best, None, (law.alpha, law.beta))

    laws = choose_laws(problem, random_prefix=True)
    return over_items(laws, decide, None, Stream.from_seed(0), for_gradient=True).records


def _built_in(name: str, temperature: float) -> Objective:
    temperature = checks.real("temperature", temperature, 0, above=True)

    # The paper's hardness alone would do little: runs may never meet the prefix that attains it.
    def both(f: SetFunction) -> Array:
        is_small = f.d <= MAX_ENUMERATED_ITEMS
        width: Any = temperature if is_small else temperature * 8 / f.d
        alpha, beta = _path_gains(f)
        found = [from_gap(smooth_gap(alpha[:, None], beta[:, None], width))]
        if is_small or f.has_shortcut.hardest_blocks:
            found.append(hardness(f, width).local)
        return jnp.stack(found)

    if checks.one_of("objective", name, ["harder", "easier"]) == "harder":
        return lambda f: jnp.log(both(f)).mean()
    return lambda f: -jnp.log(both(f).sum(axis=1)).mean()


def _normalised(f: SetFunction) -> SetFunction:
    if f.has_shortcut.hardest_blocks and (best := maximiser_of(f)) is not None:
        spread = f(best) - f(~best)  # In these families, the best set's complement is the worst.
    elif f.d <= MAX_ENUMERATED_ITEMS:
        spread = jnp.ptp(table_of(f))
    elif (best := maximiser_of(f)) is not None:
        spread = f(best)
    elif (bound := upper_bound_of(f)) is not None:
        spread = bound
    else:
        raise ValueError(f"past 24 items, probe needs {type(f).__name__} to define upper_bound")
    return f * safe_divide(1, spread, jnp.nan)


def _climb(
    f: SetFunction, score: Objective, optimizer: optax.GradientTransformation, steps: int
) -> tuple[SetFunction, Hardness, Array, Array, Array]:
    def tidy(f: SetFunction) -> SetFunction:
        # If the family is closed under scaling, rescale, so that steps keep their size.
        f = projected(f)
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
    along_path = jnp.full(f.d, jnp.nan)
    if _has_path(f):
        along_path = from_gap(gap(*_path_gains(found), rounding_error(1.0)))
    return found, hardness(found), value, history, along_path
