"""A sample's mean, its error and its interval, and when those can be trusted."""

from typing import Any

import numpy as np
import scipy.special


def differ(x: np.ndarray, y: np.ndarray, digits: int = 12) -> np.ndarray:
    """Tells where two results differ by more than the rounding of two ways to add them up."""
    return ~np.isclose(x, y, rtol=10.0**-digits, atol=0)


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """Returns the mean and its standard error. Measured from the first value, nothing cancels."""
    if not values.size:
        return np.nan, np.nan
    if np.isinf(values).any():
        with np.errstate(invalid="ignore"):
            return values.mean(), np.nan
    shifted = values - values[0]
    error = shifted.std(ddof=1) / np.sqrt(values.size) if values.size > 1 else np.nan
    return values[0] + shifted.mean(dtype=float), error


def error_of_sum(errors: np.ndarray, freedom: np.ndarray) -> tuple[float, float]:
    """Returns the error of a sum of independent means, and Welch's degrees of freedom for it."""
    error = np.sqrt(np.sum(errors**2))
    with np.errstate(all="ignore"):
        return error, 1 / np.sum((errors / error) ** 4 / freedom)


def interval(mean: float, error: float, freedom: float, confidence: float) -> dict[str, Any]:
    """Returns a standard error and Student's interval, by the names of their columns."""
    reach = error * scipy.special.stdtrit(freedom, (1 + confidence) / 2)
    return {"se": error, "ci_low": mean - reach, "ci_high": mean + reach}


def are_equal(values: np.ndarray) -> bool:
    """Tells whether all the values are the same, to rounding."""
    return bool(np.ptp(values) <= 1e-14 * np.abs(values).max())


def rests_on_few(values: np.ndarray) -> bool:
    """Tells whether a few outlying values decide the mean's error, so that it is far from normal.

    With k equal outliers, the mean's skewness Σd³ / (Σd²)^1.5 is about 1/√k. The limit is 0.3, or
    eleven outliers, and higher for samples so small that normal ones can reach that.
    """
    n = values.size
    if n < 6 or are_equal(values):
        return False
    deviations = values - values.mean()
    deviations /= np.abs(deviations).max()
    squares = deviations * deviations
    skewness = abs(squares @ deviations) / squares.sum() ** 1.5
    return bool(skewness > max(0.3, min(8.5 / n, 0.97 * (n - 2) / (n * (n - 1)) ** 0.5)))


def caution(values: np.ndarray, noun: str = "runs") -> str:
    """Says why the standard error of these values' mean cannot be trusted, or returns ""."""
    if np.isinf(values).any():
        return f"some {noun} infinite"
    if values.size > 1 and are_equal(values):
        return f"all {noun} equal"
    return f"rests on a few {noun}" if rests_on_few(values) else ""
