"""Contrasts between quantiles, and Brillinger's contrast between the ends of a series."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from jaxwage.errors import InputError, check_choice, check_count
from jaxwage.numerics.checks import as_float, as_vector, check_shape
from jaxwage.numerics.status import Result, Status, nan_unless
from jaxwage.statespace._diagnostics import lagged_products
from jaxwage.statespace._inputs import as_series
from jaxwage.statespace._model import check_period
from jaxwage.statespace._partial_sums import (
    DetrendedSeries,
    bartlett_lags,
    centre,
    fixed_terms,
    regress,
    window_lags,
)
from jaxwage.statespace._persistence import measure_persistence, sum_variances
from jaxwage.statespace._precision import full_precision

VARIANCES = ("sieve", "conservative", "exact", "long_run")


class BrillingerTest(Result):
    """A standard normal statistic, positive for a rise. Halve `p_value` for a one-sided test."""

    statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    remedies: ClassVar[Mapping[Status, str]] = {
        Status.INVALID_INPUT: "The series holds an infinity, or too few values. Repair it.",
        Status.SINGULAR: "Some season is never observed. Leave out the seasonal.",
        Status.DEGENERATE: "The series is constant or exactly seasonal, so it has no trend.",
    }


def apply_contrasts(
    y: Float[ArrayLike, "time series"], contrasts: Float[ArrayLike, "*contrast series"]
) -> Float[Array, "time *contrast"]:
    """Linear contrasts (5.1) of the columns. A gap in a column of zero weight does no harm.

    A contrast that is constant but for rounding comes back exactly constant.
    """
    series = as_series(y)
    given = as_float("contrasts", contrasts).astype(series.dtype)
    weights = jnp.atleast_2d(given)
    check_shape("contrasts", weights, ("contrast", series.shape[1]))
    found = _combine(series, weights)
    return found if given.ndim == 2 else found[:, 0]


@jax.jit
def _combine(series: Array, weights: Array) -> Array:
    terms = jnp.where(weights[None] == 0, 0, series[:, None] * weights[None])
    found = jnp.sum(terms, axis=2)
    rounding = 16 * jnp.finfo(found.dtype).eps * jnp.nanmax(jnp.abs(terms), axis=(0, 2))
    low, high = jnp.nanmin(found, axis=0), jnp.nanmax(found, axis=0)
    flat = (high - low < rounding)[None] & ~jnp.isnan(found)
    return jnp.where(flat, low[None], found)


def median_ratios(
    y: Float[ArrayLike, "time series"], *, median: int | None = None
) -> Float[Array, "time series-1"]:
    """(5.2): each other column less column `median`, by default the middle one."""
    count, median = _middle(y, median)
    return apply_contrasts(y, np.delete(np.eye(count) - np.eye(count)[median], median, axis=0))


def overall_inequality(
    y: Float[ArrayLike, "time series"], *, median: int | None = None
) -> Float[Array, " time"]:
    """(5.3): the ratios to the median above it, less those below. Columns are in rising order."""
    count, median = _middle(y, median)
    signs = np.sign(np.arange(count) - median)
    return apply_contrasts(y, signs - signs.sum() * np.eye(count)[median])


def _middle(y: ArrayLike, median: int | None) -> tuple[int, int]:
    count = as_series(y).shape[1]
    if count < 2:
        raise InputError("y needs a column for each of at least two quantiles.")
    median = count // 2 if median is None else median
    check_count("median", median, least=0)
    if median >= count:
        raise InputError(f"median={median} must be a column position below {count}.")
    return count, median


def brillinger_test(
    y: Float[ArrayLike, " time"],
    *,
    seasonal: float | None = None,
    lags: int | None = None,
    variance: str | None = None,
) -> BrillingerTest:
    r"""Brillinger's test (5.7) of a constant level, against one that rises or falls.

    Most of the variance of $\sum w_t y_t$ comes from the two end points, so the paper's
    `long_run` variance mis-scales it under serial correlation. The others are $w' \Gamma w$. The
    default, `sieve`, takes $\Gamma$ from the AR(1) that `stationarity_test` fits, and
    `conservative` from that test's other null. `exact`, the default if `lags` is given, takes the
    autocovariances of `lags` lags under Bartlett's window, which are too small if noise persists.
    """
    series = as_series(as_vector("y", y))
    check_period(seasonal)
    if variance is None:
        variance = "sieve" if lags is None else "exact"
    check_choice("variance", variance, VARIANCES)
    lags = None if lags is None else bartlett_lags(lags, len(series))
    return _brillinger(series, seasonal, lags, variance)


@eqx.filter_jit
@full_precision()
def _brillinger(y: Array, seasonal: float | None, lags: int | None, kind: str) -> BrillingerTest:
    r"""(5.7) on the observed dates: $w_t = g(t - 1) - g(t)$, with $g(t) = \sqrt{t (1 - t / T)}$.

    The fixed terms are projected out of $w$.
    """
    values, observed = centre(y)
    residuals = regress(
        values, jnp.asarray(fixed_terms(len(y), False, seasonal), y.dtype), observed
    )
    place = jnp.cumsum(observed, dtype=y.dtype)
    count = place[-1]
    before, after = (jnp.sqrt(jnp.abs(t * (1 - t / count))) for t in (place - 1, place))
    weights = jnp.where(observed, before - after, 0)
    weights -= residuals.basis @ (residuals.basis.T @ weights)
    if kind in ("exact", "long_run"):
        variance = _bartlett_variance(weights, residuals, lags, kind == "exact")
    else:
        variance = _fitted_variance(weights, residuals, kind == "conservative")
    statistic = weights @ residuals.values[:, 0] / jnp.sqrt(variance)
    found = BrillingerTest(residuals.status, statistic, 2 * ndtr(-jnp.abs(statistic)))
    return nan_unless(residuals.status == 0, found)


def _fitted_variance(weights: Array, residuals: DetrendedSeries, conservative: bool) -> Array:
    r"""$s^2 w' \Gamma w$ for the fitted correlations $\Gamma$.

    $s^2 = e'e / (T - \mathrm{tr}\, B' \Gamma B)$ allows for what the fixed terms $B$ take up.
    """
    noise = measure_persistence(residuals, False, None).noise(conservative)
    variances = sum_variances(jnp.column_stack([weights, residuals.basis]), noise)
    left = jnp.sum(residuals.observed, dtype=weights.dtype) - jnp.sum(variances[1:])
    return variances[0] * jnp.sum(residuals.values**2) / left


def _bartlett_variance(
    weights: Array, residuals: DetrendedSeries, lags: int | None, exact: bool
) -> Array:
    r"""$\sum_j \gamma_j \sum_t w_t w_{t+j}$ over $|j| \le$ `lags`, under Bartlett's window.

    The paper's has $\sum_t w_t^2$ at every lag.
    """
    most, width = bartlett_lags(lags, len(weights)), window_lags(lags, residuals.observed) + 1
    autocovariances, weight_products = lagged_products(
        jnp.stack([residuals.values[:, 0], weights], axis=1), most
    ).T
    window = jnp.maximum(2 - 2 * jnp.arange(most + 1, dtype=weights.dtype) / width, 0).at[0].set(1)
    total = jnp.sum(window * autocovariances * (weight_products if exact else weight_products[0]))
    return total / jnp.sum(residuals.observed, dtype=weights.dtype)
