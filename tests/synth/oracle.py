"""Slow, plain versions of the estimators, on SciPy."""

import numpy as np
from scipy.optimize import nnls


def simplex(donors, treated):
    gaps = donors - treated[:, None]
    gaps = gaps / (np.abs(gaps).max() or 1)
    target = np.append(np.zeros(len(gaps)), 1)
    weights = nnls(np.vstack([gaps, np.ones(gaps.shape[1])]), target, maxiter=10_000)[0]
    return weights / weights.sum()


def inner(donors, treated, importance):
    """The donor weights for given predictor weights."""
    scale = np.sqrt(importance) / np.column_stack([donors, treated]).std(axis=1, ddof=1)
    return simplex(donors * scale[:, None], treated * scale)


def mean_rank(estimates, placebos, mask, effect=0.0):
    ranks = [
        (1 + (row[keep] < estimate - effect).sum()) / (keep.sum() + 2)
        for estimate, row, keep in zip(estimates, placebos, mask, strict=True)
    ]
    return np.mean(ranks)


def placebo_gaps(outcomes, pre):
    """Each column less its synthetic control from the other columns, fitted on the first rows."""
    gaps = []
    for unit, own in enumerate(outcomes.T):
        others = np.delete(outcomes, unit, axis=1)
        gaps.append(own - others @ simplex(others[:pre], own[:pre]))
    return np.transpose(gaps)
