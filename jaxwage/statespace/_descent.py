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
from jax import lax
from jaxtyping import Array

from jaxwage.numerics.iterate import iterate


class ObjectiveAtPoint(NamedTuple):
    """The objective at a point. `extra` is whatever the caller wants back from the last point."""

    value: Array
    gradient: Array
    hessian: Array | None = None
    extra: Any = None


class LineSearchState(NamedTuple):
    """The last accepted point, and the search for a step size along `direction`."""

    point: Array
    objective: ObjectiveAtPoint
    direction: Array
    optimality_error: Array  # about twice the gain that is left
    optimiser_state: Any
    size: Array
    too_short: Array  # the sizes between which an acceptable one lies
    too_long: Array
    steps: Array


def newton() -> optax.GradientTransformationExtraArgs:
    r"""Newton's direction $-H^{-1} g$ from `hessian=`, made safe where the objective is not convex.

    Eliminate $H = L D L'$ and let $u = L^{-1} g$, replacing each pivot $d_j$ on the way by
    $c_j = \max(|d_j|, |u_j|, 10^{-4})$. The direction is $L'^{-1} s$ with $s_j = -u_j / c_j$,
    shortened until no entry exceeds 2. A coordinate with $d_j < -10^{-3}$ takes a unit step even
    at a zero gradient, since a zero variance is always a stationary point.

    The state is the optimality error $\sum_j u_j^2 / c_j + \max(-d_j - 10^{-3}, 0)$: zero only
    where both the first- and second-order conditions hold.
    """

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        gradient = updates
        if len(gradient) == 0:
            return gradient, jnp.zeros(())
        hessian, index = extra["hessian"], jnp.arange(len(gradient))
        columns, steps, optimality_error = [], [], jnp.zeros(())
        for j in range(len(gradient)):
            pivot, slope = hessian[j, j], gradient[j]
            curvature = jnp.maximum(jnp.abs(pivot), jnp.maximum(jnp.abs(slope), 1e-4))
            concavity = jnp.maximum(-pivot - 1e-3, 0)
            length = jnp.where(concavity > 0, 1, jnp.abs(slope) / curvature)
            steps.append(jnp.where(slope > 0, -length, length))
            optimality_error += slope**2 / curvature + concavity
            columns.append(jnp.where(index > j, hessian[j] / curvature, 0) * (concavity == 0))
            gradient -= columns[j] * slope
            hessian -= curvature * jnp.outer(columns[j], columns[j])
        direction = jnp.stack(steps)
        for j in reversed(range(len(gradient) - 1)):
            direction -= (index == j) * jnp.sum(columns[j] * direction)
        return direction / jnp.maximum(1, jnp.max(jnp.abs(direction)) / 2), optimality_error

    return optax.GradientTransformationExtraArgs(lambda params: jnp.array(jnp.inf), update)


def quasi_newton() -> optax.GradientTransformationExtraArgs:
    return optax.chain(optax.scale_by_lbfgs(memory_size=30), optax.scale(-1.0))


def descend(
    evaluate: Callable[[Array], ObjectiveAtPoint],
    optimiser: optax.GradientTransformationExtraArgs,
    start: Array,
    template: ObjectiveAtPoint,
    *,
    move: Callable[[Array, Array], Array] = jnp.add,
    wanted: Array,
    tolerance: float,
    max_steps: int | Array,
) -> LineSearchState:
    r"""Minimise from `start`, unless not `wanted`. `template` is shaped like `evaluate`'s result.

    A step of size $s$ along $d$ must meet Armijo's condition for the gradient $g$,
    $f(x + s d) \le f(x) + 10^{-4} s g'd$. Without a Hessian it must also meet the weak Wolfe
    condition, $g(x + s d)'d \ge 0.9 g'd$, which keeps the quasi-Newton matrix positive definite;
    the optimality error is then $g'g$.
    """
    zero, infinity = jnp.zeros(()), jnp.full((), jnp.inf, float)

    def step(state: LineSearchState) -> LineSearchState:
        point = move(state.point, state.size * state.direction)
        objective = evaluate(point)
        slope, is_first = jnp.sum(state.objective.gradient * state.direction), state.steps == 0
        rounding = 1e-14 * jnp.abs(objective.value) + 1e-12
        decreased = objective.value <= state.objective.value + 1e-4 * state.size * slope + rounding
        decreased &= jnp.isfinite(objective.value + jnp.sum(objective.gradient))
        direction, optimiser_state = optimiser.update(
            objective.gradient, state.optimiser_state, point, hessian=objective.hessian
        )
        error: Any = optimiser_state  # as `newton` reports it
        direction, accept = jnp.asarray(direction), decreased
        if objective.hessian is None:
            error = jnp.sum(objective.gradient**2)
            accept &= is_first | (jnp.sum(objective.gradient * state.direction) >= 0.9 * slope)
        low = jnp.where(decreased, state.size, state.too_short)
        high = jnp.where(decreased, state.too_long, state.size)
        size = jnp.where(jnp.isinf(high), 4 * low, low + 0.3 * (high - low))
        steps = state.steps + 1
        taken = LineSearchState(
            point, objective, direction, error, optimiser_state, zero + 1, zero, infinity, steps
        )
        retry = state._replace(size=size, too_short=low, too_long=high, steps=steps)
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), taken, retry)

    def done(state: LineSearchState) -> Array:
        low, high = state.too_short, state.too_long
        stuck = (high - low < 1e-7 * (1 + low)) | (
            (state.steps > 0) & jnp.isinf(state.objective.value)
        )
        return ~wanted | stuck | (state.optimality_error < tolerance)

    first = template._replace(value=infinity)
    optimiser_state, steps = optimiser.init(start), jnp.zeros((), int)
    no_direction = jnp.zeros_like(template.gradient)
    state = LineSearchState(
        start, first, no_direction, infinity, optimiser_state, zero + 1, zero, infinity, steps
    )
    # `vmap` traces a loop again for each part of its state that turns out to differ between lanes.
    state = jax.tree.map(lambda leaf: lax.select(wanted, leaf, leaf), state)
    return iterate(step, state, done, max_steps=max_steps)[0]
