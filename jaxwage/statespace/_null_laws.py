"""The options of a stationarity test, and draws of its statistic under each null."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

import jaxwage.statespace._partial_sums as sums
from jaxwage.errors import InputError, check_choice, check_flag
from jaxwage.numerics.batching import map_chunks
from jaxwage.numerics.checks import require_float64
from jaxwage.statespace._inputs import check_size
from jaxwage.statespace._model import TRENDS, Structural, check_period
from jaxwage.statespace._persistence import Noise, colour
from jaxwage.statespace._precision import full_precision
from jaxwage.statespace._ratios import ratio_elements
from jaxwage.statespace._recursions import pass_elements
from jaxwage.statespace._simulation import check_simulation, normals, once_for_equal_lanes, simulate

INFERENCES = ("sieve", "conservative", "simulated", "asymptotic", "bootstrap")
CORRECTIONS = ("nonparametric", "parametric")
LIMIT_DATES = 1000  # stands for infinity in the limit law of the rank test
COPIES = 8  # of its sample that a draw of the statistic holds at once


@dataclass(frozen=True)
class StationarityOptions:
    """What a program is compiled for. `sieve` stands for `conservative` too: they share one."""

    trend: bool
    seasonal: float | None
    lags: int | None
    model: Structural | None
    inference: str
    draws: int


def read_options(
    key: Any,
    dates: int,
    trend: bool,
    seasonal: float | None,
    correction: str | Structural,
    lags: int | None,
    inference: str,
    draws: int,
) -> StationarityOptions:
    """Check the arguments of `stationarity_test`."""
    check_choice("inference", inference, INFERENCES)
    check_period(seasonal)
    check_flag("trend", trend, "It says whether to allow a time trend.")
    if inference != "asymptotic":
        check_simulation(key, draws)
    model = _null_model(correction, trend, seasonal)
    if model is not None:
        require_float64("The parametric correction")
        check_size(dates, len(model.states))
        trend, lags = TRENDS[model.trend].states == 2, lags or 0
        if inference == "conservative":
            raise InputError("inference='conservative' needs correction='nonparametric'.")
        # The model has taken the persistence out of its innovations.
        inference = "simulated" if inference == "sieve" else inference
    elif inference == "bootstrap":
        raise InputError("inference='bootstrap' needs correction='parametric'.")
    lags = None if lags is None else sums.bartlett_lags(lags, dates)
    inference = "sieve" if inference == "conservative" else inference
    return StationarityOptions(trend, seasonal, lags, model, inference, int(draws))


def _null_model(correction: Any, trend: bool, seasonal: float | None) -> Structural | None:
    if isinstance(correction, Structural):
        if not TRENDS[correction.trend].shocks:
            raise InputError("The correction's model needs a stochastic trend, such as 'level'.")
        return correction
    check_choice("correction", correction, CORRECTIONS)
    if correction == "nonparametric":
        return None
    return Structural("drift" if trend else "level", seasonal=seasonal, ar=True, irregular=False)


def null_statistics(
    seeds: Array,
    options: StationarityOptions,
    rank: Any,
    residuals: sums.DetrendedSeries,
    system: Any,
    noise: Noise | None,
) -> Array:
    """Ordered draws of the statistic under the null."""
    (dates, series), model = residuals.values.shape, options.model
    if options.inference == "bootstrap" and model is not None:

        def refit(seed: Array) -> Array:
            y = simulate(seed, system, dates, copies=series)
            again, _ = sums.prewhiten(model, jnp.where(residuals.observed[:, None], y, jnp.nan))
            ratio = sums.partial_sum_ratio(again.values, again.observed, options.lags)
            return jnp.where(again.status == 0, jnp.trace(ratio), jnp.nan)

        held = ratio_elements(model, dates, series)
        held += pass_elements(dates, len(model.states), series)
        return jnp.sort(map_chunks(refit, seeds, chunk=32, elements=held))
    lags, basis, observed = options.lags, residuals.basis, residuals.observed
    if options.inference == "asymptotic":
        terms = sums.fixed_terms(LIMIT_DATES, options.trend, None)
        # A constant and a centred trend are orthogonal, so scaling makes them a basis.
        terms -= terms.mean(axis=0) * (terms.std(axis=0) > 0)
        basis = jnp.asarray(terms / (terms**2).sum(axis=0) ** 0.5, basis.dtype)
        lags, observed = 0, jnp.ones(LIMIT_DATES, bool)
    draw = partial(_noise_statistics, series, lags)
    arguments = seeds, jnp.nan_to_num(basis), observed, rank, noise
    return once_for_equal_lanes(draw, arguments, COPIES * len(seeds) * len(basis) * series)


@full_precision()
def _noise_statistics(
    series: int,
    lags: int | None,
    seeds: Array,
    basis: Array,
    observed: Array,
    rank: Array | None,
    noise: Noise | None,
) -> Array:
    """Ordered statistics of Gaussian `noise`; without one, of white noise and `rank` walks."""

    def draw(seed: Array) -> Array:
        y = normals(seed, (len(basis) + (noise is not None), series), basis.dtype)
        if noise is not None:
            y = colour(y, noise)
        elif rank is not None:
            y = jnp.where(jnp.arange(series)[None] < rank, jnp.cumsum(y, axis=0), y)
        y = jnp.where(observed[:, None], y, 0)
        residuals = y - basis @ (basis.T @ y)
        return sums.sum_of_eigenvalues(sums.partial_sum_ratio(residuals, observed, lags), rank)

    size = len(basis) * series
    return jnp.sort(map_chunks(draw, seeds, chunk=100_000 // size, elements=COPIES * size))
