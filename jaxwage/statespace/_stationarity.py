"""The stationarity test, the stability test and the test of the number of common trends."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

import jaxwage.statespace._partial_sums as sums
from jaxwage.errors import InputError, check_choice, check_count, check_flag
from jaxwage.numerics.batching import map_chunks
from jaxwage.numerics.checks import require_float64
from jaxwage.numerics.linalg import eigh
from jaxwage.numerics.resampling import draw_seeds
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless
from jaxwage.statespace._contrasts import apply_contrasts, median_ratios
from jaxwage.statespace._cramer import cramer_von_mises_p_value, critical_value
from jaxwage.statespace._inputs import as_series, check_size
from jaxwage.statespace._model import TRENDS, Structural, check_period
from jaxwage.statespace._simulation import (
    SIZES,
    check_simulation,
    monte_carlo_p_value,
    normals,
    once_for_equal_lanes,
    simulate,
    simulated_critical_values,
)

INFERENCES = ("simulated", "asymptotic", "bootstrap")
CORRECTIONS = ("nonparametric", "parametric")
LIMIT_DATES = 1000  # stands for infinity in the limit law of the rank test
REMEDIES = {
    Status.INVALID_INPUT: "The data hold an infinity, or too few dates at which every series is "
    "observed. Use fewer series or a longer sample.",
    Status.SINGULAR: "Some season is never observed. Leave out the seasonal.",
    Status.DEGENERATE: "A series or contrast is constant, exactly deterministic, or a linear "
    "combination of the others. Remove it.",
    Status.NOT_CONVERGED: "The model of the parametric correction could not be fitted. Use a "
    "smaller model, or the nonparametric correction.",
}


class StationarityTest(Result):
    """A test that rejects for large values. `critical_values` are those at 10%, 5% and 1%.

    `eigenvalues` are those of $S^{-1} C$, from the largest down; large ones suggest trends.
    """

    statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    critical_values: Float[Array, " 3"]
    eigenvalues: Float[Array, " series"]
    lags: Int[Array, ""]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


@dataclass(frozen=True)
class _StationarityOptions:
    trend: bool
    seasonal: float | None
    lags: int | None
    model: Structural | None
    inference: str
    draws: int


def stationarity_test(
    key: PRNGKeyArray | None,
    y: Float[ArrayLike, "time *series"],
    *,
    trend: bool = False,
    seasonal: float | None = None,
    correction: str | Structural = "nonparametric",
    lags: int | None = None,
    inference: str = "simulated",
    draws: int = 999,
) -> StationarityTest:
    r"""Test that no series has a stochastic trend: (3.5), or (6.4) for several.

    Under `vmap`, lanes with the same key and the same gaps share one simulation of the null,
    unless the correction is parametric.

    Args:
        key: For the simulation. It may be None if `inference` is `asymptotic`.
        y: One series, or one in each column. A date with any NaN is left out.
        trend: Allow a linear trend under the null, which gives $\eta_2$.
        seasonal: The period of a seasonal pattern to allow for.
        correction: For serial correlation. `nonparametric` uses Bartlett's long-run variance and
            a fixed seasonal. `parametric` tests the innovations of a fitted model with an AR(1)
            and an evolving seasonal; or give that model, whose covariances are taken to be
            homogeneous, and whose trend and seasonal then replace those options.
        lags: Of Bartlett's window: by default $4 (T / 100)^{1/4}$ for $T$ complete dates, or none
            if the correction is parametric. Zero gives the uncorrected statistic.
        inference: `simulated` draws Gaussian white noise with the sample's length and gaps.
            `asymptotic` uses the Cramér-von Mises law. `bootstrap`, for the parametric correction,
            draws from the fitted null model and fits it again to every draw.
        draws: The number of simulated samples.
    """
    series = as_series(y)
    options = _read_options(key, series, trend, seasonal, correction, lags, inference, draws)
    return _test(key, series, None, options)


def stability_test(
    key: PRNGKeyArray | None,
    y: Float[ArrayLike, "time series"],
    *,
    contrasts: Float[ArrayLike, "contrast series"] | None = None,
    trend: bool = False,
    seasonal: float | None = None,
    correction: str | Structural = "nonparametric",
    lags: int | None = None,
    inference: str = "simulated",
    draws: int = 999,
) -> StationarityTest:
    """Test (6.6), that the contrasts between quantiles are jointly stationary.

    `y` has a column for each quantile, usually in logarithms. By default all the differences
    between them are tested, and the result does not depend on how they are formed. The other
    options are those of `stationarity_test`.
    """
    series = median_ratios(y) if contrasts is None else as_series(apply_contrasts(y, contrasts))
    options = _read_options(key, series, trend, seasonal, correction, lags, inference, draws)
    return _test(key, series, None, options)


def common_trends_test(
    key: PRNGKeyArray | None,
    y: Float[ArrayLike, "time series"],
    *,
    rank: int = 1,
    trend: bool = False,
    seasonal: float | None = None,
    lags: int | None = None,
    inference: str = "simulated",
    draws: int = 999,
) -> StationarityTest:
    """Nyblom and Harvey's test of `rank` common stochastic trends, against more.

    The statistic sums all but the `rank` largest eigenvalues. Its law is not Cramér-von Mises, so
    the `asymptotic` p-value is simulated too, from 1,000 dates. The simulated trends dominate the
    noise, which makes the test conservative when real ones are weak. The other options are those
    of `stationarity_test`.
    """
    series = as_series(y)
    traced = read_rank(rank, series.shape[1], inference)
    return rank_test(key, series, traced, trend, seasonal, lags, inference, draws)


def read_rank(rank: int, series: int, inference: str) -> np.ndarray | None:
    """The rank as an array, so that all share a program; None where Cramér-von Mises applies."""
    check_choice("inference", inference, ("simulated", "asymptotic"))
    check_count("rank", rank, least=0)
    if rank >= series:
        raise InputError(f"rank={rank} must be below the number of series, {series}.")
    return None if rank == 0 and inference == "asymptotic" else np.array(int(rank))


def rank_test(
    key: Any, y: Array, rank: Any, trend: bool, seasonal: Any, lags: Any, inference: str, draws: int
) -> StationarityTest:
    """`common_trends_test` for a rank that `read_rank` has checked."""
    if rank is not None:
        check_simulation(key, draws)
    options = _read_options(key, y, trend, seasonal, "nonparametric", lags, inference, draws)
    return _test(key, y, rank, options)


def _read_options(
    key: Any,
    series: Array,
    trend: bool,
    seasonal: float | None,
    correction: str | Structural,
    lags: int | None,
    inference: str,
    draws: int,
) -> _StationarityOptions:
    check_choice("inference", inference, INFERENCES)
    check_period(seasonal)
    check_flag("trend", trend, "It says whether to allow a time trend.")
    if inference != "asymptotic":
        check_simulation(key, draws)
    model = _null_model(correction, trend, seasonal)
    if model is not None:
        require_float64("The parametric correction")
        check_size(len(series), len(model.states))
        trend, lags = TRENDS[model.trend].states == 2, lags or 0
    elif inference == "bootstrap":
        raise InputError("inference='bootstrap' needs correction='parametric'.")
    lags = None if lags is None else sums.bartlett_lags(lags, len(series))
    return _StationarityOptions(trend, seasonal, lags, model, inference, int(draws))


def _null_model(correction: Any, trend: bool, seasonal: float | None) -> Structural | None:
    if isinstance(correction, Structural):
        if not TRENDS[correction.trend].shocks:
            raise InputError("The correction's model needs a stochastic trend, such as 'level'.")
        return correction
    check_choice("correction", correction, CORRECTIONS)
    if correction == "nonparametric":
        return None
    return Structural("drift" if trend else "level", seasonal=seasonal, ar=True, irregular=False)


@eqx.filter_jit
def _test(key: Any, y: Array, rank: Any, options: _StationarityOptions) -> StationarityTest:
    """The statistic of `_partial_sums`, against its limit law or draws under the null."""
    if options.model is None:
        values, observed = sums.centre(y)
        terms = jnp.asarray(sums.fixed_terms(len(y), options.trend, options.seasonal), y.dtype)
        residuals, system = sums.regress(values, terms, observed), None
    else:
        residuals, system = sums.prewhiten(options.model, y.astype(float))
    ratio = sums.partial_sum_ratio(residuals.values, residuals.observed, options.lags)
    statistic, series = sums.sum_of_eigenvalues(ratio, rank), y.shape[1]
    status = first_failure(
        (residuals.status != 0, residuals.status), (~(statistic > 0), Status.DEGENERATE)
    )
    if options.inference == "asymptotic" and rank is None:
        p_value = cramer_von_mises_p_value(
            statistic, degrees_of_freedom=series, trend=options.trend
        )
        points = jnp.array(
            [critical_value(size, series, options.trend) for size in SIZES], ratio.dtype
        )
    else:
        null = _null_statistics(draw_seeds(key, options.draws), options, rank, residuals, system)
        p_value, points = monte_carlo_p_value(statistic, null), simulated_critical_values(null)
        many_failed = jnp.mean(jnp.isnan(null)) > 0.1
        status = first_failure((status != 0, status), (many_failed, Status.NOT_CONVERGED))
    eigenvalues = eigh(lax.stop_gradient(ratio + ratio.T) / 2)[0][::-1]
    lags = jnp.asarray(sums.window_lags(options.lags, residuals.observed), int)
    found = StationarityTest(status, statistic, p_value, points, eigenvalues, lags)
    return nan_unless(status == 0, found)


def _null_statistics(
    seeds: Array,
    options: _StationarityOptions,
    rank: Any,
    residuals: sums.DetrendedSeries,
    system: Any,
) -> Array:
    """Ordered draws of the statistic under the null."""
    (dates, series), model = residuals.values.shape, options.model
    if options.inference == "bootstrap" and model is not None:

        def refit(seed: Array) -> Array:
            y = simulate(seed, system, dates, copies=series)
            again, _ = sums.prewhiten(model, jnp.where(residuals.observed[:, None], y, jnp.nan))
            ratio = sums.partial_sum_ratio(again.values, again.observed, options.lags)
            return jnp.where(again.status == 0, jnp.trace(ratio), jnp.nan)

        return jnp.sort(map_chunks(refit, seeds, chunk=32))
    lags, basis, observed = options.lags, residuals.basis, residuals.observed
    if options.inference == "asymptotic":
        terms = sums.fixed_terms(LIMIT_DATES, options.trend, None)
        # A constant and a centred trend are orthogonal, so scaling makes them a basis.
        terms -= terms.mean(axis=0) * (terms.std(axis=0) > 0)
        basis = jnp.asarray(terms / (terms**2).sum(axis=0) ** 0.5, basis.dtype)
        lags, observed = 0, jnp.ones(LIMIT_DATES, bool)
    draw = partial(_white_noise_statistics, series, lags)
    return once_for_equal_lanes(draw, seeds, jnp.nan_to_num(basis), observed, rank)


def _white_noise_statistics(
    series: int, lags: int | None, seeds: Array, basis: Array, observed: Array, rank: Array | None
) -> Array:
    """Ordered statistics of Gaussian noise, of which the first `rank` series are random walks."""

    def draw(seed: Array) -> Array:
        noise = normals(seed, (len(basis), series), basis.dtype)
        if rank is not None:
            noise = jnp.where(jnp.arange(series)[None] < rank, jnp.cumsum(noise, axis=0), noise)
        noise = jnp.where(observed[:, None], noise, 0)
        residuals = noise - basis @ (basis.T @ noise)
        return sums.sum_of_eigenvalues(sums.partial_sum_ratio(residuals, observed, lags), rank)

    return jnp.sort(map_chunks(draw, seeds, chunk=max(100_000 // (len(basis) * series), 1)))
