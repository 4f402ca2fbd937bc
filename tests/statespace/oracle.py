"""Dense generalised least squares: slow, plain, and free of any recursion."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, toeplitz
from scipy.optimize import minimize


@dataclass
class Dense:
    """The joint law of all states and coefficients, given the observed values."""

    log_likelihood: float
    mean: np.ndarray  # (time, state)
    covariance: np.ndarray  # (time, state, time, state)
    coefficients: np.ndarray
    coefficient_errors: np.ndarray


def dense(system, y, regressors=None):
    y = np.asarray(y).reshape(len(y), -1)
    (dates, series), transition = y.shape, np.asarray(system.transition)
    states = len(transition)
    powers = [np.linalg.matrix_power(transition, t) for t in range(dates)]
    reach = np.block([[powers[t - s] * (s <= t) for s in range(dates)] for t in range(dates)])
    # Any finite variance on a diffuse state changes nothing, and allows a singular irregular.
    cushion = np.diag(np.isin(range(states), system.diffuse)) * np.max(system.observation_noise)
    shocks = block_diag(system.initial_covariance + cushion, *[system.state_noise] * (dates - 1))
    prior, seen = reach @ shocks @ reach.T, ~np.isnan(y).ravel()
    design = np.kron(np.eye(dates), system.design)[seen]
    regressors = np.zeros((dates, 0)) if regressors is None else regressors
    effects = np.kron(regressors, np.eye(series))[seen]
    start = reach[:, list(system.diffuse)]
    terms = np.hstack([design @ start, effects])
    start = np.pad(start, ((0, 0), (0, effects.shape[1])))
    noise = np.kron(np.eye(dates), system.observation_noise)[np.ix_(seen, seen)]
    spread, values = design @ prior @ design.T + noise, y.ravel()[seen]
    precision = np.linalg.inv(spread)
    inverse = np.linalg.inv(terms.T @ precision @ terms)
    delta = inverse @ terms.T @ precision @ values
    left, gain = values - terms @ delta, prior @ design.T @ precision
    moved = start - gain @ terms
    covariance = prior - gain @ design @ prior + moved @ inverse @ moved.T
    log_dets = np.linalg.slogdet(spread)[1] - np.linalg.slogdet(inverse)[1]
    first = len(system.diffuse)
    return Dense(
        -(len(values) * np.log(2 * np.pi) + log_dets + left @ precision @ left) / 2,
        (start @ delta + gain @ left).reshape(dates, states),
        covariance.reshape(dates, states, dates, states),
        delta[first:],
        np.sqrt(np.diag(inverse))[first:],
    )


def smooth_seasonal_maximum(y):
    """The highest likelihood of a smooth trend, a quarterly seasonal and noise, by brute force."""
    time = np.arange(len(y))
    waves = np.cos(np.pi * time / 2), np.sin(np.pi * time / 2), np.cos(np.pi * time)
    terms = np.stack([np.ones(len(y)), time, *waves], axis=1)
    ramp = np.maximum(time[:, None] - time[None, 1:], 0)
    seasonal = np.minimum.outer(time, time) * toeplitz(waves[0] + waves[2])
    basis = np.linalg.svd(terms)[0][:, 5:]
    parts = np.array([basis.T @ m @ basis for m in (np.eye(len(y)), ramp @ ramp.T, seasonal)])
    left, free = basis.T @ y, len(y) - 5
    constant = len(y) * np.log(2 * np.pi) + np.linalg.slogdet(terms.T @ terms)[1] + free

    def loss(roots):
        spread = np.tensordot(np.append(1, np.square(roots)), parts, 1)
        scale = left @ np.linalg.solve(spread, left) / free
        return (constant + np.linalg.slogdet(spread)[1] + free * np.log(scale)) / 2

    axis = np.append(0, np.geomspace(1e-3, 3, 13))
    starts = sorted(((a, b) for a in axis for b in axis), key=loss)[:4]
    options = {"xatol": 1e-6, "fatol": 1e-9}
    return -min(minimize(loss, x, method="Nelder-Mead", options=options).fun for x in starts)
