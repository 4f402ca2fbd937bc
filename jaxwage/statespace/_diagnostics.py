"""The diagnostics of the paper's tables, and principal components of a fitted covariance."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Float, Int

from jaxwage.errors import InputError, check_count
from jaxwage.numerics.batching import map_rows
from jaxwage.numerics.checks import as_float, check_shape
from jaxwage.numerics.linalg import cholesky, eigh, solve_lower
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless
from jaxwage.statespace._inputs import drop_series_axis, read_data, read_system
from jaxwage.statespace._model import Parameters, StateSpace, Structural
from jaxwage.statespace._posterior import (
    REMEDIES,
    Posterior,
    estimate_recursively,
    innovations,
    posterior,
)
from jaxwage.statespace._precision import full_precision
from jaxwage.statespace._recursions import diagonals


class Diagnostics(Result):
    """Checks of a model, for each series.

    `residuals` are standardised one-step errors. `statistics` and `p_values` hold `box_ljung`,
    `bowman_shenton` and, if there is one, `seasonal`. The `auxiliary` residuals are the t-ratios
    that an outlier (`irregular`), or a break in the `level` or `slope`, would have at each date.
    A residual is NaN where the data cannot give one.
    """

    residuals: Float[Array, "time *series"]
    prediction_error: Float[Array, "*series"]
    autocorrelations: Float[Array, "lag *series"]
    statistics: Mapping[str, Float[Array, "*series"]]
    p_values: Mapping[str, Float[Array, "*series"]]
    auxiliary: Mapping[str, Float[Array, "time *series"]]
    degrees_of_freedom: tuple[tuple[str, int], ...] = eqx.field(static=True)
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES | {
        Status.INFEASIBLE: "Too few residuals vary for the diagnostics. Use a longer series."
    }


class PrincipalComponents(Result):
    """Eigenvalues from the largest down, their shares of the total, and unit loadings."""

    variances: Float[Array, " component"]
    shares: Float[Array, " component"]
    loadings: Float[Array, "series component"]
    remedies: ClassVar[Mapping[Status, str]] = {
        Status.DEGENERATE: "The covariance is zero, so it has no principal components."
    }


def chi_squared_tail(statistic: Array, degrees: Any, most: int | None = None) -> Array:
    r"""A finite sum, which compiles far faster than the incomplete gamma function.

    With $h$ half the statistic and $\nu$ degrees, the tail is $\sum_p h^p e^{-h} / \Gamma(p + 1)$
    over $p = \nu/2 - 1, \nu/2 - 2, \dots \ge 0$, plus $\mathrm{erfc}\sqrt{h}$ if $\nu$ is odd.
    The `degrees` may be traced, if the `most` that they can be is given.
    """
    half = jnp.maximum(statistic / 2, jnp.finfo(statistic.dtype).tiny)
    doubled = np.arange((most or degrees) - 1).reshape((-1,) + (1,) * half.ndim)  # 2 p
    factorials = np.reshape([math.lgamma(each / 2 + 1) for each in doubled.flat], doubled.shape)
    terms = jnp.exp(doubled / 2 * jnp.log(half)[None] - half[None] - factorials)
    odd = degrees & 1
    tail = jnp.sum(terms * ((doubled < degrees) & (doubled % 2 == odd)), axis=0)
    return jnp.minimum(tail + odd * erfc(jnp.sqrt(half)) if most or odd else tail, 1)


def usual_lags(model: Structural, dates: int) -> int:
    """Two years of a seasonal series, else the root of the length; at most half the length."""
    wanted = round(2 * model.seasonal) if model.seasonal else math.isqrt(dates)
    return max(min(max(wanted, model.count_parameters() + 1), dates // 2), 1)


def diagnose(
    model: Structural,
    parameters: Parameters,
    y: Float[ArrayLike, "time *series"],
    *,
    lags: int | None = None,
    regressors: Float[ArrayLike, "time regressor"] | None = None,
    interventions: Int[ArrayLike, " intervention"] | None = None,
) -> Diagnostics:
    """Residual diagnostics. One residual is lost for each diffuse state and each coefficient.

    The prediction standard error and the seasonal test refer to the last observed date. The
    Box-Ljung test of `lags` autocorrelations loses a degree of freedom for each parameter but one.
    The default `lags` follows the number of rows, so give it when series are padded.
    """
    series, matrix = read_data(model, y, regressors, interventions)
    lags = usual_lags(model, len(series)) if lags is None else lags
    check_count("lags", lags)
    if lags >= len(series):
        raise InputError(f"lags={lags} must be below the number of dates, {len(series)}.")
    system = read_system(model, parameters, series)
    return drop_series_axis(y, _diagnose(model, system, series, matrix, int(lags)))


@eqx.filter_jit
@full_precision()
def _diagnose(
    model: Structural, system: StateSpace, y: Array, regressors: Array, lags: int
) -> Diagnostics:
    return diagnostics_of(model, system, posterior(system, y, regressors), y, lags)


def diagnostics_of(
    model: Structural,
    system: StateSpace,
    found: Posterior,
    y: Array,
    lags: int,
    tested: ArrayLike | None = None,
) -> Diagnostics:
    """Box-Ljung's test is of the first `tested` of the lags, by default all.

    `tested` may be traced, so with it the static `degrees_of_freedom` leave that test out.
    """
    before, _ = estimate_recursively(found.forward)
    error, variance = innovations(system, found.forward, before, y)
    residuals = error / jnp.sqrt(variance)
    of_series = partial(_residual_statistics, lags=lags, tested=lags if tested is None else tested)
    correlations, statistics = jax.vmap(of_series, 1, -1)(residuals)
    degrees = {"box_ljung": box_ljung_degrees(model, lags), "bowman_shenton": 2}
    if model.seasonal:
        statistics["seasonal"] = _seasonal_wald(model, found, _last(~jnp.isnan(y)))
        degrees["seasonal"] = model.states.count("seasonal")
    p_values = {}
    if tested is not None:
        most = degrees.pop("box_ljung")
        traced = jnp.maximum(tested + 1 - model.count_parameters(), 1)
        p_values["box_ljung"] = chi_squared_tail(statistics["box_ljung"], traced, most)
    p_values |= {name: chi_squared_tail(statistics[name], degrees[name]) for name in degrees}
    final = variance[_last(~jnp.isnan(variance)), np.arange(y.shape[1])]
    few = ~jnp.all(jnp.isfinite(statistics["bowman_shenton"]))
    status = first_failure((found.status != 0, found.status), (few, Status.INFEASIBLE))
    parts = jnp.sqrt(final), correlations, statistics, p_values, _auxiliary(model, found)
    return nan_unless(status == 0, Diagnostics(status, residuals, *parts, tuple(degrees.items())))


def box_ljung_degrees(model: Structural, lags: int) -> int:
    """The lags, less the fitted parameters other than the scale."""
    return max(lags + 1 - model.count_parameters(), 1)


def _last(seen: Array) -> Array:
    return jnp.max(seen * jnp.arange(len(seen))[:, None], axis=0)


def _residual_statistics(
    residuals: Array, lags: int, tested: ArrayLike
) -> tuple[Array, dict[str, Array]]:
    r"""The autocorrelations $r_j$ of $n$ residuals, and two tests.

    Box-Ljung is $n (n + 2) \sum_j r_j^2 / n_j$, with $n_j$ observed pairs at lag $j$.
    Bowman-Shenton is $n (\text{skewness}^2 / 6 + (\text{kurtosis} - 3)^2 / 24)$.
    """
    seen = ~jnp.isnan(residuals)
    count = jnp.sum(seen, dtype=residuals.dtype)
    centred = jnp.where(seen, residuals - jnp.nanmean(residuals), 0)
    scaled = centred / jnp.sqrt(jnp.sum(centred**2) / count)
    both = jnp.stack([scaled, seen.astype(scaled.dtype)], axis=1)
    products, pairs = lagged_products(both, lags)[1:].T
    correlations = products / count
    normality = jnp.sum(scaled**3) ** 2 / 6 + (jnp.sum(scaled**4) - 3 * count) ** 2 / 24
    squares = jnp.where(jnp.arange(lags) < tested, correlations**2, 0)
    return correlations, {
        "box_ljung": count * (count + 2) * jnp.sum(squares / jnp.maximum(pairs, 1)),
        "bowman_shenton": normality / count,
    }


def lagged_products(columns: Array, lags: int) -> Float[Array, "lag column"]:
    r"""$\sum_t x_t x_{t+j}$ of each column, for $j$ from 0 to `lags`."""
    padded = jnp.pad(columns, ((0, lags), (0, 0)))

    def at(lag: Array) -> Array:
        return jnp.sum(columns * lax.dynamic_slice_in_dim(padded, lag, len(columns)), axis=0)

    return map_rows(at, jnp.arange(lags + 1), elements=2 * columns.size)


def _seasonal_wald(model: Structural, found: Posterior, last: Array) -> Array:
    """$a' V^{-1} a$ for each series' smoothed seasonal states $a$ at `last`, of covariance $V$."""
    own = np.flatnonzero(np.array(model.states) == "seasonal") * len(last)

    def wald(series: Array, date: Array) -> Array:
        states = own + series
        mean = found.mean[date][states]
        spread = mean @ found.diffuse.root
        root = cholesky(found.covariance[date][states][:, states] + spread @ spread.T)
        return jnp.sum(solve_lower(root, mean @ found.diffuse.estimate) ** 2)

    return jax.vmap(wald)(jnp.arange(len(last)), last)


def _auxiliary(model: Structural, found: Posterior) -> dict[str, Array]:
    r"""The scores $u_t$ and $r_{t-1}$ over their standard errors, with $\delta$ estimated."""

    def t_ratio(score: Array, information: Array) -> Array:
        variance = information - jnp.sum((score @ found.diffuse.root[None]) ** 2, axis=2)
        clear = variance > jnp.finfo(variance.dtype).eps ** 0.6 * information
        ratio = score @ found.diffuse.estimate / jnp.sqrt(jnp.where(clear, variance, 1))
        return jnp.where(clear, ratio, jnp.nan)

    backward, series = found.backward, found.forward.error.shape[1]
    ratios = {"irregular": t_ratio(backward.score, diagonals(backward.information))}
    states = t_ratio(backward.state_score, diagonals(backward.state_information))
    for i, name in enumerate(model.states[:2]):
        if name in ("level", "slope"):
            ratios[name] = states[:, i * series : (i + 1) * series]
    return ratios


def principal_components(covariance: Float[ArrayLike, "series series"]) -> PrincipalComponents:
    """Principal components of a covariance matrix, such as `fit.variances["slope"]`.

    Each loading's largest entry is positive. A share near one suggests a single common trend.
    """
    matrix = as_float("covariance", covariance)
    check_shape("covariance", matrix, ("series", "series"))
    check_shape("covariance", matrix, (len(matrix), len(matrix)))
    return _principal_components(matrix)


@jax.jit
def _principal_components(matrix: Array) -> PrincipalComponents:
    values, vectors = eigh(matrix)
    slack = jnp.finfo(matrix.dtype).eps ** 0.5 * jnp.max(jnp.abs(matrix))
    valid = (values[0] >= -slack) & jnp.all(jnp.abs(matrix - matrix.T) <= slack)
    values, vectors = jnp.maximum(values[::-1], 0), vectors[:, ::-1]
    largest = jnp.take_along_axis(vectors, jnp.argmax(jnp.abs(vectors), axis=0)[None], axis=0)
    status = first_failure((~valid, Status.INVALID_INPUT), (values[0] == 0, Status.DEGENERATE))
    found = PrincipalComponents(status, values, values / values.sum(), vectors * jnp.sign(largest))
    return nan_unless(status == 0, found)
