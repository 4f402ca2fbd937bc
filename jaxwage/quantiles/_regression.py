"""Linear quantile regression, solved to an optimum that duality certifies."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxwage.errors import InputError, check_limit
from jaxwage.numerics.batching import map_rows
from jaxwage.numerics.checks import as_array, as_float, as_vector, check_shape, require_float64
from jaxwage.numerics.linalg import cholesky, cholesky_solve, solve_lower
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless
from jaxwage.quantiles._interior import normal_factor
from jaxwage.quantiles._options import MOST_QUANTILES, as_probabilities
from jaxwage.quantiles._reduction import find_optimum

MOST_REGRESSORS = 1_000
MOST_CELLS = 500_000_000
_COLLINEAR = 1e-6
_TOLERANCE = 1e-9


class QuantileRegression(Result):
    """A fitted quantile regression, with a leading axis if a vector of quantiles was asked for.

    Attributes:
        coefficients: One for each regressor.
        loss: The weighted sum of the check function over the residuals.
    """

    coefficients: Float[Array, "*quantile regressor"]
    loss: Float[Array, "*quantile"]

    remedies: ClassVar[Mapping[Status, str]] = {
        Status.INVALID_INPUT: (
            "Regressors, outcome and weights must be finite, the weights not negative and not all "
            "zero, and the quantile between 0 and 1."
        ),
        Status.SINGULAR: "The regressors are collinear. Drop one.",
        Status.NOT_CONVERGED: "The optimum was not reached. Drop nearly collinear regressors.",
    }


class Extent(NamedTuple):
    """A design's own size. Beyond it are zeros, which let many sizes share one program."""

    rows: Int[Array, ""]
    regressors: Int[Array, ""]


class StandardisedRegression(eqx.Module):
    """A regression in units of its own: orthonormal regressors, and least-squares residuals.

    The user's coefficients are `(origin + fitted) @ basis`. Weights average one.
    """

    design: Float[Array, "regressor row"]
    outcome: Float[Array, " row"]
    weights: Float[Array, " row"]
    basis: Float[Array, "regressor regressor"]
    origin: Float[Array, " regressor"]
    status: Int[Array, ""]
    extent: Extent | None

    @property
    def regressors(self) -> Array | int:
        """Their number, without padding."""
        return len(self.design) if self.extent is None else self.extent.regressors

    @property
    def held(self) -> int:
        """The most numbers that one fit holds at once."""
        return 3 * self.design.size + 24 * self.outcome.size + 4 * self.basis.size


class QuantileFit(NamedTuple):
    """Coefficients in the problem's units, each row's rank score, and whether they are optimal."""

    coefficients: Float[Array, " regressor"]
    scores: Float[Array, " row"]
    optimal: Bool[Array, ""]


def quantile_regression(
    regressors: ArrayLike,
    outcome: ArrayLike,
    quantile: ArrayLike | Sequence[float] = 0.5,
    *,
    weights: ArrayLike | None = None,
) -> QuantileRegression:
    r"""Minimise $\sum_i w_i u_i (\theta - [u_i < 0])$ over the residuals $u_i = y_i - x_i'\beta$.

    The result is `ok` only if a feasible point of the dual program attains the same loss. Where
    several coefficient vectors are optimal, the one returned lies in their midst, not at a corner.

    Args:
        regressors: Of shape (row, regressor). Include a column of ones for an intercept.
        outcome: One value a row.
        quantile: A probability, or a vector of them.
        weights: Sampling weights. A row of zero weight is absent, whatever it holds.
    """
    require_float64("quantile_regression")
    outcome = as_vector("outcome", outcome)
    regressors = as_float("regressors", regressors)
    check_shape("regressors", regressors, (outcome.size, "regressor"))
    check_design(*regressors.shape)
    weights = None if weights is None else as_vector("weights", weights, outcome.size)
    points = as_probabilities("quantile", quantile)
    check_limit("quantiles", points.size, MOST_QUANTILES)
    return _fit(regressors, outcome, weights, points.reshape(as_array("quantile", quantile).shape))


def check_design(rows: int, regressors: int) -> None:
    """Refuse a design that is empty or too large."""
    if regressors == 0:
        raise InputError("regressors has no columns. Give at least a column of ones.")
    check_limit("regressors", regressors, MOST_REGRESSORS)
    check_limit("rows times regressors", rows * regressors, MOST_CELLS)


def standardise(
    regressors: Array, outcome: Array, weights: Array, extent: Extent | None = None
) -> StandardisedRegression:
    """Check the data, and take out their units and their least-squares fit."""
    present = weights != 0
    design = jnp.where(present[None, :], regressors.T, 0).astype(float)
    outcome = jnp.where(present, outcome, 0).astype(float)
    valid = jnp.all(jnp.isfinite(design)) & jnp.all(jnp.isfinite(outcome)) & jnp.any(present)
    valid &= jnp.all(jnp.isfinite(weights) & (weights >= 0))
    weights = lax.stop_gradient(weights.astype(float) / jnp.mean(weights.astype(float)))
    fixed = lax.stop_gradient(design)
    gram = (fixed * weights[None, :]) @ fixed.T
    if extent is not None:
        gram += jnp.diag(jnp.arange(len(gram)) >= extent.regressors)
    norms = jnp.sqrt(jnp.diagonal(gram))
    factor = cholesky(gram / jnp.outer(norms, norms))
    basis = solve_lower(factor, jnp.diag(1 / norms))
    design = basis @ design
    origin = lax.stop_gradient(design @ (weights * outcome))
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~jnp.all(jnp.diagonal(factor) > _COLLINEAR), Status.SINGULAR),
    )
    residual = outcome - origin @ design
    return StandardisedRegression(design, residual, weights, basis, origin, status, extent)


def solve(problem: StandardisedRegression, quantile: Array, weights: Array) -> QuantileFit:
    r"""Fit one quantile under these weights, and check the answer against the dual program.

    With rows multiplied by their weights, residuals $u$ and rank scores $d$ between $\theta - 1$
    and $\theta$, the fit is optimal if $X'd = 0$ and the loss equals $u'd$.
    """
    design, outcome = problem.design * weights[None, :], problem.outcome * weights
    run = (problem.status == Status.OK.value) & (quantile > 0) & (quantile < 1)
    fixed_design, fixed_outcome, quantile = lax.stop_gradient((design, outcome, quantile))
    length = None if problem.extent is None else problem.extent.rows
    end = find_optimum(fixed_design, fixed_outcome, quantile, run, length)
    scores = end.dual - (1 - quantile)
    residual = outcome - end.coefficients @ design
    loss = jnp.sum(check_loss(residual, quantile))
    tight = loss - residual @ scores <= _TOLERANCE * (loss + 1e-4 * jnp.sum(jnp.abs(outcome)))
    feasible = jnp.abs(design @ scores) <= _TOLERANCE * jnp.sqrt(outcome.size)
    coefficients = end.coefficients + _implicit_derivative(fixed_design, end.scaling, residual)
    return QuantileFit(coefficients, scores, run & tight & jnp.all(feasible))


def check_loss(residual: Array, quantile: Array) -> Array:
    """The check function."""
    return jnp.maximum(quantile * residual, (quantile - 1) * residual)


@jax.custom_jvp
def _implicit_derivative(design: Array, scaling: Array, residual: Array) -> Array:
    """Zero, with the derivative $(X'SX)^{-1} X'S$ in the residuals.

    At the optimum the scaling $S$ is huge on the rows that the fit passes through and tiny on the
    others, so this is the derivative of a fit that keeps passing through them.
    """
    return jnp.zeros(len(design), residual.dtype)


@_implicit_derivative.defjvp
def _implicit_derivative_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    design, scaling, _ = primals
    inverse = cholesky_solve(normal_factor(design, scaling), jnp.eye(len(design)))
    return _implicit_derivative(*primals), inverse @ (design @ (scaling * tangents[2]))


@jax.jit
def _fit(
    regressors: Array, outcome: Array, weights: Array | None, quantiles: Array
) -> QuantileRegression:
    mass = lax.optimization_barrier(jnp.ones(outcome.size)) if weights is None else weights
    problem = standardise(regressors, outcome, mass)

    def one(quantile: Array) -> QuantileRegression:
        found = solve(problem, quantile, problem.weights)
        fitted = found.coefficients
        loss = mass @ check_loss(problem.outcome - fitted @ problem.design, quantile)
        status = first_failure(
            (~((quantile > 0) & (quantile < 1)), Status.INVALID_INPUT),
            (problem.status != Status.OK.value, problem.status),
            (~found.optimal, Status.NOT_CONVERGED),
        )
        fit = QuantileRegression(status, (problem.origin + fitted) @ problem.basis, loss)
        return nan_unless(fit.ok, fit)

    return map_rows(one, quantiles, elements=problem.held) if quantiles.ndim else one(quantiles)
