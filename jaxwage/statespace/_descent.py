"""One descent loop for any optax direction, and Newton's direction as an optax transformation.

optax's own line search evaluates the objective in a second place, which doubles the compilation of
a filter, and under `vmap` it lets one failed lane hold up the rest. Here every pass of the loop
makes exactly one evaluation, whether it starts a new direction or goes on along the last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxwage.numerics.iterate import iterate


class Local(NamedTuple):
    """The objective at a point. `extra` is whatever the caller wants back from the last point."""

    value: Array
    gradient: Array
    hessian: Array | None = None
    extra: Any = None


class Descent(NamedTuple):
    point: Array
    local: Local
    direction: Array
    gap: Array  # about twice the gain that is left
    memory: Any
    size: Array
    bracket: tuple[Array, Array]
    steps: Array


def newton() -> optax.GradientTransformationExtraArgs:
    r"""Newton's direction from `hessian=`, made safe where the objective is not convex.

    In the basis of $H = L D L'$ each coordinate takes its own bounded step, and one of negative
    curvature moves even at a zero gradient, since a zero variance is always a stationary point.
    The state is the gap: zero only where both the first- and second-order conditions hold.
    """

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        gradient = updates
        if len(gradient) == 0:
            return gradient, jnp.zeros(())
        hessian, index = extra["hessian"], jnp.arange(len(gradient))
        columns, steps, gap = [], [], jnp.zeros(())
        for j in range(len(gradient)):
            pivot, slope = hessian[j, j], gradient[j]
            curvature = jnp.maximum(jnp.abs(pivot), jnp.maximum(jnp.abs(slope), 1e-4))
            saddle = jnp.maximum(-pivot - 1e-3, 0)
            length = jnp.where(saddle > 0, 1, jnp.abs(slope) / curvature)
            steps.append(jnp.where(slope > 0, -length, length))
            gap += slope**2 / curvature + saddle
            columns.append(jnp.where(index > j, hessian[j] / curvature, 0) * (saddle == 0))
            gradient -= columns[j] * slope
            hessian -= curvature * jnp.outer(columns[j], columns[j])
        direction = jnp.stack(steps)
        for j in reversed(range(len(gradient) - 1)):
            direction -= (index == j) * jnp.sum(columns[j] * direction)
        return direction / jnp.maximum(1, jnp.max(jnp.abs(direction)) / 2), gap

    return optax.GradientTransformationExtraArgs(lambda params: jnp.array(jnp.inf), update)


def quasi_newton() -> optax.GradientTransformationExtraArgs:
    return optax.chain(optax.scale_by_lbfgs(memory_size=30), optax.scale(-1.0))


def descend(
    evaluate: Callable[[Array], Local],
    optimiser: optax.GradientTransformationExtraArgs,
    start: Array,
    blank: Local,
    *,
    move: Callable[[Array, Array], Array] = jnp.add,
    wanted: Array,
    tolerance: float,
    max_steps: int | Array,
) -> Descent:
    """Minimise from `start`, unless not `wanted`. `blank` has the shapes that `evaluate` returns.

    Steps meet Armijo's condition and, without a Hessian, also the weak Wolfe condition, which keeps
    the quasi-Newton matrix positive definite.
    """
    zero, infinity = jnp.zeros(()), jnp.full((), jnp.inf, float)

    def step(state: Descent) -> Descent:
        point = move(state.point, state.size * state.direction)
        local = evaluate(point)
        slope, fresh = jnp.sum(state.local.gradient * state.direction), state.steps == 0
        rounding = 1e-14 * jnp.abs(local.value) + 1e-12
        lower = local.value <= state.local.value + 1e-4 * state.size * slope + rounding
        lower &= jnp.isfinite(local.value + jnp.sum(local.gradient))
        direction, memory = optimiser.update(
            local.gradient, state.memory, point, hessian=local.hessian
        )
        direction, gap, accept = jnp.asarray(direction), memory, lower
        if local.hessian is None:
            gap = jnp.sum(local.gradient**2)
            accept &= fresh | (jnp.sum(local.gradient * state.direction) >= 0.9 * slope)
        low = jnp.where(lower, state.size, state.bracket[0])
        high = jnp.where(lower, state.bracket[1], state.size)
        size = jnp.where(jnp.isinf(high), 4 * low, low + 0.3 * (high - low))
        steps = state.steps + 1
        taken = Descent(point, local, direction, gap, memory, zero + 1, (zero, infinity), steps)  # pyright: ignore[reportArgumentType]
        retry = state._replace(size=size, bracket=(low, high), steps=steps)
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), taken, retry)

    def done(state: Descent) -> Array:
        low, high = state.bracket
        stuck = (high - low < 1e-7 * (1 + low)) | ((state.steps > 0) & jnp.isinf(state.local.value))
        return ~wanted | stuck | (state.gap < tolerance)

    first = blank._replace(value=infinity)
    memory, steps = optimiser.init(start), jnp.zeros((), int)
    rest = jnp.zeros_like(blank.gradient)
    state = Descent(start, first, rest, infinity, memory, zero + 1, (zero, infinity), steps)
    return iterate(step, state, done, max_steps=max_steps)[0]
