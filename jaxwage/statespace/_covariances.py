"""Maximum likelihood for several series: optax's L-BFGS on the exact score, from several starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxwage.numerics.linalg import eigh, solve_lower
from jaxwage.numerics.status import Status, first_failure
from jaxwage.statespace._concentrated import best_grid_points, scan_grid, standardise
from jaxwage.statespace._descent import ObjectiveAtPoint, descend, quasi_newton
from jaxwage.statespace._forms import parametrise
from jaxwage.statespace._grid import (
    resolution,
    shock_shares,
    starting_grid,
    to_angles,
    to_coefficients,
)
from jaxwage.statespace._model import Parameters, Structural
from jaxwage.statespace._recursions import likelihood_and_score, symmetric

STEPS_A_START = 400
RESTARTS = 3


class CovariancePoint(NamedTuple):
    """Covariance matrices (stationary ones for the cycle and the AR(1)) and angles."""

    matrices: Float[Array, "component series series"]
    angles: Float[Array, " angle"]


class CovarianceOptimum(NamedTuple):
    """Where a search ended."""

    point: CovariancePoint
    value: Array  # minus the log-likelihood
    optimality_error: Array


def fit_covariances(
    model: Structural, y: Array, regressors: Array, start: Parameters | None
) -> tuple[Parameters, Array, Array, Array]:
    """The parameters, the log-likelihood, the status and the number of evaluations."""
    y = y - jnp.nanmean(y, axis=0, keepdims=True)
    candidates, failures = _starting_points(model, y, regressors)
    if start is not None:
        shares = shock_shares(vars(start))
        matrices = [start.variances[name] / shares.get(name, 1.0) for name in model.components]
        candidates.append(CovariancePoint(jnp.stack(matrices), to_angles(model, start)))
    usable, starts = first_failure(*failures) == Status.OK, len(candidates)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *candidates)

    def search_from(best: CovarianceOptimum, attempt: Array) -> tuple[CovarianceOptimum, Array]:
        """After the starts, restart from the best in fresh coordinates until it converges."""
        restart = attempt >= starts
        point = jax.tree.map(lambda a, b: jnp.where(restart, a, b[attempt]), best.point, stacked)
        wanted = usable & ~(restart & (best.optimality_error < 1e-7))
        inflation = jnp.where(restart, 1e-5, 0.05)
        found, steps = _lbfgs_search(model, y, regressors, point, inflation, wanted, restart)
        better = found.value < best.value + 1e-7 * restart
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), found, best), steps

    unfitted = CovarianceOptimum(
        candidates[0], jnp.full((), jnp.inf, float), jnp.full((), jnp.inf, float)
    )
    best, steps = lax.scan(search_from, unfitted, jnp.arange(starts + RESTARTS))
    status = first_failure(
        *failures,
        (jnp.isinf(best.value), Status.SINGULAR),
        (best.optimality_error > 1e-5, Status.NOT_CONVERGED),
    )
    return _parameters(model, best.point), -best.value, status, jnp.sum(steps)


def _parameters(model: Structural, point: CovariancePoint) -> Parameters:
    found = to_coefficients(model, point.angles)
    shares = shock_shares(found)
    pairs = zip(model.components, symmetric(point.matrices), strict=True)
    return Parameters({name: matrix * shares.get(name, 1.0) for name, matrix in pairs}, **found)


def _lbfgs_search(
    model: Structural,
    y: Array,
    regressors: Array,
    point: CovariancePoint,
    inflation: Array,
    wanted: Array,
    restart: Array,
) -> tuple[CovarianceOptimum, Array]:
    """Search from `point`. The score in the system's matrices is pulled back to the coordinates."""
    parametrisation = parametrise(model, point.matrices, resolution(model, len(y)), inflation)
    start, unravel = ravel_pytree((parametrisation.origin, jnp.zeros_like(point.angles)))

    def to_matrices(coordinates: Array) -> CovariancePoint:
        factors, angle_steps = unravel(coordinates)
        return CovariancePoint(parametrisation.build(factors), point.angles + 0.5 * angle_steps)

    def evaluate(coordinates: Array) -> ObjectiveAtPoint:
        system, pullback = jax.vjp(
            lambda x: model.state_space(_parameters(model, to_matrices(x))), coordinates
        )
        value, score = likelihood_and_score(system, y, regressors)
        return ObjectiveAtPoint(-value, -pullback(score)[0])

    template = ObjectiveAtPoint(jnp.zeros(()), jnp.zeros_like(start))
    most = STEPS_A_START * jnp.where(restart, 3, 1)
    end = descend(
        evaluate, quasi_newton(), start, template, wanted=wanted, tolerance=1e-8, max_steps=most
    )
    optimum = CovarianceOptimum(to_matrices(end.point), end.objective.value, end.optimality_error)
    return optimum, end.steps


def _starting_points(
    model: Structural, y: Array, regressors: Array
) -> tuple[list[CovariancePoint], list[Any]]:
    r"""Homogeneous models from the grid, and models with their own ratios in each direction.

    Grid point $g$ has the concentrated covariance $\Sigma_g$ and objective $f_g$. A combination
    $b'y$ of the $N$ series has, up to a constant and with $m$ residual degrees of freedom,

    $$f_g(b) = (f_g - \tfrac{m}{2} \log |\Sigma_g|) / N + \tfrac{m}{2} \log b' \Sigma_g b,$$

    so its best ratios need no further filtering. The directions $b$ diagonalise both the best
    point's $\Sigma_g$ and that of the grid's first point, or of its last.
    """
    series, components = y.shape[1], len(model.components)
    data = standardise(model, _filled(y), regressors)
    values, roots, failures = scan_grid(model, data, series)
    least = model.diffuse_states + regressors.shape[1] + model.count_parameters()
    failures.insert(0, (jnp.any(jnp.sum(~jnp.isnan(y), axis=0) < least), Status.INVALID_INPUT))
    grid, neighbours = starting_grid(model, len(y))
    points, best = jnp.asarray(grid), jnp.argmin(values)
    roots = (data.scale[None, :, None] * roots)[:, -series:, -series:] / jnp.sqrt(data.residual_df)
    covariances = roots @ roots.mT

    def homogeneous(index: Array) -> CovariancePoint:
        deviations, angles = jnp.split(points[index], [components])
        return CovariancePoint(deviations[:, None, None] ** 2 * covariances[index][None], angles)

    chosen, _ = best_grid_points(values, neighbours, 2 if grid.shape[1] <= 3 else 4)
    candidates = [homogeneous(index) for index in chosen]
    if model.forms[0] == "homogeneous":
        return candidates, failures
    # The objective's terms other than those of the covariance are the same for every series.
    log_dets = jnp.sum(jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)), axis=1)
    shared = (values - data.residual_df * log_dets) / series
    inverse = solve_lower(roots[best], jnp.eye(series))

    def by_direction(other: int) -> CovariancePoint:
        _, vectors = eigh(inverse @ covariances[other] @ inverse.T)
        to_directions, from_directions = vectors.T @ inverse, roots[best] @ vectors
        scales = jnp.einsum("di,gij,dj->gd", to_directions, covariances, to_directions)
        objectives = shared[:, None] + data.residual_df * jnp.log(scales) / 2
        chosen = jnp.argmin(jnp.where(jnp.isfinite(objectives), objectives, jnp.inf), axis=0)
        variances = points[chosen, :components] ** 2 * scales[chosen, np.arange(series)][:, None]
        return CovariancePoint(
            jnp.einsum("id,dk,jd->kij", from_directions, variances, from_directions),
            points[best, components:],
        )

    both = jax.vmap(by_direction)(jnp.array([0, len(grid) - 1]))  # pyright: ignore[reportArgumentType]
    return candidates + [CovariancePoint(*pair) for pair in zip(*both, strict=True)], failures


def _filled(y: Array) -> Array:
    """Data for the starting values alone: if complete dates are rare, repeat the last value."""
    seen = ~jnp.isnan(y)
    some = jnp.any(seen, axis=1, keepdims=True)
    last = lax.cummax(jnp.where(seen, jnp.arange(len(y))[:, None], -1), axis=0)
    filled = jnp.take_along_axis(y, jnp.maximum(last, jnp.argmax(seen, axis=0)[None]), axis=0)
    rare = jnp.sum(jnp.all(seen, axis=1)) < 0.8 * jnp.sum(some)
    return jnp.where(rare & some, filled, y)
