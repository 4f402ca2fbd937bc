"""The definitions, in slow and plain NumPy."""

from fractions import Fraction
from itertools import accumulate

import numpy as np
from scipy.optimize import linprog


def quantile(values, points, weights=None):
    """The smallest value whose share of the weight reaches each point, in exact arithmetic."""
    order = np.argsort(values)
    weights = np.ones(len(values)) if weights is None else np.asarray(weights, float)
    running = list(accumulate(map(Fraction, weights[order])))
    wanted = [Fraction(f"{point:.12g}") * running[-1] for point in points]
    return np.asarray(values)[order][np.searchsorted(running, wanted)]


def interpolated(values, points, width, weights=None):
    """The median formula for grouped data, at any probability."""
    bins = np.floor(np.asarray(values) / width + 0.5 + 1e-9).astype(int)
    mass = np.bincount(bins, weights)
    running, wanted = np.cumsum(mass), np.asarray(points) * mass.sum()
    found = np.searchsorted(running, wanted * (1 - 1e-12))
    return width * (found + 0.5 - (running[found] - wanted) / mass[found])


def effects(periods, signs, points, comparator=0.5, weights=None):
    """The signed sum of log quantiles, less that at the comparator."""
    weights = [None] * len(periods) if weights is None else weights
    grid = [*points, comparator or 0.5]
    logs = np.log([quantile(x, grid, w) for x, w in zip(periods, weights, strict=True)])
    change = np.array(signs) @ logs
    return change[:-1] - (change[-1] if comparator else 0)


def changes_in_changes(samples, points):
    treated_before, treated_after, control_before, control_after = samples
    found = []
    for wage in quantile(treated_before, points):
        rank = Fraction(int(np.sum(control_before <= wage)), len(control_before))
        found.append(np.sort(control_after)[max(-(-rank * len(control_after) // 1), 1) - 1])
    return np.log(quantile(treated_after, points) / found)


def regression(design, outcome, point, weights):
    """The coefficients and the least check loss, by HiGHS on the dual program."""
    bounds = np.column_stack([(point - 1) * weights, point * weights])
    dual = linprog(-outcome, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=bounds)
    return -dual.eqlin.marginals, -dual.fun
