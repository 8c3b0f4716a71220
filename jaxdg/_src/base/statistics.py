"""When a sample's standard error can be trusted."""

import numpy as np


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


def caution(values: np.ndarray) -> str:
    """Says why the standard error of these runs' mean cannot be trusted, or returns ""."""
    if values.size > 1 and are_equal(values):
        return "all runs equal"
    return "rests on a few runs" if rests_on_few(values) else ""
