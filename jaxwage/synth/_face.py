r"""Least squares on the simplex: minimise |Dw|^2, where D holds the donors less the treated unit.

Projected gradients point to the donors that matter, and exact steps on the active set finish.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxwage.synth._active_set import solve_nonnegative, spread
from jaxwage.synth._lanes import apply, combine

_GRADIENT_STEPS = 2
_OPTIMAL, _TIED = 1e-10, 1e-9


def solve_on_simplex(
    gaps: Float[Array, "donor row lane"], mask: Bool[Array, "donor lane"]
) -> Float[Array, "donor lane"]:
    """Optimal weights in every lane, on affinely independent donors. Masked gaps must be zero."""
    donors, rows, lanes = gaps.shape
    square = (gaps**2).sum(1)
    typical = typical_square(square)[None]
    gaps, square = gaps * jax.lax.rsqrt(typical)[None], square / typical
    shrink = jax.lax.rsqrt(1 + square)
    columns = jnp.concatenate([gaps, jnp.ones((donors, 1, lanes))], axis=1) * shrink[:, None]
    target = jnp.zeros((rows + 1, lanes)).at[-1].set(1)
    priority = mask * jnp.sqrt(jnp.sqrt(0.3 + donors * _descend(gaps, square, mask)))
    face = solve_nonnegative(columns, target, priority, careful=True)
    # One step of refinement removes what the rank-one updates have let drift.
    fit = face.fit + apply(face.inverse, target - combine(face.basis, face.fit))
    weights = spread(face.column, jnp.maximum(fit, 0), donors) * shrink
    return weights / weights.sum(0, keepdims=True)


def typical_square(square: Float[Array, "donor *lane"]) -> Array:
    """A mean of the non-zero squared lengths that a few remote donors do not sway."""
    seen = square > 0
    mean_root = jnp.sqrt(jnp.sqrt(square)).sum(0) / jnp.maximum(seen.sum(0), 1)
    return jnp.where(seen.any(0), mean_root**4, 1)


def _descend(gaps: Array, square: Array, mask: Array) -> Array:
    """A few projected-gradient steps, each with an exact line search, from the nearest donors."""
    start = mask / (square + 1e-3)

    def step(_: Array, weights: Array) -> Array:
        miss = combine(gaps, weights)
        stride = 0.1 * jax.lax.rsqrt((miss**2).sum(0, keepdims=True) + 1e-30)
        move = _project(weights - stride * apply(gaps, miss), mask) - weights
        change = combine(gaps, move)
        length = -(change * miss).sum(0) / ((change**2).sum(0) + 1e-30)
        return weights + jnp.clip(length, 0, 1)[None] * move

    return jax.lax.fori_loop(0, _GRADIENT_STEPS, step, start / start.sum(0, keepdims=True))


def _project(point: Array, mask: Array) -> Array:
    """Michelot's projection on the simplex, which needs no sort."""

    def lift(state: tuple[Array, Array]) -> tuple[Array, Array]:
        above = mask & (point > state[0])
        level = (jnp.where(above, point, 0).sum(0) - 1) / above.sum(0)
        return level[None], (level[None] > state[0]).any()

    lowest = jnp.full_like(point[:1], -jnp.inf)
    level, _ = jax.lax.while_loop(lambda state: state[1], lift, (lowest, jnp.array(True)))
    return jnp.where(mask, jnp.maximum(point - level, 0), 0)


def inspect(
    gaps: Float[Array, "donor row"], mask: Bool[Array, " donor"], weights: Float[Array, " donor"]
) -> tuple[Array, Array, Array]:
    """The optimality conditions at `weights`.

    Moving toward donor j changes |Dw|^2 at the rate 2 (d_j - Dw)'Dw. By convexity, the steepest
    such descent bounds the distance to the least loss (the Frank-Wolfe gap).

    Returns:
        That gap; whether it is zero up to rounding; and the donors whose rate is zero.
    """
    miss = weights @ gaps
    slack = gaps @ miss - miss @ miss
    length = jnp.sqrt((gaps**2).sum(1))
    reach = weights @ length + 1e-2 * jnp.sqrt(typical_square(length**2))
    rounding = (length + reach) * reach
    gap = 2 * jnp.maximum(jnp.where(mask, -slack, 0).max(), 0)
    optimal = (~mask | (slack >= -_OPTIMAL * rounding)).all()
    return gap, optimal, mask & (slack <= _TIED * rounding)
