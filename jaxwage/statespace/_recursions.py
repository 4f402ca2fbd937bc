r"""The forward and backward recursions of the Kalman filter and smoother.

The model is $y_t = Z \alpha_t + \varepsilon_t$ and $\alpha_{t+1} = T \alpha_t + \eta_t$, with
disturbances of covariance $H$ and $Q$. Given the earlier dates, the state has mean $a_t$ and
covariance $P_t$, and the innovation $v_t$ has covariance $F_t$.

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


class FilterPass(NamedTuple):
    """The filter at each date, given the dates before it."""

    mean: Float[Array, "time state column"]  # a
    covariance: Float[Array, "time state state"]  # P
    error: Float[Array, "time series column"]  # v
    whitener: Float[Array, "time series series"]  # inverse root of F, zero where missing
    gain: Float[Array, "time state series"]  # K
    error_transition: Float[Array, "time state state"]  # L = T - K Z
    log_det: Float[Array, " time"]  # of F


class DiffuseEstimate(NamedTuple):
    """The estimate of (1, delta), and a root of its covariance, whose first row is zero."""

    estimate: Float[Array, " column"]
    root: Float[Array, "column diffuse"]
    log_likelihood: Float[Array, ""]
    identified: Bool[Array, ""]


class SmootherPass(NamedTuple):
    """Scores and their variances, for the shocks that enter the state and the observation at t."""

    state_score: Float[Array, "time state column"]  # r(t-1)
    state_information: Float[Array, "time state state"]  # N(t-1)
    score: Float[Array, "time series column"]  # u(t)
    information: Float[Array, "time series series"]  # D(t)


def pass_elements(dates: int, states: int, coefficients: int) -> int:
    """How many numbers the recursions hold at once: some square matrices for each date."""
    return 12 * dates * (states + coefficients + 1) ** 2


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def diagonals(matrix: Array) -> Array:
    """Of square matrices. `jnp.diagonal` takes several times as long to trace."""
    size = matrix.shape[-1]
    return lax.slice_in_dim(lax.collapse(matrix, matrix.ndim - 2), 0, size**2, size + 1, axis=-1)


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


def regression_design(regressors: Array, series: int) -> Float[Array, "time series coefficient"]:
    """The design of the coefficients, which are ordered by regressor and then by series."""
    spread = jnp.einsum("tk,ij->tikj", regressors, jnp.eye(series))
    return spread.reshape(len(regressors), series, regressors.shape[1] * series)


def filter_forward(
    system: StateSpace,
    y: Float[Array, "time series"],
    regressors: Float[Array, "time regressor"],
    *,
    finite_start: bool = True,
) -> FilterPass:
    r"""The Kalman filter. Each series has its own coefficient on each regressor.

    $$v_t = y_t - Z a_t, \quad F_t = Z P_t Z' + H, \quad K_t = T P_t Z' F_t^{-1},$$
    $$L_t = T - K_t Z, \quad a_{t+1} = T a_t + K_t v_t,$$
    $$P_{t+1} = L_t P_t L_t' + K_t H K_t' + Q.$$

    A missing value gets a zero row and column in $F_t^{-1}$, which is the same as dropping it.
    """
    (dates, series), states = y.shape, len(system.transition)
    observed, eye = ~jnp.isnan(y), jnp.eye(series)
    padding = jnp.zeros((dates, series, len(system.diffuse)))
    columns = jnp.concatenate(
        [y[..., None], padding, -regression_design(regressors, series)], axis=2
    )
    columns = jnp.where(observed[..., None], columns, 0)
    transition, design, noise = system.transition, system.design, system.observation_noise

    def step(state: tuple[Array, Array], date: tuple[Array, Array]) -> tuple[Any, FilterPass]:
        (mean, covariance), (data, seen) = state, date
        cross_covariance = covariance @ design.T
        inverse = inverse_root(
            jnp.where(jnp.outer(seen, seen), design @ cross_covariance + noise, eye)
        )
        whitener = inverse * seen[None]
        gain = transition @ cross_covariance @ (whitener.T @ whitener)
        error_transition = transition - gain @ design
        error = data - design @ mean
        # Joseph's form is a sum of non-negative terms, also when a variance is zero.
        predicted = (
            error_transition @ covariance @ error_transition.T
            + gain @ noise @ gain.T
            + system.state_noise
        )
        log_det = -2 * jnp.sum(jnp.log(diagonals(inverse)))
        record = FilterPass(mean, covariance, error, whitener, gain, error_transition, log_det)
        return (transition @ mean + gain @ error, symmetric(predicted)), record

    mean = np.zeros((states, columns.shape[2]))
    mean[list(system.diffuse), 1 + np.arange(len(system.diffuse))] = 1
    covariance = system.initial_covariance
    if finite_start:
        covariance += _finite_start_variance(lax.stop_gradient(system))
    return lax.scan(step, (jnp.asarray(mean), covariance), (columns, observed))[1]


def _finite_start_variance(system: StateSpace) -> Array:
    r"""A finite variance for the diffuse states, in the model's own units.

    It changes no result, being added to an infinite one, but keeps F regular without an irregular.
    State $j$ gets $1 / \sum_i (z_{ij}^2 / s_i^2)$, where over the first few dates $z_{ij}^2$ is its
    largest squared loading on series $i$, and $s_i^2$ the variance that shocks give that series.
    """
    states = len(system.transition)

    def add_date(_: int, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        design, squared_loadings, variance = sums
        variance += jnp.sum((design @ system.state_noise) * design, axis=1)
        return design @ system.transition, jnp.maximum(squared_loadings, design**2), variance

    start = system.design, system.design**2, diagonals(system.observation_noise)
    _, squared_loadings, variance = lax.fori_loop(
        0, -(-states // len(system.design)), add_date, start
    )
    precision = jnp.sum(
        squared_loadings / jnp.where(variance > 0, variance, jnp.inf)[:, None], axis=0
    )
    diffuse = np.isin(np.arange(states), system.diffuse)
    return jnp.diag(jnp.where(diffuse & (precision > 0), 1 / precision, 0))


def estimate_diffuse(forward: FilterPass, count: Array) -> DiffuseEstimate:
    r"""Least squares for $\delta$, and Durbin and Koopman's diffuse likelihood of `count` values.

    Stack the whitened innovations $F_t^{-1/2} v_t$ as $w + W \delta$. With $n$ values,
    $\hat\delta = -(W'W)^{-1} W'w$ has covariance $(W'W)^{-1}$, and

    $$-2 \log L = n \log 2\pi + \sum_t \log |F_t| + \|w + W \hat\delta\|^2 + \log |W'W|.$$
    """
    rows = (forward.whitener @ forward.error).reshape(-1, forward.error.shape[2])
    constant = count * np.log(2 * np.pi) + jnp.sum(forward.log_det)
    if rows.shape[1] == 1:
        value = -(constant + jnp.sum(rows**2)) / 2
        return DiffuseEstimate(jnp.ones(1), jnp.zeros((1, 0)), value, jnp.array(True))
    information = rows[:, 1:].T @ rows[:, 1:]
    root = inverse_root(information).T
    delta = -root @ (root.T @ (rows[:, 1:].T @ rows[:, 0]))
    estimate = jnp.concatenate([jnp.ones(1), delta])
    pivots = 1 / diagonals(root)
    value = -(constant + jnp.sum((rows @ estimate) ** 2)) / 2 - jnp.sum(jnp.log(pivots))
    identified = jnp.all(pivots**2 > 1e-13 * diagonals(information))
    return DiffuseEstimate(estimate, jnp.pad(root, ((1, 0), (0, 0))), value, identified)


def smooth_backward(system: StateSpace, forward: FilterPass) -> SmootherPass:
    r"""The smoother's recursions, from $r = 0$ and $N = 0$ at the last date back to the first.

    $$u_t = F_t^{-1} v_t - K_t' r_t, \quad D_t = F_t^{-1} + K_t' N_t K_t,$$
    $$r_{t-1} = Z' F_t^{-1} v_t + L_t' r_t, \quad N_{t-1} = Z' F_t^{-1} Z + L_t' N_t L_t.$$
    """
    design = system.design

    def step(later: tuple[Array, Array], date: FilterPass) -> tuple[Any, SmootherPass]:
        state_score, state_information = later
        precision = date.whitener.T @ date.whitener
        scaled = precision @ date.error
        score = scaled - date.gain.T @ state_score
        information = precision + date.gain.T @ state_information @ date.gain
        earlier = (
            design.T @ scaled + date.error_transition.T @ state_score,
            design.T @ precision @ design
            + date.error_transition.T @ state_information @ date.error_transition,
        )
        return earlier, SmootherPass(*earlier, score, information)

    start = jnp.zeros_like(forward.mean[0]), jnp.zeros_like(forward.covariance[0])
    return lax.scan(step, start, forward, reverse=True)[1]


def likelihood_and_score(
    system: StateSpace, y: Array, regressors: Array
) -> tuple[Array, StateSpace]:
    r"""The log-likelihood, and its gradient in every matrix but the design, from one smoothing.

    With $E$ the expectation over $\delta$, and $\hat\alpha_t = a_t + P_t r_{t-1}$:

    $$\partial_Q = \sum_t (E\,r_t r_t' - N_t) / 2, \quad
    \partial_H = \sum_t (E\,u_t u_t' - D_t) / 2,$$
    $$\partial_{P_1} = (E\,r_0 r_0' - N_0) / 2, \quad
    \partial_T = \sum_t (E\,r_t \hat\alpha_t' - N_t L_t P_t).$$

    Each factor is linear in $(1, \delta)$, so an expectation is a sum over the columns of its mean
    and of the root of its covariance. Differentiating the scan gives the same at several times the
    cost in compilation and memory.
    """
    forward = filter_forward(system, y, regressors)
    diffuse = estimate_diffuse(forward, jnp.sum(~jnp.isnan(y)))
    backward = smooth_backward(system, forward)
    mean_and_root = jnp.concatenate([diffuse.estimate[:, None], diffuse.root], axis=1)
    state_score, score = backward.state_score @ mean_and_root, backward.score @ mean_and_root
    smoothed = forward.mean @ mean_and_root + forward.covariance @ state_score

    def variance_score(scores: Array, information: Array) -> Array:
        return (jnp.einsum("tic,tjc->ij", scores, scores) - jnp.sum(information, axis=0)) / 2

    correction = (
        backward.state_information[1:] @ forward.error_transition[:-1] @ forward.covariance[:-1]
    )
    gradient = (
        jnp.einsum("tic,tjc->ij", state_score[1:], smoothed[:-1]) - jnp.sum(correction, axis=0),
        jnp.zeros_like(system.design),
        variance_score(state_score[1:], backward.state_information[1:]),
        variance_score(score, backward.information),
        variance_score(state_score[:1], backward.state_information[:1]),
    )
    return diffuse.log_likelihood, eqx.tree_at(_system_matrices, system, gradient)


def _system_matrices(system: StateSpace) -> tuple[Array, ...]:
    noises = system.state_noise, system.observation_noise, system.initial_covariance
    return system.transition, system.design, *noises
