"""Rank tests that stay right under ties, and the chance that one value is less than another.

Where most runs are equal, a statistic takes few values, and the normal law that SciPy falls back on
under ties is far off. With four unequal runs among 32 it gives 0.04 for 0.10. So these tests count
the rearrangements themselves wherever that is quick, which it is when few runs differ.
"""

import numpy as np
import scipy.special

from jaxdg._src.base.statistics import differ

_DIGITS_OF_A_TIE = 11  # Its two ends may lie ten times as far apart as two neighbours in it.
_ROUNDING = 1e-12  # Distances from a mean that differ by less, relatively, are equal.
_MOST_WORK = 2e7  # Additions to count with: about 20 ms.
_A_STEP = 5e3  # The additions that NumPy could make in the time that calling it takes.
# For counting, scores are rounded to so many levels. The test stays exact, on the rounded scores.
_LEVELS_OF_RANKS, _LEVELS_OF_DIFFERENCES = 128, 4096


def _doubled_ranks(values: np.ndarray) -> np.ndarray:
    """Returns twice the ranks, which are whole numbers. Equal values share their mean rank."""
    distinct, places = np.unique(values, return_inverse=True)
    starts = np.append(True, differ(distinct[1:], distinct[:-1]))
    # Very many runs can each lie within rounding of the next, and yet have a real spread.
    is_spread = differ(distinct[starts], distinct[np.roll(starts, -1)], digits=_DIGITS_OF_A_TIE)
    starts |= is_spread[np.cumsum(starts) - 1]
    ties = np.bincount(places := (np.cumsum(starts) - 1)[places])
    return (2 * np.cumsum(ties) - ties + 1)[places]


def of_runs(x: np.ndarray, y: np.ndarray, is_paired: bool) -> tuple[float, float]:
    """Returns the chance that an x is under a y, with ties as half, and a p-value for equal laws.

    The test is Mann and Whitney's. For pairs it has the same ranks, and swaps only within a pair.
    """
    if not (x.size and y.size):
        return np.nan, np.nan
    of_x, of_y = np.split(_doubled_ranks(np.concatenate([x, y])), [x.size])
    chance = (of_y.sum(dtype=float) - y.size * (y.size + 1)) / (2.0 * x.size * y.size)
    return chance, _by_signs(of_x - of_y) if is_paired else _by_choices(of_x, of_y)


def of_instances(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Returns the share of pairs with x under y, ties as half, and Wilcoxon's p-value."""
    if not x.size:
        return np.nan, np.nan
    gaps = x[differ(x, y)] - y[differ(x, y)]
    signs = np.sign(gaps).astype(int)
    p_value = _by_signs(signs * _doubled_ranks(np.abs(gaps))) if gaps.size else 1.0
    return (1 - signs.sum() / x.size) / 2, p_value


def _in_levels(scores: np.ndarray, span: int, levels: int) -> np.ndarray:
    """Returns whole scores in their largest common unit, rounded if they span too many of it."""
    unit = max(np.gcd.reduce(scores), span / levels)
    return np.round(scores / unit).astype(int)


def _normal_tails(distance: float, variance: float, step: float) -> float:
    """Returns the two-sided p-value of a sum that moves in steps, so far from its mean."""
    return min(1.0, 2 * scipy.special.ndtr(-(distance - step / 2) / np.sqrt(variance)))


def _tails(ways: np.ndarray, distances: np.ndarray, observed: float) -> float:
    """Returns the share of the ways that are at least as far from the mean as the one observed."""
    return min(1.0, ways[distances >= observed * (1 - _ROUNDING)].sum() / ways.sum())


def _by_signs(scores: np.ndarray) -> float:
    """Returns the two-sided p-value of a sum of whole scores, if each has a random sign."""
    if not (scores := scores[scores != 0]).size:
        return 1.0
    levels = _in_levels(scores, np.abs(scores).max(), _LEVELS_OF_DIFFERENCES)
    sizes = np.abs(levels[levels != 0])
    if sizes.size * (sizes.sum() + _A_STEP) > _MOST_WORK:
        variance = np.sum(scores.astype(float) ** 2)
        return _normal_tails(abs(scores.sum()), variance, 2 * np.gcd.reduce(scores))
    chances = np.ones(1)  # Of each sum of the positive scores.
    for size in sizes:
        zeros = np.zeros(size)
        chances = (np.append(chances, zeros) + np.append(zeros, chances)) / 2
    return _tails(chances, np.abs(2 * np.arange(chances.size) - sizes.sum()), abs(levels.sum()))


def _by_choices(x: np.ndarray, y: np.ndarray) -> float:
    """Returns the two-sided p-value of one sample's sum of whole scores, if it is a random part."""
    count, scores = min(x.size, y.size), np.concatenate(sorted((x, y), key=len))
    values, ties = np.unique(scores, return_counts=True)
    if values.size == 1:
        return 1.0
    scores = scores - values[ties.argmax()]  # The commonest then adds nothing to a sum.
    levels = _in_levels(scores, np.ptp(scores), _LEVELS_OF_RANKS)
    others = levels[levels != 0]
    most = min(count, others.size)
    if others.size * (most**2 * np.ptp(others) + _A_STEP) > _MOST_WORK:
        variance = scores.var(ddof=1) * x.size * y.size / scores.size
        distance = abs(scores[:count].sum() - count * scores.mean())
        return _normal_tails(distance, variance, np.gcd.reduce(scores))
    sums, chances = _law_of_sum(others, levels.size - others.size, count)
    mean = count * levels.mean()
    return _tails(chances, np.abs(sums - mean), abs(levels[:count].sum() - mean))


def _law_of_sum(scores: np.ndarray, zeros: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the sums, and their chances, of so many drawn from some scores and some zeros."""
    most, least = min(count, scores.size), scores.min()
    taken = np.arange(most + 1)[:, None]
    # Row j is the law of the sum of j of the scores so far, each less the least.
    laws = np.zeros((most + 1, most * np.ptp(scores) + 1))
    laws[0, 0] = 1
    for seen, score in enumerate(scores - least, start=1):
        has_this = np.minimum(taken[1:] / seen, 1)
        added = has_this * laws[:-1, : laws.shape[1] - score]
        laws[1:] *= 1 - has_this
        laws[1:, score:] += added
    log_ways = _log_choose(scores.size, taken) + _log_choose(zeros, count - taken)
    sums = np.arange(laws.shape[1]) + taken * least
    return sums, laws * np.exp(log_ways - log_ways.max())


def _log_choose(n: int, k: np.ndarray) -> np.ndarray:
    """Returns the logarithm of the number of ways to choose k of n, which is -inf if k > n."""
    whole, chosen, left = (scipy.special.gammaln(x + 1) for x in (n, k, np.maximum(n - k, 0)))
    return np.where(k <= n, whole - chosen - left, -np.inf)
