"""Tests that the events' ranks are uniform, and that the placebos are normal.

E ranks whose mean has k times the variance of independent ones count as E / k ranks. For events in
one window with J donors that is about E J / (E + J), as in the two-sample forms of both tests.
"""

import warnings

import numpy as np
from numpy.polynomial.polynomial import polyval

# Marsaglia and Marsaglia (2004), "Evaluating the Anderson-Darling distribution".
_BELOW_TWO = (2.00012, 0.247105, -0.0649821, 0.0347962, -0.011672, 0.00168691)
_ABOVE_TWO = (1.0776, -2.30695, 0.43424, -0.082433, 0.008056, -0.0003146)
_MIDDLE = (-0.00022633, 6.54034, -14.6538, 14.458, -8.259, 1.91864)
_UPPER = (-130.2137, 745.2337, -1705.091, 1950.646, -1116.360, 255.7844)


def kolmogorov_smirnov(ranks: np.ndarray, inflation: float) -> tuple[float, float]:
    """D = sup_x |H(x) - x| for the ranks' distribution function H, and its p-value."""
    from scipy.stats import kstwo  # a second to import, and seldom needed

    steps = np.arange(len(ranks) + 1) / len(ranks)
    distance = max((steps[1:] - np.sort(ranks)).max(), (np.sort(ranks) - steps[:-1]).max())
    return float(distance), float(kstwo.sf(distance, max(round(len(ranks) / inflation), 1)))


def anderson_darling(ranks: np.ndarray, inflation: float) -> tuple[float, float]:
    """A^2 and its p-value, for the E sorted ranks p_1, ..., p_E.

    A^2 = -E - sum_e (2e - 1) (log(p_e) + log(1 - p_{E+1-e})) / E.
    """
    ordered, count = np.sort(ranks), len(ranks)
    logs = np.log(ordered) + np.log1p(-ordered[::-1])
    statistic = float(-count - np.arange(1, 2 * count, 2) @ logs / count)
    below = anderson_darling_cdf(statistic / inflation, max(round(count / inflation), 1))
    return statistic, float(np.clip(1 - below, 0, 1))


def anderson_darling_cdf(statistic: float, count: int) -> float:
    """The limiting law, with a correction for `count` values. Good to about four decimals."""
    if statistic < 2:
        limit = np.exp(-1.2337141 / statistic) * polyval(statistic, _BELOW_TWO) / statistic**0.5
    else:
        limit = np.exp(-np.exp(polyval(statistic, _ABOVE_TWO)))
    knee = 0.01265 + 0.1757 / count
    if limit > 0.8:
        error = polyval(limit, _UPPER)
    elif limit > knee:
        error = polyval((limit - knee) / (0.8 - knee), _MIDDLE) * (0.04213 + 0.01365 / count)
    else:
        t = limit / knee
        error = t**0.5 * (1 - t) * (49 * t - 102) * polyval(1 / count, (6e-5, 78e-5, 37e-4))
    return float(limit + error / count)


def shapiro_wilk(values: np.ndarray) -> tuple[float, float]:
    """The statistic of normality and its p-value; NaN for fewer than three distinct values."""
    from scipy.stats import shapiro

    if len(np.unique(values)) < 3:
        return np.nan, np.nan
    with warnings.catch_warnings():
        # The docs state that the p-value is approximate beyond 5,000 values.
        warnings.filterwarnings("ignore", ".*N > 5000")
        result = shapiro(values)
    return float(result.statistic), float(result.pvalue)
