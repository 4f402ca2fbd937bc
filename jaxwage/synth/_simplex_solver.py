"""Least squares on the simplex.

    minimise |Dw|^2 over w >= 0 with sum(w) = 1,

where column d_j of D is donor j less the treated unit; `gaps` is D transposed. It is solved exactly
as the non-negative problem |Dx|^2 + (sum(x) - 1)^2 of `_active_set`, with columns scaled to length
one. A few projected-gradient steps come first, and only set the order in which donors enter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxwage.numerics.profile import is_wide
from jaxwage.numerics.sorting import sort
from jaxwage.synth._active_set import by_column, solve_nonnegative
from jaxwage.synth._lanes import matvec, vecmat

_GRADIENT_STEPS = 2
_OPTIMAL, _TIED = 1e-10, 1e-9


class SimplexOptimality(NamedTuple):
    """How near given weights are to the optimum."""

    gap: Float[Array, ""]  # no weights have a loss lower by more than this
    optimal: Bool[Array, ""]  # the gap is zero up to rounding
    tied: Bool[Array, " donor"]  # the donors toward which the loss does not rise


class _Projection(NamedTuple):
    threshold: Float[Array, "1 lane"]
    rising: Bool[Array, ""]


def solve_on_simplex(
    gaps: Float[Array, "donor row lane"], mask: Bool[Array, "donor lane"]
) -> Float[Array, "donor lane"]:
    """Optimal weights in every lane, on affinely independent donors. Masked gaps must be zero."""
    donors, rows, lanes = gaps.shape
    square = (gaps**2).sum(1)
    typical = typical_squared_length(square)[None]
    gaps, square = gaps * jax.lax.rsqrt(typical)[None], square / typical
    inverse_length = jax.lax.rsqrt(1 + square)
    columns = (
        jnp.concatenate([gaps, jnp.ones((donors, 1, lanes))], axis=1) * inverse_length[:, None]
    )
    target = jnp.zeros((rows + 1, lanes)).at[-1].set(1)
    priority = mask * jnp.sqrt(jnp.sqrt(0.3 + donors * _projected_gradient(gaps, square, mask)))
    active = solve_nonnegative(columns, target, priority, reorthogonalise=True)
    # One step of refinement removes what the rank-one updates have let drift.
    coefficients = active.coefficients + matvec(
        active.inverse, target - vecmat(active.basis, active.coefficients)
    )
    weights = by_column(active.column, jnp.maximum(coefficients, 0), donors) * inverse_length
    return weights / weights.sum(0, keepdims=True)


def typical_squared_length(square: Float[Array, "donor *lane"]) -> Array:
    """mean(|d_j|^(1/2))^4 over the non-zero |d_j|^2 in `square`: remote donors hardly sway it."""
    seen = square > 0
    mean_root = jnp.sqrt(jnp.sqrt(square)).sum(0) / jnp.maximum(seen.sum(0), 1)
    return jnp.where(seen.any(0), mean_root**4, 1)


def _projected_gradient(gaps: Array, square: Array, mask: Array) -> Array:
    """A few projected-gradient steps, each with an exact line search, from the nearest donors."""
    start = mask / (square + 1e-3)

    def step(_: Array, weights: Array) -> Array:
        residual = vecmat(gaps, weights)
        step_size = 0.1 * jax.lax.rsqrt((residual**2).sum(0, keepdims=True) + 1e-30)
        move = _project(weights - step_size * matvec(gaps, residual), mask) - weights
        change = vecmat(gaps, move)
        length = -(change * residual).sum(0) / ((change**2).sum(0) + 1e-30)
        return weights + jnp.clip(length, 0, 1)[None] * move

    return jax.lax.fori_loop(0, _GRADIENT_STEPS, step, start / start.sum(0, keepdims=True))


def _project(point: Array, mask: Array) -> Array:
    """The nearest point of the simplex: max(point - t, 0), with the t at which it adds up to one.

    That t is the greatest, over k, of (the sum of the k largest entries, less 1) / k.
    """
    if is_wide():
        sums = jnp.cumsum(-sort(jnp.where(mask, -point, jnp.inf).T), axis=1)
        threshold = ((sums - 1) / jnp.arange(1, len(point) + 1)[None]).max(1)[None]
    else:
        threshold = _threshold_without_sorting(point, mask)
    return jnp.where(mask, jnp.maximum(point - threshold, 0), 0)


def _threshold_without_sorting(point: Array, mask: Array) -> Float[Array, "1 lane"]:
    """Michelot repeats t <- (sum of the entries above t, less 1) / (their number) while t rises."""

    def update(now: _Projection) -> _Projection:
        above = mask & (point > now.threshold)
        threshold = (jnp.where(above, point, 0).sum(0) - 1) / above.sum(0)
        return _Projection(threshold[None], (threshold[None] > now.threshold).any())

    start = _Projection(jnp.full_like(point[:1], -jnp.inf), jnp.array(True))
    return jax.lax.while_loop(lambda now: now.rising, update, start).threshold


def check_optimality(
    gaps: Float[Array, "donor row"], mask: Bool[Array, " donor"], weights: Float[Array, " donor"]
) -> SimplexOptimality:
    """The optimality conditions at `weights`.

    Moving toward donor j changes |Dw|^2 at the rate 2 s_j, with the slack s_j = (d_j - Dw)'Dw. The
    weights are optimal if no slack is negative. By convexity the loss exceeds its minimum by at
    most 2 max_j(-s_j), the Frank-Wolfe gap.
    """
    residual = weights @ gaps
    slack = gaps @ residual - residual @ residual
    length = jnp.sqrt((gaps**2).sum(1))
    residual_scale = weights @ length + 1e-2 * jnp.sqrt(typical_squared_length(length**2))
    rounding = (length + residual_scale) * residual_scale
    gap = 2 * jnp.maximum(jnp.where(mask, -slack, 0).max(), 0)
    optimal = (~mask | (slack >= -_OPTIMAL * rounding)).all()
    return SimplexOptimality(gap, optimal, mask & (slack <= _TIED * rounding))
