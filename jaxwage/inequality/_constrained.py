"""Minimise a smooth function f on the set where another, g, is zero.

At the minimum g(x) = 0 and f'(x) + multiplier g'(x) = 0. Let P project on the plane at right angles
to g'. Then the second condition says that the *slope* P f' is zero, and the multiplier is
-f'.g' / g'.g'. With the Lagrangian L = f + multiplier g, each step

1. solves P L'' d = -slope for Newton's direction d,
2. moves along d, and from there back to g = 0,
3. halves the move until L has fallen enough (Armijo's rule).

Every step stays on the set and lowers the objective, so the search cannot cycle, as alternating
between the multiplier and the mean does. Conjugate gradients need only products of L'' with a
vector, which serves three parameters and a million weights alike.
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


class ConstrainedMinimum(NamedTuple):
    """Where the search ended, and the objective there."""

    point: Float[Array, " n"]
    value: Float[Array, ""]
    status: Array


class _ConstraintAt(NamedTuple):
    """A point x, with g(x) and g'(x)."""

    x: Array
    violation: Array
    normal: Array


class _TangentDescent(NamedTuple):
    point: _ConstraintAt
    slope: Array
    multiplier: Array
    improved: Array


class _ArmijoTrial(NamedTuple):
    length: Array
    point: _ConstraintAt
    accepted: Array


class _Restoration(NamedTuple):
    point: _ConstraintAt
    length: Array


class _TangentSolve(NamedTuple):
    """The state of conjugate gradients."""

    solution: Array
    residual: Array
    direction: Array
    squared_residual: Array


def minimize(objective: Function, constraint: Function | None, start: Array) -> ConstrainedMinimum:
    """Both functions should be scaled so that a change of 1 in a coordinate is a large one."""

    def merit(point: _ConstraintAt, multiplier: Array) -> Array:
        return objective(point.x) + multiplier * point.violation

    def slope_and_multiplier(point: _ConstraintAt) -> tuple[Array, Array]:
        gradient = jax.grad(objective)(point.x)
        return _tangent(gradient, point.normal), -_coefficient(gradient, point.normal)

    def step(state: _TangentDescent) -> _TangentDescent:
        point, slope, multiplier = state.point, state.slope, state.multiplier

        def lagrangian(x: Array) -> Array:
            return objective(x) + (0 if constraint is None else multiplier * constraint(x))

        _, hessian_times = jax.linearize(jax.grad(lagrangian), point.x)
        direction = _capped(_newton(lambda v: _tangent(hessian_times(v), point.normal), slope))
        current = merit(point, multiplier)

        def halve(last: _ArmijoTrial) -> _ArmijoTrial:
            length = last.length / 2
            trial = _restore(constraint, point.x + length * direction, max_steps=12)
            wanted = current + 1e-4 * length * (slope @ direction) + 1e-12 * (1 + jnp.abs(current))
            accepted = _feasible(trial) & (merit(trial, multiplier) <= wanted)
            return _ArmijoTrial(length, trial, accepted)

        untried = _ArmijoTrial(jnp.asarray(2.0), point, jnp.asarray(False))
        found, _ = iterate(halve, untried, lambda trial: trial.accepted, max_steps=30)
        point = _choose(found.accepted, found.point, point)
        return _TangentDescent(point, *slope_and_multiplier(point), found.accepted)

    def stationary(slope: Array) -> Array:
        return jnp.abs(slope).max() <= _STATIONARY

    def done(state: _TangentDescent) -> Array:
        return ~state.improved | stationary(state.slope) | ~jnp.isfinite(state.slope).all()

    first = _restore(constraint, start, max_steps=200)
    state = _TangentDescent(first, *slope_and_multiplier(first), _feasible(first))
    last, _ = iterate(step, state, done, max_steps=300)
    status = first_failure(
        (~_feasible(last.point), Status.INFEASIBLE), (~stationary(last.slope), Status.NOT_CONVERGED)
    )
    return ConstrainedMinimum(last.point.x, objective(last.point.x), status)


def _feasible(point: _ConstraintAt) -> Bool[Array, ""]:
    return jnp.abs(point.violation) <= _FEASIBLE


def _coefficient(vector: Array, normal: Array) -> Array:
    """That of the vector's projection on `normal`; 0 if there is no constraint."""
    square = normal @ normal
    return vector @ normal / jnp.where(square > 0, square, 1)


def _tangent(vector: Array, normal: Array) -> Array:
    """P times the vector."""
    return vector - _coefficient(vector, normal) * normal


def _capped(direction: Array) -> Array:
    return direction / jnp.maximum(jnp.abs(direction).max() / _LONGEST_STEP, 1)


def _choose(first: Array, one: _ConstraintAt, other: _ConstraintAt) -> _ConstraintAt:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)


def _restore(constraint: Function | None, x: Array, *, max_steps: int) -> _ConstraintAt:
    """Return to g = 0 by Newton's steps -g g' / g'.g', halving one that does not get closer."""
    if constraint is None:
        return _ConstraintAt(x, jnp.zeros(()), jnp.zeros_like(x))

    def step(state: _Restoration) -> _Restoration:
        point, length = state
        at_start = jnp.isinf(point.violation)
        move = _capped(-point.violation * point.normal / (point.normal @ point.normal))
        x = point.x + jnp.where(at_start, 0, length * move)
        trial = _ConstraintAt(x, *jax.value_and_grad(constraint)(x))
        closer = jnp.abs(trial.violation) < jnp.abs(point.violation)
        point = _choose(closer, trial, point)
        return _Restoration(point, jnp.where(closer, 1, jnp.where(at_start, 0, length / 2)))

    def done(state: _Restoration) -> Array:
        return _feasible(state.point) | (state.length < _SHORTEST_STEP)

    # An infinite violation marks the start, so that the constraint is compiled once.
    unevaluated = _ConstraintAt(x, jnp.asarray(jnp.inf), jnp.zeros_like(x))
    last, _ = iterate(step, _Restoration(unevaluated, jnp.asarray(1.0)), done, max_steps=max_steps)
    return last.point


def _newton(hessian_times: Function, slope: Array) -> Array:
    """Solve H d = -slope by conjugate gradients, to a residual of |slope| min(0.1, |slope|).

    Where the curvature is not positive, end with a long step downhill.
    """
    squared_slope = slope @ slope
    enough = squared_slope * jnp.minimum(1e-2, squared_slope)

    def step(state: _TangentSolve) -> _TangentSolve:
        solution, residual, direction, squared = state
        product = hessian_times(direction)
        curvature = direction @ product
        length = jnp.where(curvature > 0, squared / curvature, 0.5 / jnp.abs(direction).max())
        residual = residual - length * product
        remaining = jnp.where(curvature > 0, residual @ residual, 0)
        conjugate = residual + remaining / squared * direction
        return _TangentSolve(solution + length * direction, residual, conjugate, remaining)

    start = _TangentSolve(jnp.zeros_like(slope), -slope, -slope, squared_slope)
    tolerance = jnp.maximum(enough, (_STATIONARY / 100) ** 2)
    last, _ = iterate(step, start, lambda s: ~(s.squared_residual > tolerance), max_steps=30)
    return last.solution
