"""Smoothed components, level contrasts, the smoother's weights and forecasts."""

from collections.abc import Mapping
from typing import Any, ClassVar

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
from jaxwage.statespace._inputs import as_position, as_series, like, read, read_system
from jaxwage.statespace._model import Parameters, StateSpace, Structural, loadings
from jaxwage.statespace._posterior import REMEDIES, Posterior, deviation, posterior
from jaxwage.statespace._recursions import diagonals, effects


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


def decompose(
    model: Structural,
    parameters: Parameters,
    y: Float[ArrayLike, "time *series"],
    *,
    regressors: Float[ArrayLike, "time regressor"] | None = None,
    interventions: Int[ArrayLike, " intervention"] | None = None,
) -> Decomposition:
    """Smooth every component. The errors treat the parameters as known; see `fit` for the rest."""
    found = like(y, _decompose(*read_problem(model, parameters, y, regressors, interventions)))
    return eqx.tree_at(lambda r: r.trend_covariance, found, like(y, found.trend_covariance))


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
    problem, dates = (
        read_problem(model, parameters, y, regressors, interventions),
        len(as_series(y)),
    )
    ends = as_position("start", start, dates), as_position("end", end, dates)
    return like(y, _contrast(*problem, *ends))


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
    problem = read_problem(model, parameters, y, regressors, interventions)
    return like(y, like(y, _weights(*problem, as_position("date", date, len(as_series(y))))))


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
    problem = read_problem(model, parameters, longer, regressors, interventions)
    found = _decompose(*problem)
    noise = jnp.diagonal(problem[1].observation_noise)[None]
    error = jnp.sqrt(found.std_errors["signal"] ** 2 + noise)
    paths = found.estimates["signal"], error, found.estimates["trend"], found.std_errors["trend"]
    unknown = ~jnp.all(jnp.isfinite(problem[3][-horizon:]))
    status = first_failure((unknown, Status.INVALID_INPUT), (True, found.status))
    return like(y, nan_unless(status == 0, Forecast(status, *(path[-horizon:] for path in paths))))


def read_problem(
    model: Structural, parameters: Parameters, y: Any, regressors: Any, interventions: Any
) -> tuple[Structural, StateSpace, Array, Array, int]:
    series, matrix = read(model, y, regressors, interventions)
    shifts = 0 if interventions is None else as_array("interventions", interventions).size
    return model, read_system(model, parameters, series), series, matrix, shifts


def _linear(
    model: Structural, found: Posterior, regressors: Array, shifts: int, names: list[str]
) -> tuple[np.ndarray, Array]:
    """The loadings of components on the states, and their means as functions of (1, delta).

    Rows go by component, then by series.
    """
    states, series = np.array(model.states), found.run.error.shape[1]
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
        direct = jnp.concatenate([effects(columns, series) for columns in chosen], axis=1)
        mean += jnp.pad(direct, ((0, 0), (0, 0), (mean.shape[2] - direct.shape[2], 0)))
    return loading, mean


@eqx.filter_jit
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
    delta, root = found.diffuse.estimate, found.diffuse.root
    names = ["trend", *dict.fromkeys(model.states[1:]), "signal"]
    names += ["regression"] * (regressors.shape[1] > shifts)
    loading, mean = _linear(model, found, regressors, shifts, names)
    variance = jnp.einsum("is,tsr,ir->ti", loading, found.covariance, loading)
    if model.irregular:
        noise, names = system.observation_noise[None], [*names, "irregular"]
        mean = jnp.concatenate([mean, noise @ found.back.score], axis=1)
        own = diagonals(noise - noise @ found.back.information @ noise)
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
def _contrast(
    model: Structural,
    system: StateSpace,
    y: Array,
    regressors: Array,
    shifts: int,
    start: Array,
    end: Array,
) -> LevelContrast:
    found, dates = posterior(system, y, regressors), jnp.arange(len(y))
    loading, mean = _linear(model, found, regressors, shifts, ["trend"])
    first, last, run = jnp.minimum(start, end), jnp.maximum(start, end), found.run

    def carry_on(link: Array, date: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where((first <= date[0]) & (date[0] < last), date[1] @ link, link), None

    link = lax.scan(carry_on, run.covariance[first] @ loading.T, (dates, run.carry))[0]
    cross = link - run.covariance[last] @ found.back.state_information[last] @ link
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
def _weights(
    model: Structural, system: StateSpace, y: Array, regressors: Array, shifts: int, date: Array
) -> SmootherWeights:
    def trend(values: Array) -> tuple[Array, Array]:
        found = posterior(system, values, regressors)
        mean = _linear(model, found, regressors, shifts, ["trend"])[1]
        return mean[date] @ found.diffuse.estimate, found.status

    weights, status = jax.jacrev(trend, has_aux=True)(y)
    status = first_failure(((date < 0) | (date >= len(y)), Status.INVALID_INPUT), (True, status))
    return nan_unless(status == 0, SmootherWeights(status, jnp.moveaxis(weights, 0, -1)))
