"""Minimise a smooth function on the set where another is zero.

Every step stays on that set and lowers the objective, so the search cannot cycle, as alternating
between the multiplier and the mean does. Newton's step comes from conjugate gradients on
Hessian-vector products, which serves three parameters and a million weights alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxwage.numerics.iterate import iterate
from jaxwage.numerics.status import Status, first_failure

Function = Callable[[Array], Array]

_FEASIBLE = 1e-10
_STATIONARY = 1e-8
_LONGEST_STEP = 1.5
_SHORTEST_STEP = 1e-6


class Solution(NamedTuple):
    point: Float[Array, " n"]
    value: Float[Array, ""]
    status: Array


class _Point(NamedTuple):
    x: Array
    gap: Array
    normal: Array


def minimize(objective: Function, constraint: Function | None, start: Array) -> Solution:
    """Both functions should be scaled so that a change of 1 in a coordinate is a large one."""

    def merit(point: _Point, multiplier: Array) -> Array:
        return objective(point.x) + multiplier * point.gap

    def gradients(point: _Point) -> tuple[Array, Array]:
        gradient = jax.grad(objective)(point.x)
        return _tangent(gradient, point.normal), -_share(gradient, point.normal)

    def step(state: tuple) -> tuple:
        point, slope, multiplier, _ = state

        def lagrangian(x: Array) -> Array:
            return objective(x) + (0 if constraint is None else multiplier * constraint(x))

        curvature = jax.linearize(jax.grad(lagrangian), point.x)[1]
        direction = _capped(_newton(lambda v: _tangent(curvature(v), point.normal), slope))
        level = merit(point, multiplier)

        def attempt(search: tuple) -> tuple:
            length = search[0] / 2
            trial = _restore(constraint, point.x + length * direction, max_steps=12)
            wanted = level + 1e-4 * length * (slope @ direction) + 1e-12 * (1 + jnp.abs(level))
            return length, trial, _feasible(trial) & (merit(trial, multiplier) <= wanted)

        search = (jnp.asarray(2.0), point, jnp.asarray(False))
        (_, trial, better), _ = iterate(attempt, search, lambda s: s[2], max_steps=30)
        point = _choose(better, trial, point)
        return point, *gradients(point), better

    def stationary(slope: Array) -> Array:
        return jnp.abs(slope).max() <= _STATIONARY

    def done(state: tuple) -> Array:
        return ~state[3] | stationary(state[1]) | ~jnp.isfinite(state[1]).all()

    first = _restore(constraint, start, max_steps=200)
    state = (first, *gradients(first), _feasible(first))
    (point, slope, _, _), _ = iterate(step, state, done, max_steps=300)
    status = first_failure(
        (~_feasible(point), Status.INFEASIBLE), (~stationary(slope), Status.NOT_CONVERGED)
    )
    return Solution(point.x, objective(point.x), status)


def _feasible(point: _Point) -> Bool[Array, ""]:
    return jnp.abs(point.gap) <= _FEASIBLE


def _share(vector: Array, normal: Array) -> Array:
    length = normal @ normal
    return vector @ normal / jnp.where(length > 0, length, 1)


def _tangent(vector: Array, normal: Array) -> Array:
    return vector - _share(vector, normal) * normal


def _capped(direction: Array) -> Array:
    return direction / jnp.maximum(jnp.abs(direction).max() / _LONGEST_STEP, 1)


def _choose(first: Array, one: _Point, other: _Point) -> _Point:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)


def _restore(constraint: Function | None, x: Array, *, max_steps: int) -> _Point:
    """Follow the constraint's gradient to its zero, halving a step that does not get closer."""
    if constraint is None:
        return _Point(x, jnp.zeros(()), jnp.zeros_like(x))

    def step(state: tuple[_Point, Array]) -> tuple[_Point, Array]:
        point, length = state
        fresh = jnp.isinf(point.gap)
        move = _capped(-point.gap * point.normal / (point.normal @ point.normal))
        x = point.x + jnp.where(fresh, 0, length * move)
        trial = _Point(x, *jax.value_and_grad(constraint)(x))
        closer = jnp.abs(trial.gap) < jnp.abs(point.gap)
        return _choose(closer, trial, point), jnp.where(closer, 1, jnp.where(fresh, 0, length / 2))

    def done(state: tuple[_Point, Array]) -> Array:
        return _feasible(state[0]) | (state[1] < _SHORTEST_STEP)

    # An infinite gap marks the start, so that the constraint is compiled once.
    start = (_Point(x, jnp.asarray(jnp.inf), jnp.zeros_like(x)), jnp.asarray(1.0))
    return iterate(step, start, done, max_steps=max_steps)[0][0]


def _newton(curvature: Function, slope: Array) -> Array:
    """Truncated conjugate gradients; where the curvature is negative, a long step downhill."""
    size = slope @ slope
    enough = size * jnp.minimum(1e-2, size)

    def step(state: tuple) -> tuple:
        solution, residual, direction, error = state
        bent = curvature(direction)
        bend = direction @ bent
        length = jnp.where(bend > 0, error / bend, 0.5 / jnp.abs(direction).max())
        residual = residual - length * bent
        remaining = jnp.where(bend > 0, residual @ residual, 0)
        turned = residual + remaining / error * direction
        return solution + length * direction, residual, turned, remaining

    start = (jnp.zeros_like(slope), -slope, -slope, size)
    floor = jnp.maximum(enough, (_STATIONARY / 100) ** 2)
    return iterate(step, start, lambda state: ~(state[3] > floor), max_steps=30)[0][0]
