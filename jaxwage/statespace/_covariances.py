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
from jaxwage.statespace._descent import Local, descend, quasi_newton
from jaxwage.statespace._forms import chart
from jaxwage.statespace._grid import (
    resolution,
    shock_shares,
    starting_grid,
    to_angles,
    to_coefficients,
)
from jaxwage.statespace._model import Parameters, Structural
from jaxwage.statespace._ratios import peaks, prepare, scan_grid
from jaxwage.statespace._recursions import likelihood_and_score, symmetric

STEPS_A_START = 400
POLISHES = 3


class Guess(NamedTuple):
    """Covariance matrices (stationary ones for the cycle and the AR(1)) and angles."""

    matrices: Float[Array, "component series series"]
    angles: Float[Array, " angle"]


class Best(NamedTuple):
    guess: Guess
    value: Array
    gap: Array


def fit_covariances(
    model: Structural, y: Array, regressors: Array, start: Parameters | None
) -> tuple[Parameters, Array, Array, Array]:
    """The parameters, the log-likelihood, the status and the number of evaluations."""
    y = y - jnp.nanmean(y, axis=0, keepdims=True)
    guesses, failures = _guesses(model, y, regressors)
    if start is not None:
        shares = shock_shares(vars(start))
        matrices = [start.variances[name] / shares.get(name, 1.0) for name in model.components]
        guesses.append(Guess(jnp.stack(matrices), to_angles(model, start)))
    usable, starts = first_failure(*failures) == Status.OK, len(guesses)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *guesses)

    def climb(best: Best, turn: Array) -> tuple[Best, Array]:
        """After the starts, go on from the best with coordinates centred afresh, if need be."""
        polish = turn >= starts
        guess = jax.tree.map(lambda a, b: jnp.where(polish, a, b[turn]), best.guess, stacked)
        wanted = usable & ~(polish & (best.gap < 1e-7))
        lift = jnp.where(polish, 1e-5, 0.05)
        found, steps = _climb(model, y, regressors, guess, lift, wanted, polish)
        better = found.value < best.value + 1e-7 * polish
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), found, best), steps

    nothing = Best(guesses[0], jnp.full((), jnp.inf, float), jnp.full((), jnp.inf, float))
    best, steps = lax.scan(climb, nothing, jnp.arange(starts + POLISHES))
    status = first_failure(
        *failures, (jnp.isinf(best.value), Status.SINGULAR), (best.gap > 1e-5, Status.NOT_CONVERGED)
    )
    return _parameters(model, best.guess), -best.value, status, jnp.sum(steps)


def _parameters(model: Structural, guess: Guess) -> Parameters:
    found = to_coefficients(model, guess.angles)
    shares = shock_shares(found)
    pairs = zip(model.components, symmetric(guess.matrices), strict=True)
    return Parameters({name: matrix * shares.get(name, 1.0) for name, matrix in pairs}, **found)


def _climb(
    model: Structural,
    y: Array,
    regressors: Array,
    guess: Guess,
    lift: Array,
    wanted: Array,
    polish: Array,
) -> tuple[Best, Array]:
    origin, build = chart(model, guess.matrices, resolution(model, len(y)), lift)
    start, unravel = ravel_pytree((origin, jnp.zeros_like(guess.angles)))

    def locate(point: Array) -> Guess:
        factors, turns = unravel(point)
        return Guess(build(factors), guess.angles + 0.5 * turns)

    def evaluate(point: Array) -> Local:
        system, pull = jax.vjp(lambda x: model.state_space(_parameters(model, locate(x))), point)
        value, score = likelihood_and_score(system, y, regressors)
        return Local(-value, -pull(score)[0])

    blank = Local(jnp.zeros(()), jnp.zeros_like(start))
    most = STEPS_A_START * jnp.where(polish, 3, 1)
    end = descend(
        evaluate, quasi_newton(), start, blank, wanted=wanted, tolerance=1e-8, max_steps=most
    )
    return Best(locate(end.point), end.local.value, end.gap), end.steps


def _guesses(model: Structural, y: Array, regressors: Array) -> tuple[list[Guess], list[Any]]:
    """Homogeneous models from the grid, and models with their own ratios in each direction."""
    series, components = y.shape[1], len(model.components)
    sample = prepare(model, _filled(y), regressors)
    values, roots, failures = scan_grid(model, sample, series)
    least = model.diffuse_states + regressors.shape[1] + model.count_parameters()
    failures.insert(0, (jnp.any(jnp.sum(~jnp.isnan(y), axis=0) < least), Status.INVALID_INPUT))
    grid, neighbours = starting_grid(model, len(y))
    points, best = jnp.asarray(grid), jnp.argmin(values)
    roots = (sample.scale[None, :, None] * roots)[:, -series:, -series:] / jnp.sqrt(sample.freedom)
    crosses = roots @ roots.mT

    def homogeneous(index: Array) -> Guess:
        deviations, angles = jnp.split(points[index], [components])
        return Guess(deviations[:, None, None] ** 2 * crosses[index][None], angles)

    chosen = peaks(values, neighbours, 2 if grid.shape[1] <= 3 else 4)[0]
    guesses = [homogeneous(index) for index in chosen]
    if model.forms[0] == "homogeneous":
        return guesses, failures
    # What a grid point's profile holds besides its cross-products is the same for every series.
    log_dets = jnp.sum(jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)), axis=1)
    shared = (values - sample.freedom * log_dets) / series
    inverse = solve_lower(roots[best], jnp.eye(series))

    def by_direction(other: int) -> Guess:
        vectors = eigh(inverse @ crosses[other] @ inverse.T)[1]
        into, back = vectors.T @ inverse, roots[best] @ vectors
        scales = jnp.einsum("di,gij,dj->gd", into, crosses, into)
        profiles = shared[:, None] + sample.freedom * jnp.log(scales) / 2
        chosen = jnp.argmin(jnp.where(jnp.isfinite(profiles), profiles, jnp.inf), axis=0)
        variances = points[chosen, :components] ** 2 * scales[chosen, np.arange(series)][:, None]
        return Guess(jnp.einsum("id,dk,jd->kij", back, variances, back), points[best, components:])

    both = jax.vmap(by_direction)(jnp.array([0, len(grid) - 1]))  # pyright: ignore[reportArgumentType]
    return guesses + [Guess(*pair) for pair in zip(*both, strict=True)], failures


def _filled(y: Array) -> Array:
    """Data for the starting values alone: if complete dates are rare, repeat the last value."""
    seen = ~jnp.isnan(y)
    some = jnp.any(seen, axis=1, keepdims=True)
    last = lax.cummax(jnp.where(seen, jnp.arange(len(y))[:, None], -1), axis=0)
    filled = jnp.take_along_axis(y, jnp.maximum(last, jnp.argmax(seen, axis=0)[None]), axis=0)
    rare = jnp.sum(jnp.all(seen, axis=1)) < 0.8 * jnp.sum(some)
    return jnp.where(rare & some, filled, y)
