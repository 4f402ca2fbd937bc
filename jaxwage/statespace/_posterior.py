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
    DiffuseEstimate,
    FilterPass,
    SmootherPass,
    diagonals,
    estimate_diffuse,
    filter_forward,
    smooth_backward,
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
    r"""Both passes, and the smoothed state.

    `mean` is $a_t + P_t r_{t-1}$, which is linear in $(1, \delta)$. `covariance` is given $\delta$.
    The symbols are those of `_recursions`.
    """

    forward: FilterPass
    backward: SmootherPass
    diffuse: DiffuseEstimate
    mean: Float[Array, "time state column"]
    covariance: Float[Array, "time state state"]
    status: Array


class RecursiveEstimate(NamedTuple):
    """(1, delta) given the data so far: roots of its finite and of its infinite covariance."""

    estimate: Float[Array, "*time column"]
    finite_root: Float[Array, "*time column column"]
    infinite_root: Float[Array, "*time column column"]
    initial_root: Float[Array, "*time column"]  # the diagonal that `infinite_root` started from


def checked_forward(
    system: StateSpace, y: Array, regressors: Array, *, fitted: bool = False
) -> tuple[FilterPass, DiffuseEstimate, Array]:
    """The forward pass, with its status. A system that was just `fitted` needs no check."""
    forward, seen = filter_forward(system, y, regressors), ~jnp.isnan(y)
    diffuse = estimate_diffuse(forward, jnp.sum(seen))
    valid = jnp.any(seen) & ~jnp.any(jnp.isinf(y))
    if not fitted:
        valid &= is_valid(lax.stop_gradient(system))
    valid &= jnp.all(jnp.isfinite(regressors) | ~jnp.any(seen, axis=1, keepdims=True))
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~jnp.all(jnp.isfinite(forward.log_det)), Status.DEGENERATE),
        (~diffuse.identified | ~jnp.isfinite(diffuse.log_likelihood), Status.SINGULAR),
    )
    return forward, diffuse, status


def is_valid(system: StateSpace) -> Array:
    """Whether the matrices are finite, and the covariances symmetric and non-negative."""
    joint = block_diag(system.state_noise, system.observation_noise, system.initial_covariance)
    scale = jnp.sqrt(jnp.where(diagonals(joint) == 0, 1, diagonals(joint)))
    joint, slack = joint / jnp.outer(scale, scale), jnp.finfo(joint.dtype).eps ** 0.5
    root = cholesky(joint + slack * jnp.eye(len(joint)))
    finite = jnp.isfinite(jnp.sum(root) + jnp.sum(system.transition) + jnp.sum(system.design))
    return finite & jnp.all(jnp.abs(joint - joint.T) <= slack)


def posterior(
    system: StateSpace, y: Array, regressors: Array, *, fitted: bool = False
) -> Posterior:
    """Filter and smooth."""
    forward, diffuse, status = checked_forward(system, y, regressors, fitted=fitted)
    backward = smooth_backward(system, forward)
    mean = forward.mean + forward.covariance @ backward.state_score
    return Posterior(
        forward, backward, diffuse, mean, _smoothed_covariance(system, forward, backward), status
    )


def _smoothed_covariance(system: StateSpace, forward: FilterPass, backward: SmootherPass) -> Array:
    """$V_t = P_t - P_t N_{t-1} P_t$, in a form that rounding cannot make indefinite.

    $$V_t = (I - P_t N_{t-1}) P_t (I - P_t N_{t-1})' + P_t R_t P_t.$$

    $R_t = N_{t-1} - N_{t-1} P_t N_{t-1}$ is the variance that shocks from date $t$ on give to
    $r_{t-1}$. It too is a sum of non-negative terms: with $G_t = Z' F_t^{-1} - L_t' N_t K_t$,

    $$R_t = L_t' (N_t Q N_t + R_{t+1}) L_t + G_t H G_t'.$$
    """
    design, eye = system.design, jnp.eye(len(system.transition))

    def step(later: tuple[Array, Array], date: tuple[FilterPass, Array]) -> tuple[Any, Array]:
        (next_information, later_variance), (now, information) = later, date
        noise_loading = (
            design.T @ now.whitener.T @ now.whitener
            - now.error_transition.T @ next_information @ now.gain
        )
        later_variance = (
            now.error_transition.T
            @ (next_information @ system.state_noise @ next_information + later_variance)
            @ now.error_transition
        )
        later_variance += noise_loading @ system.observation_noise @ noise_loading.T
        error_loading = eye - now.covariance @ information
        covariance = (
            error_loading @ now.covariance @ error_loading.T
            + now.covariance @ later_variance @ now.covariance
        )
        return (information, later_variance), symmetric(covariance)

    return lax.scan(step, (0 * eye, 0 * eye), (forward, backward.state_information), reverse=True)[
        1
    ]


def deviation(variance: Array) -> Array:
    """A standard deviation that is zero, with a zero gradient, where rounding went below zero."""
    return jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))


def estimate_recursively(forward: FilterPass) -> tuple[RecursiveEstimate, RecursiveEstimate]:
    r"""Least squares for $\delta$ on the data so far: before each date, and after it.

    The estimate $d$ of $(1, \delta)$ has covariance $A A' + \kappa B B'$, with $\kappa \to \infty$.
    A whitened innovation is a row $x$, and moves $d$ to $d - k\,x d$. With $f = x A$ and $g = x B$:

    - If $g \ne 0$, the value determines one more diffuse direction: $k = B g' / g g'$,
      $A \leftarrow A - k (f - g / \|g\|)$ and $B \leftarrow B - k g$.
    - Otherwise it is Potter's square-root update: with $s = 1 + f f'$, $k = A f' / s$ and
      $A \leftarrow A - k f / (1 + s^{-1/2})$.
    """
    rows = forward.whitener @ forward.error
    width, tiny = rows.shape[2], jnp.finfo(rows.dtype).eps
    scale = lax.stop_gradient(jnp.max(jnp.abs(rows), axis=(0, 1)))
    scale = jnp.where(scale > 0, scale, 1)

    def update(current: RecursiveEstimate, row: Array) -> tuple[RecursiveEstimate, None]:
        finite_part, infinite_part = row @ current.finite_root, row @ current.infinite_root
        is_diffuse = infinite_part @ infinite_part > tiny
        infinite_variance, variance = (
            jnp.where(is_diffuse, infinite_part @ infinite_part, 1),
            1 + finite_part @ finite_part,
        )
        gain = jnp.where(
            is_diffuse,
            current.infinite_root @ infinite_part / infinite_variance,
            current.finite_root @ finite_part / variance,
        )
        change = jnp.where(
            is_diffuse,
            finite_part - infinite_part / jnp.sqrt(infinite_variance),
            finite_part / (1 + variance**-0.5),
        )
        return RecursiveEstimate(
            current.estimate - gain * (row @ current.estimate),
            current.finite_root - jnp.outer(gain, change),
            current.infinite_root - is_diffuse * jnp.outer(gain, infinite_part),
            current.initial_root,
        ), None

    def step(
        before: RecursiveEstimate, date: Array
    ) -> tuple[RecursiveEstimate, tuple[RecursiveEstimate, RecursiveEstimate]]:
        after = (update(before, date[0]) if len(date) == 1 else lax.scan(update, before, date))[0]
        return after, (before, after)

    first = jnp.eye(width)[0]
    prior = (1 - first) / scale
    start = RecursiveEstimate(first, jnp.zeros((width, width)), jnp.diag(prior), prior)
    return lax.scan(step, start, rows)[1]


def integrate_out_diffuse(
    mean: Array, covariance: Array, current: RecursiveEstimate
) -> tuple[Array, Array]:
    r"""Moments at each date with $\delta$ integrated out.

    What has mean $M (1, \delta)$ and covariance $V$ given $\delta$ has mean $M d$ and covariance
    $V + M A A' M'$, in the symbols of `estimate_recursively`. Its variance is infinite where its
    row of $M B$ is not zero.
    """
    finite_part, infinite_part = mean @ current.finite_root, mean @ current.infinite_root
    initial_variance = jnp.sum((mean * current.initial_root[:, None]) ** 2, axis=2)
    unknown = (
        jnp.sum(infinite_part**2, axis=2)
        > jnp.finfo(mean.dtype).eps * jnp.max(initial_variance, axis=0)[None]
    )
    infinite = unknown[:, :, None] & jnp.eye(mean.shape[1], dtype=bool)[None]
    covariance = jnp.where(infinite, jnp.inf, symmetric(covariance + finite_part @ finite_part.mT))
    return jnp.einsum("tic,tc->ti", mean, current.estimate), covariance


def innovations(
    system: StateSpace, forward: FilterPass, before: RecursiveEstimate, y: Array
) -> tuple[Float[Array, "time series"], Float[Array, "time series"]]:
    """One-step errors and their variances; NaN where missing, or where the variance is infinite."""
    design = system.design[None]
    given_delta = design @ forward.covariance @ design.mT + system.observation_noise[None]
    error, covariance = integrate_out_diffuse(forward.error, given_delta, before)
    counted = ~jnp.isnan(y) & jnp.isfinite(diagonals(covariance))
    return jnp.where(counted, error, jnp.nan), jnp.where(counted, diagonals(covariance), jnp.nan)
