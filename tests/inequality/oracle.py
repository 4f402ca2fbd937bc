"""The indices from their definitions, in slow plain NumPy."""

import numpy as np
from scipy import special


def gini(y, w):
    return w @ np.abs(y[:, None] - y[None]) @ w / (2 * w.sum() * (w @ y))


def theil(y, w):
    ratio = y / np.average(y, weights=w)
    return np.average(special.xlogy(ratio, ratio), weights=w)


def std_error(index, y, w):
    """From central differences in each row's weight."""
    steps = 1e-5 * np.diag(w)
    scores = np.array([index(y, w + step) - index(y, w - step) for step in steps]) / 2e-5
    return np.sqrt(len(y) * scores.var(ddof=1))
