"""What a summary, a table or a figure can measure, and its name for a reader."""

import math
import warnings
from typing import Any

import xarray as xr

from jaxdg._src.base import checks
from jaxdg._src.base.text import for_figure
from jaxdg._src.store.layout import DYNAMIC_REGRET, RUN, TAKEN

RATIO_REGRET = "ratio_regret"
REGRETS = ("regret", "half_regret", DYNAMIC_REGRET, RATIO_REGRET)  # They differ by constants.
_NAMES = {"regret": "regret", "half_regret": "½-regret", "exploration": "exploration Σ τ (blocks)"}
_NAMES[DYNAMIC_REGRET] = "dynamic regret"
_RATIO_NAMES = {1 - 1 / math.e: "(1 − 1/e)", 1 / 2: "½", 1 / math.e: "(1/e)"}
_NUMBERS = "biuf"  # NumPy's kinds of real number.


def standard_measures(data: xr.Dataset) -> tuple[str, ...]:
    """Returns the measures that every sweep has, with the dynamic regret if a function changes."""
    always = ("regret", "half_regret", "exploration")
    return (*always, DYNAMIC_REGRET) if DYNAMIC_REGRET in data else always


def own_measures(data: xr.Dataset, beyond_runs: tuple[str, ...] = ()) -> tuple[str, ...]:
    """Returns the policies' quantities, and the variables that a user has added.

    They hold a number for each run, or an array along the dimensions in `beyond_runs`.
    """
    return tuple(
        name
        for name, x in data.data_vars.items()
        if isinstance(name, str) and name not in (*TAKEN, *standard_measures(data))
        if x.dtype.kind in _NUMBERS and set(x.dims) - set(RUN) == set(beyond_runs)
    )


def is_own(data: xr.Dataset, measure: str) -> bool:
    """Tells whether a measure is any variable of the dataset but a regret."""
    return measure in data and measure not in REGRETS


def source_of(data: xr.Dataset, measure: str) -> str:
    """Returns the variable that a measure is read from. Exploration is τ, summed over the items."""
    return "tau" if measure == "exploration" and measure not in data else measure


def require_kept(data: xr.Dataset, measure: str) -> None:
    """Raises if a sweep did not keep what a measure is read from."""
    if (source := source_of(data, measure)) not in data:
        raise ValueError(f"this sweep did not keep {source}, so it has no {measure}")


def checked_ratio(ratio: Any) -> float | None:
    """Returns a share of the optimum, or None."""
    return None if ratio is None else checks.real("ratio", ratio, 0, 1, above=True)


def checked_pool(data: xr.Dataset, pool: Any) -> bool:
    """Tells whether each instance's mean is to be one observation."""
    if pool is None:
        return False
    checks.one_of("pool", pool, ("instance",))
    if not data.sizes["instance"]:
        raise ValueError("there is nothing to pool: the selection has no instance")
    if not data.get_index("instance").is_unique:
        warnings.warn(
            "some instances share a name, and each is pooled as an independent one. If they are "
            "the same, the errors are too small: join their sweeps along seed",
            stacklevel=3,
        )
    return True


def chosen(data: xr.Dataset, measure: str, ratio: float | None, by_round: bool = False) -> str:
    """Returns the measure that these arguments ask for, as a summary's columns name it.

    With `by_round` it must have a value at each checkpoint, and otherwise one for each run.
    """
    options = (*standard_measures(data), "committed", *own_measures(data))
    if by_round:
        options = (*(x for x in options if x in REGRETS), *own_measures(data, ("checkpoint",)))
    if isinstance(measure, str) and measure not in options and measure in data.data_vars:
        held = f"{data[measure].dtype} along {', '.join(map(str, data[measure].dims))}"
        wanted = "each run and checkpoint" if by_round else "each run"
        raise ValueError(
            f"this measure must be a variable with one number for {wanted}, and {measure!r} holds "
            f"{held}: choose from {', '.join(options)}"
        )
    checks.one_of("measure", measure, options)
    if checked_ratio(ratio) is None:
        return measure
    if measure != "regret":
        raise ValueError(
            f"ratio is the share of the optimum in a regret, and cannot go with {measure!r}"
        )
    return RATIO_REGRET


def label(measure: str, ratio: float | None) -> str:
    """Returns a measure's name for a reader."""
    if ratio is None:
        return _NAMES.get(measure) or for_figure(measure)
    known = (name for value, name in _RATIO_NAMES.items() if math.isclose(ratio, value))
    return f"{next(known, f'{ratio:.6g}')}-regret"


def ratio_regret(regret: Any, half_regret: Any, ratio: float) -> Any:
    """Returns Σ ratio·f(A*) - f(A_t). The two regrets differ by half of T·f(A*)."""
    return regret - 2 * (1 - ratio) * (regret - half_regret)
