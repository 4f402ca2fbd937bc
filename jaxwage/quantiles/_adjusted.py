"""The pieces of the regression-adjusted estimator.

Log wages are regressed on one dummy a period and the covariates. The signed sum of the dummies'
coefficients equals the coefficient of interest in (5) and (27), and unlike (27) stays identified
when two pairs share a period.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt32

from jaxwage.numerics.linalg import cholesky_solve
from jaxwage.numerics.quantile import weighted_quantile
from jaxwage.numerics.resampling import resample_units, tally
from jaxwage.numerics.status import Status, first_failure
from jaxwage.numerics.survey import Design, survey_design
from jaxwage.quantiles._change import heaps, input_status
from jaxwage.quantiles._covariance import cluster_covariance, draw_covariance
from jaxwage.quantiles._effects import Change
from jaxwage.quantiles._interior import normal_factor
from jaxwage.quantiles._regression import Problem, solve, standardise
from jaxwage.quantiles._samples import Samples
from jaxwage.quantiles._sparsity import bandwidth, epanechnikov, silverman


class Pooled(eqx.Module):
    """The periods' rows in one regression. `contrast` picks the signed sum from its fit."""

    problem: Problem
    contrast: Float[Array, " regressor"]
    member: Float[Array, "period row"]
    units: Design
    clustered: bool = eqx.field(static=True)

    def effect(self, coefficients: Array) -> Array:
        return self.contrast @ (self.problem.origin + coefficients)


def pool(
    wages: Float[Array, " row"],
    covariates: Float[Array, "row covariate"],
    period: Int[Array, " row"],
    weights: Float[Array, " row"],
    cluster: Int[Array, " row"] | None,
    signs: Float[Array, " period"],
) -> Pooled:
    """Set up the regression. Without clusters, rows are resampled within their period."""
    # Left as constants, these would be sorted by the compiler, which takes seconds.
    period, weights, cluster = lax.optimization_barrier((period, weights, cluster))
    member = (period[None, :] == jnp.arange(signs.size)[:, None]).astype(float)
    present = weights != 0
    logs = jnp.log(jnp.where(present, wages.astype(float), 1))
    problem = standardise(jnp.hstack([member.T, covariates]), logs, weights)
    strata = period if cluster is None else None
    units = survey_design(present, strata=strata, cluster=cluster)
    contrast = problem.basis[:, : signs.size] @ signs
    return Pooled(problem, contrast, member, units, cluster is not None)


def fit_effect(
    pooled: Pooled, quantile: Float[Array, ""], inference: str, level: float
) -> tuple[Float[Array, ""], Float[Array, " row"] | None, Bool[Array, ""]]:
    r"""The effect at one quantile, each row's influence on it, and whether the fit is optimal.

    The influence is $c'J^{-1} x_i w_i (\theta - [u_i < 0])$, where Powell's $J$ weights $x x'$ by a
    kernel in the residuals. The bootstrap needs none.
    """
    problem = pooled.problem
    fitted, scores, optimal = solve(problem, quantile, problem.weights)
    if inference == "bootstrap":
        return pooled.effect(fitted), None, optimal
    design, residual = lax.stop_gradient(
        (problem.design, problem.outcome - fitted @ problem.design)
    )
    heights = _heights(residual, problem.weights, quantile, inference, level)
    direction = cholesky_solve(normal_factor(design, heights * problem.weights), pooled.contrast)
    return pooled.effect(fitted), (direction @ design) * problem.weights * scores, optimal


def draw_effects(
    pooled: Pooled, quantiles: Float[Array, " quantile"], seed: UInt32[Array, "2"]
) -> Float[Array, " quantile"]:
    """The effects in one resample; NaN if it lacks a period or a fit fails."""
    pooled = lax.stop_gradient(pooled)
    counts = tally(resample_units(seed, pooled.units), pooled.units.slots)
    weights = pooled.problem.weights * pooled.units.spread(counts)
    complete = jnp.all(pooled.member @ weights > 0)

    def one(quantile: Array) -> Array:
        fitted, _, optimal = solve(pooled.problem, quantile, weights)
        return jnp.where(complete & optimal, pooled.effect(fitted), jnp.nan)

    return lax.map(one, quantiles)


def adjusted_change(
    pooled: Pooled,
    samples: Samples,
    quantiles: Float[Array, " quantile"],
    fits: tuple[Array, Array | None, Array],
    draws: Float[Array, "draw quantile"] | None,
    inference: str,
    level: float,
) -> Change:
    """Gather the results of `fit_effect` at each quantile, and of any `draw_effects`."""
    estimate, influence, optimal = fits
    clusters = pooled.units if pooled.clustered else None
    if influence is None:
        assert draws is not None
        covariance = draw_covariance(draws, clusters)
    elif clusters is None:
        covariance = influence @ influence.T
    else:
        covariance = cluster_covariance(clusters.totals(influence.T), clusters)
    given = input_status(samples, quantiles, inference, level)
    status = first_failure(
        (given != Status.OK.value, given),
        (pooled.problem.status != Status.OK.value, pooled.problem.status),
        (pooled.units.lonely | ~jnp.all(jnp.isfinite(pooled.contrast)), Status.INVALID_INPUT),
        (~jnp.all(optimal), Status.NOT_CONVERGED),
    )
    return Change(quantiles, estimate, covariance, heaps(samples, quantiles), status)


def _heights(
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
    # The solver leaves tied residuals a hair apart; they belong in or out together.
    hair = 1e-8 * jnp.mean(weights * jnp.abs(residual))
    inside = (residual >= low - hair) & (residual <= high + hair)
    share = (weights @ inside) / jnp.sum(weights)
    return jnp.where(high - low > hair, inside * 2 * width / (share * (high - low)), jnp.nan)
