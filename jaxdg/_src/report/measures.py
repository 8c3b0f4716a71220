"""Names what a summary, a table or a figure measures."""

import math
from typing import Any

from jaxdg._src.base import checks

RATIO_REGRET = "ratio_regret"
_NAMES = {"regret": "regret", "half_regret": "½-regret", "exploration": "exploration Σ τ (blocks)"}
_NAMES["dynamic_regret"] = "dynamic regret"
_RATIO_NAMES = {1 - 1 / math.e: "(1 − 1/e)", 1 / 2: "½", 1 / math.e: "(1/e)"}


def checked_ratio(ratio: Any) -> float | None:
    """Returns a share of the optimum, or None."""
    return None if ratio is None else checks.real("ratio", ratio, 0, 1, above=True)


def chosen(measure: str, ratio: float | None, options: tuple[str, ...]) -> str:
    """Returns the measure that these arguments ask for, as a summary's columns name it."""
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
        return _NAMES[measure]
    known = (name for value, name in _RATIO_NAMES.items() if math.isclose(ratio, value))
    return f"{next(known, f'{ratio:.6g}')}-regret"


def ratio_regret(regret: Any, half_regret: Any, ratio: float) -> Any:
    """Returns Σ ratio·f(A*) - f(A_t). The two regrets differ by half of T·f(A*)."""
    return regret - 2 * (1 - ratio) * (regret - half_regret)
