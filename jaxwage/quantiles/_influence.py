"""Each row's influence on a regression-adjusted effect, from which its analytic errors come."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxwage.numerics.linalg import cholesky_solve
from jaxwage.numerics.quantile import RunningMasses, weighted_quantile
from jaxwage.numerics.sorting import argsort
from jaxwage.quantiles._adjusted import PooledRegression
from jaxwage.quantiles._interior import normal_factor
from jaxwage.quantiles._regression import QuantileFit
from jaxwage.quantiles._sparsity import bandwidth, epanechnikov, silverman

_LEAST_ROWS_A_REGRESSOR = 4


def row_influence(
    pooled: PooledRegression,
    quantile: Float[Array, ""],
    fit: QuantileFit,
    inference: str,
    level: float,
    always_powell: bool,
) -> tuple[Float[Array, " row"], Bool[Array, ""]]:
    r"""The influence $c'J^{-1} x_i w_i (\theta - [u_i < 0])$, and whether the kernel is crowded.

    Here $c$ is the contrast, $u_i$ the residual, and $J = \sum_i w_i K(u_i) x_i x_i'$ Powell's
    matrix with the kernel $K$ of `_kernel_weights`. The fit's rank scores stand for
    $\theta - [u_i < 0]$, which they equal wherever $u_i \ne 0$.

    A fit passes through one row for each regressor. Where those zero residuals crowd the kernel,
    it measures the fit and not the density, and `_period_densities` takes its place, unless
    `always_powell`.
    """
    problem = pooled.problem
    design, outcome = lax.stop_gradient((problem.design, problem.outcome))
    residual = outcome - lax.stop_gradient(fit.coefficients) @ design
    kernel, rows = _kernel_weights(residual, problem.weights, quantile, inference, level)
    crowded = rows < _LEAST_ROWS_A_REGRESSOR * problem.regressors
    density, scores = kernel, fit.scores
    if not always_powell:
        density, scores = lax.cond(
            crowded,
            lambda: _period_densities(pooled, outcome, quantile, inference, level),
            lambda: (kernel, fit.scores),
        )
    direction = cholesky_solve(normal_factor(design, density * problem.weights), pooled.contrast)
    return (direction @ design) * problem.weights * scores, crowded


def _kernel_weights(
    residual: Array, weights: Array, quantile: Array, inference: str, level: float
) -> tuple[Float[Array, " row"], Float[Array, ""]]:
    r"""The kernel at each residual, and the effective number of rows that it is meant to span.

    Under a bandwidth rule it is flat between the residuals' quantiles at $\theta \pm h$, which
    makes it the difference quotient (15) when there is only an intercept.
    """
    size = _effective_size(weights)
    if inference == "kernel":
        low, high = weighted_quantile(residual, jnp.array([0.25, 0.75]), weights)
        kernel = epanechnikov(residual, silverman(residual, weights, high - low))
        return kernel, size * (weights @ (kernel > 0)) / jnp.sum(weights)
    width = bandwidth(quantile, size, inference, level)
    low, high = weighted_quantile(residual, quantile + width * jnp.array([-1, 1]), weights)
    # The solver leaves tied residuals slightly apart; they belong in or out together.
    rounding = 1e-8 * jnp.mean(weights * jnp.abs(residual))
    inside = (residual >= low - rounding) & (residual <= high + rounding)
    share = (weights @ inside) / jnp.sum(weights)
    kernel = jnp.where(high - low > rounding, inside * 2 * width / (share * (high - low)), jnp.nan)
    return kernel, 2 * width * size


def _period_densities(
    pooled: PooledRegression, residual: Array, quantile: Array, rule: str, level: float
) -> tuple[Float[Array, " row"], Float[Array, " row"]]:
    r"""Each row's density and score, if covariates only shift its period's distribution.

    With $E_t$ the quantile function of the least-squares residuals $e$ in period $t$, and $p$
    regressors, these are

    $$\sqrt{1 - p / n} \frac{2h}{E_t(\theta + h) - E_t(\theta - h)}
    \quad\text{and}\quad \theta - [e_i \le E_t(\theta)].$$

    Where covariates also change the spread, the tails of $e$ are too long and the errors too large.
    """
    weights, order = pooled.problem.weights, argsort(residual)
    rounding = 1e-8 * jnp.mean(weights * jnp.abs(residual))

    def one_period(member: Array) -> tuple[Array, Array]:
        masses = RunningMasses((member * weights)[order])
        width = bandwidth(quantile, _effective_size(member * weights), rule, level)
        points = jnp.clip(quantile + width * jnp.array([-1, 0, 1]), 0, 1)
        low, middle, high = residual[order[masses.row_at(points * masses.total())]]
        return jnp.where(high - low > rounding, jnp.ptp(points) / (high - low), jnp.nan), middle

    densities, middles = jax.vmap(one_period)(pooled.member)
    shrinkage = jnp.sqrt(1 - pooled.problem.regressors / jnp.sum(weights > 0, dtype=weights.dtype))
    below = residual <= middles @ pooled.member + rounding
    return shrinkage * densities @ pooled.member, quantile - below


def _effective_size(weights: Array) -> Array:
    return jnp.sum(weights) ** 2 / (weights @ weights)
