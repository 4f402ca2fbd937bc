"""The Kalman filter and smoother, for any time-invariant linear Gaussian model."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxwage.errors import InputError
from jaxwage.numerics.checks import as_float, check_shape
from jaxwage.numerics.status import Result, Status, nan_unless
from jaxwage.statespace._inputs import as_regressors, as_series, check_size, drop_series_axis
from jaxwage.statespace._model import StateSpace
from jaxwage.statespace._posterior import (
    REMEDIES,
    checked_forward,
    estimate_recursively,
    innovations,
    integrate_out_diffuse,
    posterior,
)
from jaxwage.statespace._precision import full_precision
from jaxwage.statespace._recursions import symmetric


class Filtered(Result):
    """The state at each date, given the data up to and including that date.

    A state that those data do not yet determine has an infinite variance. An innovation is NaN
    where its value is missing, or determines a diffuse state or a coefficient.
    """

    log_likelihood: Float[Array, ""]
    mean: Float[Array, "time state"]
    covariance: Float[Array, "time state state"]
    innovations: Float[Array, "time *series"]
    innovation_variances: Float[Array, "time *series"]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


class Smoothed(Result):
    """The state at each date, given all the data."""

    log_likelihood: Float[Array, ""]
    mean: Float[Array, "time state"]
    covariance: Float[Array, "time state state"]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


def kalman_filter(
    system: StateSpace,
    y: Float[ArrayLike, "time *series"],
    *,
    regressors: Float[ArrayLike, "time regressor"] | None = None,
) -> Filtered:
    """Filter from an exact diffuse start. Differentiable in the system and the data.

    The log-likelihood is Durbin and Koopman's diffuse one. NaN marks a missing value, so series of
    unequal length share a batch when padded with NaN. Each series gets its own diffuse coefficient
    on each regressor.
    """
    found = _filter(*_read(system, y, regressors))
    errors = drop_series_axis(y, (found.innovations, found.innovation_variances))
    return Filtered(found.status, found.log_likelihood, found.mean, found.covariance, *errors)


def kalman_smoother(
    system: StateSpace,
    y: Float[ArrayLike, "time *series"],
    *,
    regressors: Float[ArrayLike, "time regressor"] | None = None,
) -> Smoothed:
    """Smooth from an exact diffuse start. The arguments are those of `kalman_filter`."""
    return _smooth(*_read(system, y, regressors))


def _read(
    system: StateSpace, y: ArrayLike, regressors: ArrayLike | None
) -> tuple[StateSpace, Array, Array]:
    if not isinstance(system, StateSpace):
        raise InputError(
            f"system must be a statespace.StateSpace, not {type(system).__name__}. "
            "A Structural model gives one with .state_space(parameters)."
        )
    series = as_series(y).astype(float)
    (dates, count), matrix = series.shape, as_regressors(len(series), regressors)
    names = ("transition", "design", "state_noise", "observation_noise", "initial_covariance")
    arrays = [as_float(name, getattr(system, name)).astype(float) for name in names]
    check_shape("transition", arrays[0], ("state", "state"))
    states = len(arrays[0])
    square = (states, states)
    shapes = (square, (count, states), square, (count, count), square)
    for name, array, shape in zip(names, arrays, shapes, strict=True):
        check_shape(name, array, shape)
    if len(set(system.diffuse) & set(range(states))) < len(system.diffuse):
        raise InputError(f"diffuse={system.diffuse} must list different states below {states}.")
    check_size(dates, states + count * matrix.shape[1])
    return StateSpace(*arrays, diffuse=system.diffuse), series, matrix  # pyright: ignore


@eqx.filter_jit
@full_precision()
def _filter(system: StateSpace, y: Array, regressors: Array) -> Filtered:
    r"""Update each prediction with its own date's data, then integrate $\delta$ out.

    With $G = P Z' F^{-1}$, the mean is $a + G v$ and the covariance
    $(I - G Z) P (I - G Z)' + G H G'$, in the symbols of `_recursions`.
    """
    forward, diffuse, status = checked_forward(system, y, regressors)
    before, after = estimate_recursively(forward)
    gain = forward.covariance @ system.design.T[None] @ forward.whitener.mT @ forward.whitener
    error_loading = jnp.eye(len(system.transition))[None] - gain @ system.design[None]
    given_delta = (
        error_loading @ forward.covariance @ error_loading.mT
        + gain @ system.observation_noise[None] @ gain.mT
    )
    moments = integrate_out_diffuse(forward.mean + gain @ forward.error, given_delta, after)
    errors = innovations(system, forward, before, y)
    return nan_unless(status == 0, Filtered(status, diffuse.log_likelihood, *moments, *errors))


@jax.jit
@full_precision()
def _smooth(system: StateSpace, y: Array, regressors: Array) -> Smoothed:
    found = posterior(system, y, regressors)
    given_delta = found.mean @ found.diffuse.root[None]
    mean = found.mean @ found.diffuse.estimate
    covariance = symmetric(found.covariance + given_delta @ given_delta.mT)
    smoothed = Smoothed(found.status, found.diffuse.log_likelihood, mean, covariance)
    return nan_unless(found.status == 0, smoothed)
