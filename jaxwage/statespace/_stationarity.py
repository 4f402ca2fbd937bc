"""The stationarity test, the stability test and the test of the number of common trends."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

import jaxwage.statespace._partial_sums as sums
from jaxwage.errors import InputError, check_choice, check_count
from jaxwage.numerics.linalg import eigh
from jaxwage.numerics.resampling import draw_seeds
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless
from jaxwage.statespace._contrasts import apply_contrasts, median_ratios
from jaxwage.statespace._cramer import cramer_von_mises_p_value, critical_value
from jaxwage.statespace._inputs import as_series
from jaxwage.statespace._model import Structural
from jaxwage.statespace._null_laws import StationarityOptions, null_statistics, read_options
from jaxwage.statespace._persistence import measure_persistence
from jaxwage.statespace._precision import full_precision
from jaxwage.statespace._simulation import (
    SIZES,
    check_simulation,
    monte_carlo_p_value,
    simulated_critical_values,
)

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
    `doubtful` says that the data look more persistent than the null that gave the p-value, so that
    a rejection should be checked with `inference="conservative"`.
    """

    statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    critical_values: Float[Array, " 3"]
    eigenvalues: Float[Array, " series"]
    lags: Int[Array, ""]
    doubtful: Bool[Array, ""] | bool = False
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


def stationarity_test(
    key: PRNGKeyArray | None,
    y: Float[ArrayLike, "time *series"],
    *,
    trend: bool = False,
    seasonal: float | None = None,
    correction: str | Structural = "nonparametric",
    lags: int | None = None,
    inference: str = "sieve",
    draws: int = 999,
) -> StationarityTest:
    r"""Test that no series has a stochastic trend: (3.5), or (6.4) for several.

    The default null is fitted to the data, so under `vmap` each lane simulates its own. With
    `inference="simulated"`, lanes with the same key and the same gaps share one simulation,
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
        inference: `sieve` draws Gaussian AR(1) series as persistent as the data, with the sample's
            length and gaps. `conservative` puts that persistence down to a nearly integrated
            component under white noise, at a large cost in power. `simulated` draws white noise,
            as `sieve` does for the innovations of the parametric correction. `asymptotic` uses
            the Cramér-von Mises law. `bootstrap`, for the parametric correction, draws from the
            fitted null model and fits it again to every draw.
        draws: The number of simulated samples.
    """
    series = as_series(y)
    options = read_options(key, len(series), trend, seasonal, correction, lags, inference, draws)
    return run_test(key, series, None, np.array(inference == "conservative"), options)


def stability_test(
    key: PRNGKeyArray | None,
    y: Float[ArrayLike, "time series"],
    *,
    contrasts: Float[ArrayLike, "contrast series"] | None = None,
    trend: bool = False,
    seasonal: float | None = None,
    correction: str | Structural = "nonparametric",
    lags: int | None = None,
    inference: str = "sieve",
    draws: int = 999,
) -> StationarityTest:
    """Test (6.6), that the contrasts between quantiles are jointly stationary.

    `y` has a column for each quantile, usually in logarithms. By default all the differences
    between them are tested, and the result does not depend on how they are formed. The other
    options are those of `stationarity_test`.
    """
    series = median_ratios(y) if contrasts is None else as_series(apply_contrasts(y, contrasts))
    options = read_options(key, len(series), trend, seasonal, correction, lags, inference, draws)
    return run_test(key, series, None, np.array(inference == "conservative"), options)


def common_trends_test(
    key: PRNGKeyArray | None,
    y: Float[ArrayLike, "time series"],
    *,
    rank: int = 1,
    trend: bool = False,
    seasonal: float | None = None,
    lags: int | None = None,
    inference: str = "sieve",
    draws: int = 999,
) -> StationarityTest:
    """Nyblom and Harvey's test of `rank` common stochastic trends, against more.

    The statistic sums all but the `rank` largest eigenvalues. Its law is not Cramér-von Mises, so
    the `asymptotic` p-value is simulated too, from 1,000 dates. The simulated trends dominate the
    noise, which makes the test conservative when real ones are weak. The other options are those
    of `stationarity_test`.
    """
    series = as_series(y)
    traced = read_rank(key, rank, series.shape[1], inference, draws)
    options = read_options(
        key, len(series), trend, seasonal, "nonparametric", lags, inference, draws
    )
    return run_test(key, series, traced, np.array(inference == "conservative"), options)


def read_rank(key: Any, rank: int, series: int, inference: str, draws: int) -> np.ndarray | None:
    """The rank as an array, so that all share a program; None where Cramér-von Mises applies."""
    check_choice("inference", inference, ("sieve", "conservative", "simulated", "asymptotic"))
    check_count("rank", rank, least=0)
    if rank >= series:
        raise InputError(f"rank={rank} must be below the number of series, {series}.")
    if rank == 0 and inference == "asymptotic":
        return None
    check_simulation(key, draws)
    return np.array(int(rank))


@eqx.filter_jit
@full_precision()
def run_test(
    key: Any, y: Array, rank: Any, conservative: Any, options: StationarityOptions
) -> StationarityTest:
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
    persistence = measure_persistence(residuals, options.trend, rank)
    noise, doubtful = None, persistence.beyond_white_noise
    if options.inference == "sieve":
        noise, doubtful = persistence.noise(conservative), persistence.beyond_sieve & ~conservative
    if options.inference == "asymptotic" and rank is None:
        p_value = cramer_von_mises_p_value(
            statistic, degrees_of_freedom=series, trend=options.trend
        )
        points = jnp.array(
            [critical_value(size, series, options.trend) for size in SIZES], ratio.dtype
        )
    else:
        seeds = draw_seeds(key, options.draws)
        null = null_statistics(seeds, options, rank, residuals, system, noise)
        p_value, points = monte_carlo_p_value(statistic, null), simulated_critical_values(null)
        many_failed = jnp.mean(jnp.isnan(null)) > 0.1
        status = first_failure((status != 0, status), (many_failed, Status.NOT_CONVERGED))
    eigenvalues = eigh(lax.stop_gradient(ratio + ratio.T) / 2)[0][::-1]
    lags = jnp.asarray(sums.window_lags(options.lags, residuals.observed), int)
    found = StationarityTest(status, statistic, p_value, points, eigenvalues, lags, doubtful)
    return nan_unless(status == 0, found)
