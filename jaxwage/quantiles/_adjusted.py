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

from jaxwage.numerics.linalg import cholesky_solve
from jaxwage.numerics.quantile import weighted_quantile
from jaxwage.numerics.resampling import resample_units, tally
from jaxwage.numerics.sorting import argsort
from jaxwage.numerics.status import Status, first_failure
from jaxwage.numerics.survey import SurveyDesign, survey_design
from jaxwage.quantiles._change import heaps, input_status
from jaxwage.quantiles._covariance import cluster_covariance, draw_covariance
from jaxwage.quantiles._effects import Change
from jaxwage.quantiles._interior import normal_factor
from jaxwage.quantiles._regression import QuantileFit, StandardisedRegression, solve, standardise
from jaxwage.quantiles._samples import SortedSamples, spans_clusters
from jaxwage.quantiles._sparsity import bandwidth, epanechnikov, silverman


class RegressionRows(NamedTuple):
    """The rows of all periods, one after another. A row of zero weight is absent."""

    wages: Float[Array, " row"]
    covariates: Float[Array, "row covariate"]
    period: Int[Array, " row"]
    weights: Float[Array, " row"]
    cluster: Int[Array, " row"] | None


class PooledRegression(eqx.Module):
    """The periods' rows in one regression. `contrast` picks the signed sum from its fit.

    `member` marks each period's rows, and `units` are the clusters or rows to resample.
    """

    problem: StandardisedRegression
    contrast: Float[Array, " regressor"]
    member: Float[Array, "period row"]
    units: SurveyDesign | None
    valid: Bool[Array, ""]
    clustered: bool = eqx.field(static=True)


def pool(rows: RegressionRows, signs: Float[Array, " period"], resampled: bool) -> PooledRegression:
    """Set up the regression. Without clusters, rows are `resampled` within their period."""
    # Left as constants, these would be sorted by the compiler, which takes seconds.
    period, weights, cluster = lax.optimization_barrier((rows.period, rows.weights, rows.cluster))
    member = period[None, :] == jnp.arange(signs.size)[:, None]
    present = weights != 0
    logs = jnp.log(jnp.where(present, rows.wages.astype(float), 1))
    problem = standardise(jnp.hstack([member.T.astype(float), rows.covariates]), logs, weights)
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
        ranks = jnp.zeros_like(order).at[order].set(jnp.arange(order.size, dtype=order.dtype))
        units = survey_design(present, strata=period, cluster=ranks)
    return PooledRegression(
        problem, contrast, member.astype(float), units, valid, cluster is not None
    )


def fit_effect(
    pooled: PooledRegression, quantile: Float[Array, ""], weights: Float[Array, " row"]
) -> tuple[Float[Array, ""], QuantileFit]:
    """The effect at one quantile, NaN unless the fit is optimal, and that fit."""
    fit = solve(pooled.problem, quantile, weights)
    effect = pooled.contrast @ (pooled.problem.origin + fit.coefficients)
    return jnp.where(fit.optimal, effect, jnp.nan), fit


def row_influence(
    pooled: PooledRegression,
    quantile: Float[Array, ""],
    fit: QuantileFit,
    inference: str,
    level: float,
) -> Float[Array, " row"]:
    r"""Each row's influence on the effect: $c'J^{-1} x_i w_i (\theta - [u_i < 0])$.

    Here $c$ is the contrast, $u_i$ the residual, and $J = \sum_i w_i K(u_i) x_i x_i'$ Powell's
    matrix with the kernel $K$ of `_kernel_weights`. The fit's rank scores stand for
    $\theta - [u_i < 0]$, which they equal wherever $u_i \ne 0$.
    """
    problem = pooled.problem
    design, residual = lax.stop_gradient(
        (problem.design, problem.outcome - fit.coefficients @ problem.design)
    )
    kernel = _kernel_weights(residual, problem.weights, quantile, inference, level)
    direction = cholesky_solve(normal_factor(design, kernel * problem.weights), pooled.contrast)
    return (direction @ design) * problem.weights * fit.scores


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
    return Change(quantiles, estimate, covariance, heaps(samples, quantiles), status)


def _kernel_weights(
    residual: Array, weights: Array, quantile: Array, inference: str, level: float
) -> Float[Array, " row"]:
    r"""The kernel at each residual.

    Under a bandwidth rule it is flat between the residuals' quantiles at $\theta \pm h$, which
    makes it the difference quotient (15) when there is only an intercept.
    """
    if inference == "kernel":
        low, high = weighted_quantile(residual, jnp.array([0.25, 0.75]), weights)
        return epanechnikov(residual, silverman(residual, weights, high - low))
    width = bandwidth(quantile, jnp.sum(weights) ** 2 / (weights @ weights), inference, level)
    low, high = weighted_quantile(residual, quantile + width * jnp.array([-1, 1]), weights)
    # The solver leaves tied residuals slightly apart; they belong in or out together.
    rounding = 1e-8 * jnp.mean(weights * jnp.abs(residual))
    inside = (residual >= low - rounding) & (residual <= high + rounding)
    share = (weights @ inside) / jnp.sum(weights)
    return jnp.where(high - low > rounding, inside * 2 * width / (share * (high - low)), jnp.nan)
