"""What the data say about the states: given the past, and given the whole sample."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxwage.numerics.linalg import cholesky
from jaxwage.numerics.status import Status, first_failure
from jaxwage.statespace._model import StateSpace
from jaxwage.statespace._recursions import (
    Backward,
    Diffuse,
    Forward,
    backward,
    diagonals,
    forward,
    resolve,
    symmetric,
)

REMEDIES = {
    Status.INVALID_INPUT: "The data hold an infinity or no value at all, a regressor is missing at "
    "an observed date, a date is out of range, or a covariance is not symmetric and non-negative. "
    "Repair the input.",
    Status.DEGENERATE: "The model predicts some combination of the series without error. Give it "
    "a positive variance.",
    Status.SINGULAR: "The data cannot tell the trend, seasonal, interventions and regressors "
    "apart. Remove a collinear regressor, an intervention outside the observed dates, or a "
    "seasonal of which some season is never observed.",
}


class Posterior(NamedTuple):
    """Both passes. `mean` is linear in (1, delta), and `covariance` is given delta."""

    run: Forward
    back: Backward
    diffuse: Diffuse
    mean: Float[Array, "time state column"]
    covariance: Float[Array, "time state state"]
    status: Array


class Knowledge(NamedTuple):
    """(1, delta) given the data so far: roots of its finite and of its infinite covariance."""

    estimate: Float[Array, "*time column"]
    finite: Float[Array, "*time column column"]
    infinite: Float[Array, "*time column column"]
    prior: Float[Array, "*time column"]  # the diagonal that `infinite` started from


def checked_forward(
    system: StateSpace, y: Array, regressors: Array
) -> tuple[Forward, Diffuse, Array]:
    """The forward pass, with its status."""
    run, seen = forward(system, y, regressors), ~jnp.isnan(y)
    diffuse = resolve(run, jnp.sum(seen))
    valid = jnp.any(seen) & ~jnp.any(jnp.isinf(y)) & is_valid(lax.stop_gradient(system))
    valid &= jnp.all(jnp.isfinite(regressors) | ~jnp.any(seen, axis=1, keepdims=True))
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~jnp.all(jnp.isfinite(run.log_det)), Status.DEGENERATE),
        (~diffuse.identified | ~jnp.isfinite(diffuse.log_likelihood), Status.SINGULAR),
    )
    return run, diffuse, status


def is_valid(system: StateSpace) -> Array:
    """Whether the matrices are finite, and the covariances symmetric and non-negative."""
    joint = block_diag(system.state_noise, system.observation_noise, system.initial_covariance)
    scale = jnp.sqrt(jnp.where(jnp.diagonal(joint) == 0, 1, jnp.diagonal(joint)))
    joint, slack = joint / jnp.outer(scale, scale), jnp.finfo(joint.dtype).eps ** 0.5
    root = cholesky(joint + slack * jnp.eye(len(joint)))
    finite = jnp.isfinite(jnp.sum(root) + jnp.sum(system.transition) + jnp.sum(system.design))
    return finite & jnp.all(jnp.abs(joint - joint.T) <= slack)


def posterior(system: StateSpace, y: Array, regressors: Array) -> Posterior:
    """Filter and smooth."""
    run, diffuse, status = checked_forward(system, y, regressors)
    back = backward(system, run)
    mean = run.mean + run.covariance @ back.state_score
    return Posterior(run, back, diffuse, mean, _smoothed_covariance(system, run, back), status)


def _smoothed_covariance(system: StateSpace, run: Forward, back: Backward) -> Array:
    """P - P N P as a sum of non-negative terms, so that rounding cannot make it indefinite."""
    design, eye = system.design, jnp.eye(len(system.transition))

    def step(later: tuple[Array, Array], date: tuple[Forward, Array]) -> tuple[Any, Array]:
        # `rest` is the variance of the part of the score that comes from later shocks.
        (ahead, rest), (now, information) = later, date
        passed = design.T @ now.whitener.T @ now.whitener - now.carry.T @ ahead @ now.gain
        rest = now.carry.T @ (ahead @ system.state_noise @ ahead + rest) @ now.carry
        rest += passed @ system.observation_noise @ passed.T
        kept = eye - now.covariance @ information
        covariance = kept @ now.covariance @ kept.T + now.covariance @ rest @ now.covariance
        return (information, rest), symmetric(covariance)

    return lax.scan(step, (0 * eye, 0 * eye), (run, back.state_information), reverse=True)[1]


def deviation(variance: Array) -> Array:
    """A standard deviation that is zero, with a zero gradient, where rounding went below zero."""
    return jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))


def learn(run: Forward) -> tuple[Knowledge, Knowledge]:
    """Recursive least squares for delta, in square-root form: before each date, and after it.

    A value that reaches into the infinite covariance is spent on removing one dimension of it.
    """
    rows = run.whitener @ run.error
    width, tiny = rows.shape[2], jnp.finfo(rows.dtype).eps
    scale = lax.stop_gradient(jnp.max(jnp.abs(rows), axis=(0, 1)))
    scale = jnp.where(scale > 0, scale, 1)

    def absorb(known: Knowledge, row: Array) -> tuple[Knowledge, None]:
        near, far = row @ known.finite, row @ known.infinite
        spent = far @ far > tiny
        reach, variance = jnp.where(spent, far @ far, 1), 1 + near @ near
        gain = jnp.where(spent, known.infinite @ far / reach, known.finite @ near / variance)
        change = jnp.where(spent, near - far / jnp.sqrt(reach), near / (1 + variance**-0.5))
        return Knowledge(
            known.estimate - gain * (row @ known.estimate),
            known.finite - jnp.outer(gain, change),
            known.infinite - spent * jnp.outer(gain, far),
            known.prior,
        ), None

    def step(before: Knowledge, date: Array) -> tuple[Knowledge, tuple[Knowledge, Knowledge]]:
        after = lax.scan(absorb, before, date)[0]
        return after, (before, after)

    first = jnp.eye(width)[0]
    prior = (1 - first) / scale
    start = Knowledge(first, jnp.zeros((width, width)), jnp.diag(prior), prior)
    return lax.scan(step, start, rows)[1]


def integrate(mean: Array, covariance: Array, known: Knowledge) -> tuple[Array, Array]:
    """Moments at each date with delta integrated out. What is yet unknown has infinite variance."""
    near, far = mean @ known.finite, mean @ known.infinite
    whole = jnp.sum((mean * known.prior[:, None]) ** 2, axis=2)
    unknown = jnp.sum(far**2, axis=2) > jnp.finfo(mean.dtype).eps * jnp.max(whole, axis=0)[None]
    infinite = unknown[:, :, None] & jnp.eye(mean.shape[1], dtype=bool)[None]
    covariance = jnp.where(infinite, jnp.inf, symmetric(covariance + near @ near.mT))
    return jnp.einsum("tic,tc->ti", mean, known.estimate), covariance


def innovations(
    system: StateSpace, run: Forward, before: Knowledge, y: Array
) -> tuple[Float[Array, "time series"], Float[Array, "time series"]]:
    """One-step errors and their variances; NaN where missing or spent on a diffuse element."""
    design = system.design[None]
    spread = design @ run.covariance @ design.mT + system.observation_noise[None]
    error, covariance = integrate(run.error, spread, before)
    counted = ~jnp.isnan(y) & jnp.isfinite(diagonals(covariance))
    return jnp.where(counted, error, jnp.nan), jnp.where(counted, diagonals(covariance), jnp.nan)
