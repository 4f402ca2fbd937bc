"""Smoothed components, level contrasts, the smoother's weights and forecasts."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float, Int

from jaxwage.errors import check_count
from jaxwage.numerics.checks import as_array
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless
from jaxwage.statespace._inputs import (
    as_position,
    as_series,
    drop_series_axis,
    read_data,
    read_system,
)
from jaxwage.statespace._model import Parameters, StateSpace, Structural, loadings
from jaxwage.statespace._posterior import REMEDIES, Posterior, deviation, posterior
from jaxwage.statespace._precision import full_precision
from jaxwage.statespace._recursions import diagonals, regression_design


class Decomposition(Result):
    """Smoothed components and their root mean square errors, by name.

    `trend` includes the level shifts, `regression` is the effect of the regressors, and `signal`
    is everything but the `irregular`. Coefficients list the interventions, then the regressors.
    """

    log_likelihood: Float[Array, ""]
    estimates: Mapping[str, Float[Array, "time *series"]]
    std_errors: Mapping[str, Float[Array, "time *series"]]
    coefficients: Float[Array, "coefficient *series"]
    coefficient_errors: Float[Array, "coefficient *series"]
    trend_covariance: Float[Array, "time *pair"]  # of the trends' errors, between series
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES

    @property
    def t_ratios(self) -> Float[Array, "coefficient *series"]:
        """Each coefficient over its standard error."""
        return self.coefficients / self.coefficient_errors


class LevelContrast(Result):
    """The change in the trend between two dates, with a two-sided normal p-value."""

    estimate: Float[Array, "*series"]
    std_error: Float[Array, "*series"]
    p_value: Float[Array, "*series"]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


class SmootherWeights(Result):
    """The weight of each value in a trend. With several series, the last axis is the trend's."""

    weights: Float[Array, "time *series"]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


class Forecast(Result):
    """Forecasts of the series and of its trend, with their root mean square errors."""

    estimate: Float[Array, "horizon *series"]
    std_error: Float[Array, "horizon *series"]
    trend: Float[Array, "horizon *series"]
    trend_error: Float[Array, "horizon *series"]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


class SmootherInputs(NamedTuple):
    """Checked arguments. The first `shifts` regressors are the steps of the interventions."""

    model: Structural
    system: StateSpace
    y: Float[Array, "time series"]
    regressors: Float[Array, "time regressor"]
    shifts: int


def decompose(
    model: Structural,
    parameters: Parameters,
    y: Float[ArrayLike, "time *series"],
    *,
    regressors: Float[ArrayLike, "time regressor"] | None = None,
    interventions: Int[ArrayLike, " intervention"] | None = None,
) -> Decomposition:
    """Smooth every component. The errors treat the parameters as known; see `fit` for the rest."""
    found = drop_series_axis(
        y, _decompose(*read_smoother_inputs(model, parameters, y, regressors, interventions))
    )
    return eqx.tree_at(
        lambda r: r.trend_covariance, found, drop_series_axis(y, found.trend_covariance)
    )


def level_contrast(
    model: Structural,
    parameters: Parameters,
    y: Float[ArrayLike, "time *series"],
    *,
    start: Int[ArrayLike, ""] = 0,
    end: Int[ArrayLike, ""] = -1,
    regressors: Float[ArrayLike, "time regressor"] | None = None,
    interventions: Int[ArrayLike, " intervention"] | None = None,
) -> LevelContrast:
    r"""$\mu_{end} - \mu_{start}$ of (5.4) and (5.5), for any two row positions.

    The error is exact: it includes the covariance of the two estimates, which (5.6) leaves out.
    """
    inputs = read_smoother_inputs(model, parameters, y, regressors, interventions)
    dates = len(as_series(y))
    ends = as_position("start", start, dates), as_position("end", end, dates)
    return drop_series_axis(y, _contrast(*inputs, *ends))


def smoother_weights(
    model: Structural,
    parameters: Parameters,
    y: Float[ArrayLike, "time *series"],
    *,
    date: Int[ArrayLike, ""],
    regressors: Float[ArrayLike, "time regressor"] | None = None,
    interventions: Int[ArrayLike, " intervention"] | None = None,
) -> SmootherWeights:
    """The kernel of section 3.1 behind the trend at row `date`. Of `y`, only the gaps matter."""
    inputs = read_smoother_inputs(model, parameters, y, regressors, interventions)
    return drop_series_axis(
        y, drop_series_axis(y, _weights(*inputs, as_position("date", date, len(as_series(y)))))
    )


def forecast(
    model: Structural,
    parameters: Parameters,
    y: Float[ArrayLike, "time *series"],
    *,
    horizon: int,
    regressors: Float[ArrayLike, "time+horizon regressor"] | None = None,
    interventions: Int[ArrayLike, " intervention"] | None = None,
) -> Forecast:
    """Forecast the `horizon` dates after the last row. `regressors` must cover them too."""
    check_count("horizon", horizon)
    longer = jnp.pad(as_series(y), ((0, horizon), (0, 0)), constant_values=jnp.nan)
    inputs = read_smoother_inputs(model, parameters, longer, regressors, interventions)
    found = _decompose(*inputs)
    noise = jnp.diagonal(inputs.system.observation_noise)[None]
    error = jnp.sqrt(found.std_errors["signal"] ** 2 + noise)
    paths = found.estimates["signal"], error, found.estimates["trend"], found.std_errors["trend"]
    unknown = ~jnp.all(jnp.isfinite(inputs.regressors[-horizon:]))
    status = first_failure((unknown, Status.INVALID_INPUT), (True, found.status))
    return drop_series_axis(
        y, nan_unless(status == 0, Forecast(status, *(path[-horizon:] for path in paths)))
    )


def read_smoother_inputs(
    model: Structural, parameters: Parameters, y: Any, regressors: Any, interventions: Any
) -> SmootherInputs:
    series, matrix = read_data(model, y, regressors, interventions)
    shifts = 0 if interventions is None else as_array("interventions", interventions).size
    return SmootherInputs(model, read_system(model, parameters, series), series, matrix, shifts)


def _component_means(
    model: Structural, found: Posterior, regressors: Array, shifts: int, names: list[str]
) -> tuple[np.ndarray, Array]:
    """The loadings of components on the states, and their means as functions of (1, delta).

    Rows go by component, then by series.
    """
    states, series = np.array(model.states), found.forward.error.shape[1]
    is_shift = np.arange(regressors.shape[1]) < shifts
    own = {name: loadings(model) * (states == name) for name in names}
    own |= {"trend": states == "level", "slope": states == "slope", "signal": loadings(model)}
    loading = np.kron([own[name] for name in names], np.eye(series))
    mean = jnp.matmul(loading[None], found.mean)
    if regressors.shape[1]:
        used = {"trend": is_shift, "regression": ~is_shift, "signal": is_shift | True}
        chosen = [
            jnp.where(used.get(name, is_shift & False)[None], regressors, 0) for name in names
        ]
        direct = jnp.concatenate([regression_design(columns, series) for columns in chosen], axis=1)
        mean += jnp.pad(direct, ((0, 0), (0, 0), (mean.shape[2] - direct.shape[2], 0)))
    return loading, mean


@eqx.filter_jit
@full_precision()
def _decompose(
    model: Structural, system: StateSpace, y: Array, regressors: Array, shifts: int
) -> Decomposition:
    return decomposition_of(model, system, posterior(system, y, regressors), y, regressors, shifts)


def decomposition_of(
    model: Structural,
    system: StateSpace,
    found: Posterior,
    y: Array,
    regressors: Array,
    shifts: int,
) -> Decomposition:
    r"""Each component from the smoothed states.

    In the symbols of `_recursions`, the irregular is $H u_t$, with error variance $H - H D_t H$.
    The error of $\hat\delta$ adds to every variance.
    """
    delta, root = found.diffuse.estimate, found.diffuse.root
    names = ["trend", *dict.fromkeys(model.states[1:]), "signal"]
    names += ["regression"] * (regressors.shape[1] > shifts)
    loading, mean = _component_means(model, found, regressors, shifts, names)
    variance = jnp.einsum("is,tsr,ir->ti", loading, found.covariance, loading)
    if model.irregular:
        noise, names = system.observation_noise[None], [*names, "irregular"]
        mean = jnp.concatenate([mean, noise @ found.backward.score], axis=1)
        own = diagonals(noise - noise @ found.backward.information @ noise)
        variance = jnp.concatenate([variance, own], axis=1)
    both = mean @ delta, deviation(variance + jnp.sum((mean @ root[None]) ** 2, axis=2))
    estimates, errors = (dict(zip(names, jnp.hsplit(x, len(names)), strict=True)) for x in both)
    first, shape = 1 + len(system.diffuse), (regressors.shape[1], y.shape[1])
    spread = jnp.sqrt(jnp.sum(root[first:] ** 2, axis=1))
    coefficients = delta[first:].reshape(shape), spread.reshape(shape)
    value = found.diffuse.log_likelihood
    moved = mean[:, : y.shape[1]] @ root[None]
    trends = found.covariance[:, : y.shape[1], : y.shape[1]] + moved @ moved.mT
    result = Decomposition(found.status, value, estimates, errors, *coefficients, trends)
    return nan_unless(found.status == 0, result)


@eqx.filter_jit
@full_precision()
def _contrast(
    model: Structural,
    system: StateSpace,
    y: Array,
    regressors: Array,
    shifts: int,
    start: Array,
    end: Array,
) -> LevelContrast:
    r"""The change in the trend. Given $\delta$, the states at dates $s \le t$ have the covariance

    $$\mathrm{Cov}(\alpha_t, \alpha_s \mid y) = (I - P_t N_{t-1}) L_{t-1} \cdots L_s P_s,$$

    in the symbols of `_recursions`. The error of $\hat\delta$ adds to the variance.
    """
    found, dates = posterior(system, y, regressors), jnp.arange(len(y))
    loading, mean = _component_means(model, found, regressors, shifts, ["trend"])
    first, last, forward = jnp.minimum(start, end), jnp.maximum(start, end), found.forward

    def propagate(propagated: Array, date: tuple[Array, Array]) -> tuple[Array, None]:
        row, error_transition = date
        between = (first <= row) & (row < last)
        return jnp.where(between, error_transition @ propagated, propagated), None

    at_first = forward.covariance[first] @ loading.T
    propagated, _ = lax.scan(propagate, at_first, (dates, forward.error_transition))
    cross = (
        propagated - forward.covariance[last] @ found.backward.state_information[last] @ propagated
    )
    own = (found.covariance[first] + found.covariance[last]) @ loading.T
    change = mean[end] - mean[start]
    variance = jnp.diagonal(loading @ (own - 2 * cross))
    variance += jnp.sum((change @ found.diffuse.root) ** 2, axis=1)
    # Where the trend cannot move between the dates, all that is left is rounding.
    level = jnp.diagonal(loading @ own) + jnp.sum((mean[first] @ found.diffuse.root) ** 2, axis=1)
    moves = variance > 1e3 * jnp.finfo(y.dtype).eps * level
    estimate, error = moves * (change @ found.diffuse.estimate), deviation(moves * variance)
    p_value = 2 * ndtr(-jnp.abs(estimate) / jnp.where(moves, error, 1))
    outside = (first < 0) | (last >= len(y))
    status = first_failure((outside, Status.INVALID_INPUT), (True, found.status))
    return nan_unless(status == 0, LevelContrast(status, estimate, error, p_value))


@eqx.filter_jit
@full_precision()
def _weights(
    model: Structural, system: StateSpace, y: Array, regressors: Array, shifts: int, date: Array
) -> SmootherWeights:
    """The smoothed trend is linear in the data, so its weights are its gradient."""

    def trend(values: Array) -> tuple[Array, Array]:
        found = posterior(system, values, regressors)
        _, mean = _component_means(model, found, regressors, shifts, ["trend"])
        return mean[date] @ found.diffuse.estimate, found.status

    weights, status = jax.jacrev(trend, has_aux=True)(y)
    status = first_failure(((date < 0) | (date >= len(y)), Status.INVALID_INPUT), (True, status))
    return nan_unless(status == 0, SmootherWeights(status, jnp.moveaxis(weights, 0, -1)))
