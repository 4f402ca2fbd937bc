"""The pieces of the regression-adjusted estimator.

Log wages are regressed on one dummy a period and the covariates. The signed sum of the dummies'
coefficients equals the coefficient of interest in (5) and (27), and unlike (27) stays identified
when two pairs share a period.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt32

from jaxwage.numerics.resampling import resample_units, tally
from jaxwage.numerics.sorting import argsort
from jaxwage.numerics.status import Status, first_failure
from jaxwage.numerics.survey import SurveyDesign, survey_design
from jaxwage.quantiles._change import heaps, input_status
from jaxwage.quantiles._covariance import cluster_covariance, draw_covariance
from jaxwage.quantiles._effects import Change
from jaxwage.quantiles._regression import (
    Extent,
    QuantileFit,
    StandardisedRegression,
    solve,
    standardise,
)
from jaxwage.quantiles._samples import SortedSamples, spans_clusters

# In standard errors of the distribution function.
_MOST_HELD = 0.25
# Of a wage stored in float32, and of the solver.
_LOG_ROUNDING = 1e-6


class RegressionRows(NamedTuple):
    """The rows of all periods, one after another. A row of zero weight is absent.

    `minimums` has the new minimum for the periods before and after the rise, and 0 for others.
    """

    wages: Float[Array, " row"]
    covariates: Float[Array, "row covariate"]
    period: Int[Array, " row"]
    weights: Float[Array, " row"]
    cluster: Int[Array, " row"] | None
    minimums: Float[Array, " period"] | None = None
    extent: Extent | None = None


class PooledRegression(eqx.Module):
    """The periods' rows in one regression. `contrast` picks the signed sum from its fit.

    `member` marks each period's rows, and `units` are the clusters or rows to resample.
    `shortfall` is the log of the new minimum less that of the wage.
    """

    problem: StandardisedRegression
    contrast: Float[Array, " regressor"]
    member: Float[Array, "period row"]
    units: SurveyDesign | None
    shortfall: Float[Array, " row"] | None
    valid: Bool[Array, ""]
    clustered: bool = eqx.field(static=True)


def pool(rows: RegressionRows, signs: Float[Array, " period"], resampled: bool) -> PooledRegression:
    """Set up the regression. Without clusters, rows are `resampled` within their period."""
    # Left as constants, these would be sorted by the compiler, which takes seconds.
    period, weights, cluster = lax.optimization_barrier((rows.period, rows.weights, rows.cluster))
    member = period[None, :] == jnp.arange(signs.size)[:, None]
    present = weights != 0
    logs = jnp.log(jnp.where(present, rows.wages.astype(float), 1))
    regressors = jnp.hstack([member.T.astype(float), rows.covariates])
    problem = standardise(regressors, logs, weights, rows.extent)
    contrast = problem.basis[:, : signs.size] @ signs
    valid, units = jnp.all(jnp.isfinite(contrast)), None
    if cluster is not None:
        units = survey_design(present, cluster=cluster)
        valid &= spans_clusters(cluster[None, :], member & present[None, :])
    elif resampled:
        # Numbered by what they hold, rows are drawn alike in whatever order they come.
        order = argsort(problem.outcome)
        order = order[argsort(weights.astype(float)[order])]
        order = order[argsort(logs[order])]
        places = jnp.arange(order.size, dtype=order.dtype)
        ranks = jnp.zeros_like(order).at[order].set(places, unique_indices=True)
        units = survey_design(present, strata=period, cluster=ranks)
    shortfall = None
    if rows.minimums is not None:
        valid &= jnp.all(jnp.isfinite(rows.minimums) & (rows.minimums >= 0))
        shortfall = jnp.log(rows.minimums)[period] - logs
    return PooledRegression(
        problem, contrast, member.astype(float), units, shortfall, valid, cluster is not None
    )


def fit_effect(
    pooled: PooledRegression, quantile: Float[Array, ""], weights: Float[Array, " row"]
) -> tuple[Float[Array, ""], QuantileFit]:
    """The effect at one quantile, NaN unless the fit is optimal, and that fit."""
    fit = solve(pooled.problem, quantile, weights)
    effect = pooled.contrast @ (pooled.problem.origin + fit.coefficients)
    return jnp.where(fit.optimal, effect, jnp.nan), fit


def minimum_binds(
    pooled: PooledRegression, quantile: Float[Array, ""], fit: QuantileFit
) -> Bool[Array, ""]:
    """Whether compliance alone could move this conditional quantile by a part of its error.

    A fit does not change when wages that lie under it rise and stay under it. So compliance acts
    only through the workers whose wage and whose fitted quantile are both at most the minimum.
    Their share of a period is set against the standard error of its distribution function.
    """
    assert pooled.shortfall is not None
    problem, shortfall = pooled.problem, pooled.shortfall + _LOG_ROUNDING
    residual = problem.outcome - fit.coefficients @ problem.design
    held = (shortfall >= 0) & (residual + shortfall >= 0)
    squares = pooled.member @ problem.weights**2
    error = jnp.sqrt(quantile * (1 - quantile) * squares)
    return jnp.any(pooled.member @ (problem.weights * held) > _MOST_HELD * error)


def draw_weights(pooled: PooledRegression, seed: UInt32[Array, "2"]) -> Float[Array, " row"]:
    """The rows' weights in one resample; NaN, which no fit survives, if it lacks a period."""
    assert pooled.units is not None
    counts = tally(resample_units(seed, pooled.units), pooled.units.slots)
    weights = pooled.problem.weights * pooled.units.spread(counts)
    return jnp.where(jnp.all(pooled.member @ weights > 0), weights, jnp.nan)


def adjusted_change(
    pooled: PooledRegression,
    samples: SortedSamples,
    quantiles: Float[Array, " quantile"],
    estimate: Float[Array, " quantile"],
    influence: Float[Array, "quantile row"] | None,
    draws: Float[Array, "draw quantile"] | None,
    least: Float[Array, " quantile"],
    binds: Bool[Array, " quantile"] | None,
) -> Change:
    """The effects, with a covariance from the rows' `influence` or the bootstrap's `draws`."""
    clusters = pooled.units if pooled.clustered else None
    if influence is None:
        assert draws is not None
        covariance = draw_covariance(draws, clusters)
    elif clusters is None:
        covariance = influence @ influence.T
    else:
        covariance = cluster_covariance(clusters.totals(influence.T), clusters)
    given = input_status(samples, quantiles, least)
    status = first_failure(
        (given != Status.OK.value, given),
        (pooled.problem.status != Status.OK.value, pooled.problem.status),
        (~pooled.valid, Status.INVALID_INPUT),
        (jnp.any(jnp.isnan(estimate)), Status.NOT_CONVERGED),
    )
    return Change(quantiles, estimate, covariance, heaps(samples, quantiles), status, binds)
