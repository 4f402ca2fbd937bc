r"""The forward and backward recursions of the Kalman filter and smoother.

The diffuse start is de Jong's (1991), which is exact and needs no threshold. Let $\delta$ hold the
diffuse states and the regression coefficients. Given $\delta$ the filter is an ordinary one, and
its means are linear in $(1, \delta)$, so each mean is carried as a matrix with a column for each
entry. Then $\delta$ is estimated by least squares on the whitened innovations.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxwage.statespace._model import StateSpace


class Forward(NamedTuple):
    """The filter at each date, given the dates before it."""

    mean: Float[Array, "time state column"]
    covariance: Float[Array, "time state state"]
    error: Float[Array, "time series column"]
    whitener: Float[Array, "time series series"]  # inverse root of F, zero where missing
    gain: Float[Array, "time state series"]
    carry: Float[Array, "time state state"]  # L = T - K Z
    log_det: Float[Array, " time"]


class Diffuse(NamedTuple):
    """The estimate of (1, delta), and a root of its covariance, whose first row is zero."""

    estimate: Float[Array, " column"]
    root: Float[Array, "column diffuse"]
    log_likelihood: Float[Array, ""]
    identified: Bool[Array, ""]


class Backward(NamedTuple):
    """Scores and their variances, for the shocks that enter the state and the observation at t."""

    state_score: Float[Array, "time state column"]  # r(t-1)
    state_information: Float[Array, "time state state"]  # N(t-1)
    score: Float[Array, "time series column"]  # u(t)
    information: Float[Array, "time series series"]  # D(t)


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def diagonals(matrix: Array) -> Array:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the lower Cholesky factor, in one loop where factor and solve take two."""
    size = len(matrix)
    if size == 1:
        return 1 / jnp.sqrt(matrix)
    rows = jnp.arange(size)[:, None]

    def eliminate(j: Array, both: Array) -> Array:
        row = both[j][None] / jnp.sqrt(both[j, j])
        return jnp.where(rows == j, row, both - (rows > j) * row[0, :size, None] * row)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


def effects(regressors: Array, series: int) -> Float[Array, "time series coefficient"]:
    """The design of the coefficients, which are ordered by regressor and then by series."""
    spread = jnp.einsum("tk,ij->tikj", regressors, jnp.eye(series))
    return spread.reshape(len(regressors), series, regressors.shape[1] * series)


def forward(
    system: StateSpace,
    y: Float[Array, "time series"],
    regressors: Float[Array, "time regressor"],
    *,
    cushioned: bool = True,
) -> Forward:
    """Filter. Each series has its own coefficient on each regressor."""
    (dates, series), states = y.shape, len(system.transition)
    observed, eye = ~jnp.isnan(y), jnp.eye(series)
    padding = jnp.zeros((dates, series, len(system.diffuse)))
    columns = jnp.concatenate([y[..., None], padding, -effects(regressors, series)], axis=2)
    columns = jnp.where(observed[..., None], columns, 0)
    transition, design, noise = system.transition, system.design, system.observation_noise

    def step(state: tuple[Array, Array], date: tuple[Array, Array]) -> tuple[Any, Forward]:
        (mean, covariance), (data, seen) = state, date
        reach = covariance @ design.T
        inverse = inverse_root(jnp.where(jnp.outer(seen, seen), design @ reach + noise, eye))
        whitener = inverse * seen[None]
        gain = transition @ reach @ (whitener.T @ whitener)
        carry = transition - gain @ design
        error = data - design @ mean
        # Joseph's form is a sum of non-negative terms, also when a variance is zero.
        spread = carry @ covariance @ carry.T + gain @ noise @ gain.T + system.state_noise
        log_det = -2 * jnp.sum(jnp.log(jnp.diagonal(inverse)))
        record = Forward(mean, covariance, error, whitener, gain, carry, log_det)
        return (transition @ mean + gain @ error, symmetric(spread)), record

    mean = np.zeros((states, columns.shape[2]))
    mean[list(system.diffuse), 1 + np.arange(len(system.diffuse))] = 1
    covariance = system.initial_covariance
    if cushioned:
        covariance += _cushion(lax.stop_gradient(system))
    return lax.scan(step, (jnp.asarray(mean), covariance), (columns, observed))[1]


def _cushion(system: StateSpace) -> Array:
    """A finite variance for the diffuse states, in the model's own units.

    It changes no result, being added to an infinite one, but keeps F regular without an irregular.
    """
    states = len(system.transition)

    def widen(_: int, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        design, reach, variance = sums
        variance += jnp.sum((design @ system.state_noise) * design, axis=1)
        return design @ system.transition, jnp.maximum(reach, design**2), variance

    start = system.design, system.design**2, jnp.diagonal(system.observation_noise)
    _, reach, variance = lax.fori_loop(0, -(-states // len(system.design)), widen, start)
    precision = jnp.sum(reach / jnp.where(variance > 0, variance, jnp.inf)[:, None], axis=0)
    diffuse = np.isin(np.arange(states), system.diffuse)
    return jnp.diag(jnp.where(diffuse & (precision > 0), 1 / precision, 0))


def resolve(run: Forward, count: Array) -> Diffuse:
    """Least squares for delta, and Durbin and Koopman's diffuse likelihood of `count` values."""
    rows = (run.whitener @ run.error).reshape(-1, run.error.shape[2])
    constant = count * np.log(2 * np.pi) + jnp.sum(run.log_det)
    if rows.shape[1] == 1:
        value = -(constant + jnp.sum(rows**2)) / 2
        return Diffuse(jnp.ones(1), jnp.zeros((1, 0)), value, jnp.array(True))
    information = rows[:, 1:].T @ rows[:, 1:]
    root = inverse_root(information).T
    delta = -root @ (root.T @ (rows[:, 1:].T @ rows[:, 0]))
    estimate = jnp.concatenate([jnp.ones(1), delta])
    pivots = 1 / jnp.diagonal(root)
    value = -(constant + jnp.sum((rows @ estimate) ** 2)) / 2 - jnp.sum(jnp.log(pivots))
    identified = jnp.all(pivots**2 > 1e-13 * jnp.diagonal(information))
    return Diffuse(estimate, jnp.pad(root, ((1, 0), (0, 0))), value, identified)


def backward(system: StateSpace, run: Forward) -> Backward:
    """Smooth, from the last date to the first."""
    design = system.design

    def step(later: tuple[Array, Array], date: Forward) -> tuple[Any, Backward]:
        state_score, state_information = later
        precision = date.whitener.T @ date.whitener
        scaled = precision @ date.error
        score = scaled - date.gain.T @ state_score
        information = precision + date.gain.T @ state_information @ date.gain
        earlier = (
            design.T @ scaled + date.carry.T @ state_score,
            design.T @ precision @ design + date.carry.T @ state_information @ date.carry,
        )
        return earlier, Backward(*earlier, score, information)

    start = jnp.zeros_like(run.mean[0]), jnp.zeros_like(run.covariance[0])
    return lax.scan(step, start, run, reverse=True)[1]


def likelihood_and_score(
    system: StateSpace, y: Array, regressors: Array
) -> tuple[Array, StateSpace]:
    r"""The log-likelihood, and its gradient in every matrix but the design, from one smoothing.

    With expectations over $\delta$: $\partial_Q = \sum (E\,rr' - N) / 2$, likewise for $H$ and
    $P_1$, and $\partial_T = \sum (E\,r\hat\alpha' - NLP)$. Differentiating the scan gives the same
    at several times the cost in compilation and memory.
    """
    run = forward(system, y, regressors)
    diffuse = resolve(run, jnp.sum(~jnp.isnan(y)))
    back = backward(system, run)
    moments = jnp.concatenate([diffuse.estimate[:, None], diffuse.root], axis=1)
    state_score, score = back.state_score @ moments, back.score @ moments
    smoothed = run.mean @ moments + run.covariance @ state_score

    def excess(scores: Array, information: Array) -> Array:
        return (jnp.einsum("tic,tjc->ij", scores, scores) - jnp.sum(information, axis=0)) / 2

    carried = back.state_information[1:] @ run.carry[:-1] @ run.covariance[:-1]
    gradient = (
        jnp.einsum("tic,tjc->ij", state_score[1:], smoothed[:-1]) - jnp.sum(carried, axis=0),
        jnp.zeros_like(system.design),
        excess(state_score[1:], back.state_information[1:]),
        excess(score, back.information),
        excess(state_score[:1], back.state_information[:1]),
    )
    return diffuse.log_likelihood, eqx.tree_at(_matrices, system, gradient)


def _matrices(system: StateSpace) -> tuple[Array, ...]:
    noises = system.state_noise, system.observation_noise, system.initial_covariance
    return system.transition, system.design, *noises
