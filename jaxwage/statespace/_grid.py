r"""Where the search for signal-noise ratios starts, and the coordinates that it moves in.

A point holds a standard deviation $s$ for each component (the stationary one, for the cycle and the
AR(1)), scaled so that the largest is one, and then an angle $\theta$ for each coefficient:

- a disturbance's variance is $s^2$, times $1 - \rho^2$ for an AR coefficient or a damping $\rho$;
- the AR coefficient is $0.999 \sin\theta$, and the cycle's damping $0.999 \sin^2\theta$;
- the cycle's frequency is $\lambda_0 + (\pi - \lambda_0) \sin^2\theta$, where $\lambda_0$ is
  `LEAST_FREQUENCY`.

These maps reach their bounds smoothly, so a zero variance is an ordinary minimum.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxwage.statespace._model import Parameters, Structural, coefficients
from jaxwage.statespace._trial_filter import TrialParameters

MOST_PERSISTENCE = 0.999
LEAST_FREQUENCY = 2 * np.pi / 1000
MOST_POINTS = 2500


def resolution(model: Structural, dates: int) -> np.ndarray:
    """The smallest relative standard deviation of each component that the data could detect."""
    smallest = {"level": 3 / dates, "slope": 20 / dates**2, "seasonal": 2 / dates}
    return np.array([min(smallest.get(name, 0.2), 0.2) for name in model.components])


def to_coefficients(model: Structural, angles: Array) -> dict[str, Array]:
    """The angles are the cycle's damping and frequency, then the AR coefficient."""
    found = {"ar_coefficient": MOST_PERSISTENCE * jnp.sin(angles[-1])} if model.ar else {}
    if model.cycle:
        frequency = LEAST_FREQUENCY + (np.pi - LEAST_FREQUENCY) * jnp.sin(angles[1]) ** 2
        found["cycle_damping"] = MOST_PERSISTENCE * jnp.sin(angles[0]) ** 2
        found["cycle_period"] = 2 * np.pi / frequency
    return found


def to_angles(model: Structural, parameters: Parameters) -> Array:
    """The inverse of `to_coefficients`."""
    sines: list[Any] = []
    if model.cycle:
        share = (2 * np.pi / parameters.cycle_period - LEAST_FREQUENCY) / (np.pi - LEAST_FREQUENCY)
        sines += [(parameters.cycle_damping / MOST_PERSISTENCE) ** 0.5, jnp.abs(share) ** 0.5]
    if model.ar:
        sines.append(parameters.ar_coefficient / MOST_PERSISTENCE)
    return jnp.arcsin(jnp.clip(jnp.array(sines, float), -1, 1))


def shock_shares(found: dict[str, Any]) -> dict[str, Array]:
    """The disturbance's variance over the stationary one, for the components that have both."""
    names = {"ar": "ar_coefficient", "cycle": "cycle_damping"}
    return {name: 1 - found[key] ** 2 for name, key in names.items() if found.get(key) is not None}


def to_parameters(model: Structural, point: Array) -> Parameters:
    """Relative variances and coefficients. Further axes of `point` are kept."""
    found = to_coefficients(model, point[len(model.components) :])
    shares = shock_shares(found)
    variances = {
        name: point[i] ** 2 * shares.get(name, 1.0) for i, name in enumerate(model.components)
    }
    return Parameters(variances, **found)


def to_point(model: Structural, parameters: Parameters) -> Array:
    """The inverse of `to_parameters`, for one series."""
    shares = shock_shares(vars(parameters))
    variances = [parameters.variances[name] / shares.get(name, 1.0) for name in model.components]
    deviations = jnp.sqrt(jnp.array(variances, float).reshape(-1))
    return jnp.concatenate([deviations / jnp.max(deviations), to_angles(model, parameters)])


def to_trials(model: Structural, points: Array) -> TrialParameters:
    """One point a row, as the filter takes them."""
    parameters = to_parameters(model, points.T)
    stationary = [(i, name) for i, name in enumerate(model.components) if name in ("ar", "cycle")]
    initial = {name: points[:, i] ** 2 for i, name in stationary}
    return TrialParameters(parameters.variances, initial, coefficients(model, parameters))


@cache
def starting_grid(model: Structural, dates: int) -> tuple[np.ndarray, np.ndarray]:
    """Points that cover the parameters, zero variances included, and each point's neighbours."""
    names = model.components
    reference = next(name for name in ("irregular", "ar", "cycle", names[0]) if name in names)
    axes = [
        np.ones(1) if name == reference else _ratios(name, least)
        for name, least in zip(names, resolution(model, dates), strict=True)
    ]
    if model.cycle:
        axes.append(np.arcsin(np.sqrt([0.6, 0.9, 0.99])))
        frequencies = np.concatenate([np.geomspace(0.08, 0.3, 5), np.linspace(0.38, 3.05, 29)])
        axes.append(np.arcsin(np.sqrt(frequencies / np.pi)))
    if model.ar:
        axes.append(np.arcsin([-0.9, -0.4, 0.1, 0.5, 0.8, 0.95]))
    shape = [len(axis) for axis in axes]
    cells = np.arange(np.prod(shape))
    if len(cells) > MOST_POINTS:
        cells = np.random.default_rng(0).choice(cells, MOST_POINTS, replace=False)
    index = np.stack(np.unravel_index(cells, shape), axis=1)
    points = np.stack([axis[index[:, i]] for i, axis in enumerate(axes)], axis=1)
    deviations = points[:, : len(names)]
    # A trend or a seasonal is measured against all the stationary noise together.
    stationary = np.isin(names, ("irregular", "ar", "cycle", reference))
    deviations[:, ~stationary] *= np.linalg.norm(deviations[:, stationary], axis=1, keepdims=True)
    deviations /= deviations.max(axis=1, keepdims=True)
    return points, _neighbours(index, sum(size > 1 for size in shape))


def _ratios(name: str, least: float) -> np.ndarray:
    """A component's axis of the grid: its standard deviations relative to the reference."""
    if name in ("ar", "cycle"):
        return np.array([0.25, 0.6, 1.5, 6.0] if name == "ar" else [0.3, 1.0, 4.0])
    most, factor = {"level": (4.0, 2.3), "slope": (3.0, 2.2), "seasonal": (1.0, 3.6)}[name]
    count = 1 + int(np.ceil(np.log(most / least) / np.log(factor)))
    return np.concatenate([[0.0], np.geomspace(least, most, count)])


def _neighbours(index: np.ndarray, dimensions: int) -> np.ndarray:
    """The nearest points, one step away along an axis in a full grid. A point pads its own list."""
    squares = np.sum(index**2, axis=1)
    distance = squares[:, None] + squares[None] - 2 * index @ index.T
    nearest = np.argsort(distance, axis=1, kind="stable")[:, : 2 * dimensions + 1]
    if len(index) == MOST_POINTS:
        return nearest
    return np.where(np.take_along_axis(distance, nearest, axis=1) <= 1, nearest, nearest[:, :1])
