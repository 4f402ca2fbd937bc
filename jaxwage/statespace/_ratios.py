"""Maximum likelihood when all covariance matrices are proportional, as they are for one series.

The common matrix and the regression coefficients are concentrated out, which leaves a few ratios.
Their likelihood often has several peaks, so a grid is scanned and Newton's method climbs the best.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxwage.numerics.batching import map_batches, map_chunks
from jaxwage.numerics.linalg import cholesky, solve_lower
from jaxwage.numerics.status import Status, first_failure
from jaxwage.statespace._descent import Descent, Local, descend, newton
from jaxwage.statespace._grid import resolution, starting_grid, to_trials
from jaxwage.statespace._model import Structural
from jaxwage.statespace._profile import Path, innovation_sums, trace_path

SPACING = 3e-4  # of the finite differences; the coordinates make every curvature of order one
BATCH, SURVEYS, CLIMBS = 256, 32, 48  # lanes at a time, sized to stay in the cache


class Ratios(NamedTuple):
    point: Float[Array, " coordinate"]
    covariance: Float[Array, "series series"]  # multiplies the relative variances of `point`
    log_likelihood: Float[Array, ""]
    status: Array
    steps: Array


class Sample(NamedTuple):
    """Standardised data: the regressors' columns, then the series'."""

    path: Path
    scale: Float[Array, " column"]
    rounding: Float[Array, " column"]
    freedom: Array
    constant: Array  # the part of -2 log L, for each series, that depends on no parameter
    finite: Array
    resolved: Array


class Survey(NamedTuple):
    """What the scan of the grid leaves: the columns in a new `basis`, and where to climb from."""

    sample: Sample
    basis: Float[Array, "column column"]
    starts: tuple[Float[Array, "start coordinate"], Bool[Array, " start"]]
    status: Array


def prepare(model: Structural, y: Array, regressors: Array) -> Sample:
    """Keep the dates at which every series is observed."""
    observed = ~jnp.any(jnp.isnan(y), axis=1)
    columns = jnp.where(observed[:, None], jnp.concatenate([regressors, y], axis=1), 0)
    finite = jnp.all(jnp.isfinite(columns))
    # Missing dates at the start change nothing but would cost digits, so they go to the end.
    order = (jnp.arange(len(y)) + jnp.argmax(observed)) % len(y)
    columns, observed = columns[order], observed[order]
    centred = jnp.where(observed[:, None], columns - columns[:1], 0)
    scale = jnp.max(jnp.abs(centred), axis=0)
    scale = jnp.where(scale > 0, scale, 1)
    rounding = 1e-11 + 1e-14 * jnp.max(jnp.abs(columns), axis=0) / scale
    path, log_det, resolved = trace_path(model, centred / scale[None], observed)
    count = jnp.sum(observed)
    freedom = (count - model.diffuse_states - regressors.shape[1]).astype(float)
    constant = count * np.log(2 * np.pi) + log_det + freedom * (1 - jnp.log(freedom))
    return Sample(
        path, scale, rounding, freedom, constant, finite, resolved == model.diffuse_states
    )


def profile(
    model: Structural, sample: Sample, series: int, points: Array
) -> tuple[Float[Array, " trial"], Float[Array, "trial column column"]]:
    """Minus the concentrated log-likelihood, less a constant, and a root of the cross-products."""
    log_det, cross = innovation_sums(model, to_trials(model, points), sample.path)
    root = jnp.sqrt(cross) if cross.shape[1] == 1 else jax.vmap(cholesky)(cross)
    logs = jnp.log(jnp.diagonal(root, axis1=1, axis2=2))
    return series * log_det / 2 + _weigh(logs, series, sample.freedom), root


def _weigh(logs: Array, series: int, freedom: Array) -> Array:
    return series * jnp.sum(logs[..., :-series], -1) + freedom * jnp.sum(logs[..., -series:], -1)


def fit_ratios(model: Structural, y: Array, regressors: Array, start: Array | None) -> Ratios:
    """Fit, also trying the point `start`."""
    return _in_chunks(model)(y, regressors, start)


@cache
def _in_chunks(model: Structural) -> Callable[..., Ratios]:
    """The search, which arranges a `vmap` batch itself: a batch waits for its slowest lane."""

    @custom_vmap
    def search(*lane: Any) -> Ratios:
        survey = _survey(model, *lane)
        series = lane[0].shape[1]
        climbs = jax.vmap(partial(_climb, model, survey.sample, series))(*survey.starts)
        return _conclude(series, survey, climbs)

    @search.def_vmap
    def batched(size: int, is_batched: Any, *arguments: Any) -> Any:
        def spread(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        lanes = jax.tree.map(spread, list(arguments), list(is_batched))
        found = map_batches(partial(_search_batch, model), lanes, chunk=BATCH)
        return found, jax.tree.map(lambda _: True, found)

    return jax.jit(search)


def _search_batch(model: Structural, lanes: list[Any]) -> Ratios:
    """Climbs that are wanted go first, so that the chunks of the others end at once."""
    surveys = map_chunks(lambda lane: _survey(model, *lane), lanes, chunk=SURVEYS)
    (points, wanted), series = surveys.starts, lanes[0].shape[2]
    order = jnp.argsort(~wanted.T.ravel(), stable=True)

    def climb(job: Array) -> Descent:
        start, lane = jnp.divmod(job, len(wanted))
        sample = jax.tree.map(lambda leaf: leaf[lane], surveys.sample)
        return _climb(model, sample, series, points[lane, start], wanted[lane, start])

    climbs = map_chunks(climb, order, chunk=CLIMBS)
    places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order))).reshape(-1, len(wanted))
    climbs = jax.tree.map(lambda leaf: leaf[places.T], climbs)
    return jax.vmap(partial(_conclude, series))(surveys, climbs)


def scan_grid(model: Structural, sample: Sample, series: int) -> tuple[Array, Array, list[Any]]:
    """The profile over the starting grid, and the checks that the data can bear the model."""
    grid, _ = starting_grid(model, len(sample.path.regular))
    values, roots = profile(model, sample, series, jnp.asarray(grid))
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    return values, roots, _failures(model, sample, roots[jnp.argmin(values)], series)


def _survey(model: Structural, y: Array, regressors: Array, start: Array | None) -> Survey:
    series, sample = y.shape[1], prepare(model, y, regressors)
    values, roots, failures = scan_grid(model, sample, series)
    basis = roots[jnp.argmin(values)]
    if len(basis) > 1:  # orthogonal columns keep the finite differences clear of cancellation
        columns = solve_lower(basis, sample.path.columns.T).T
        sample = sample._replace(path=sample.path._replace(columns=columns))
    else:
        basis = jnp.ones((1, 1))
    grid, neighbours = starting_grid(model, len(y))
    chosen, wanted = peaks(values, neighbours, {1: 1, 2: 3, 3: 4, 4: 5}.get(grid.shape[1], 16))
    wanted |= grid.shape[1] > 3  # a grid of more dimensions is too coarse to rule a start out
    starts = jnp.asarray(grid)[chosen]
    if start is not None:
        starts, wanted = jnp.concatenate([start[None], starts]), jnp.append(True, wanted)
    status = first_failure(*failures)
    return Survey(sample, basis, (starts, wanted & (status == Status.OK)), status)


def _conclude(series: int, survey: Survey, climbs: Descent) -> Ratios:
    sample, basis, _, status = survey
    # A converged climb is preferred to one that is ahead by rounding alone.
    winner = jnp.argmin(climbs.local.value + 1e-7 * ~(climbs.gap < 1e-6))
    best = jax.tree.map(lambda leaf: leaf[winner], climbs)
    root = (sample.scale[:, None] * (basis @ best.local.extra))[-series:, -series:]
    units = _weigh(jnp.log(sample.scale * jnp.diagonal(basis)), series, sample.freedom)
    return Ratios(
        point=best.point,
        covariance=root @ root.T / sample.freedom,
        log_likelihood=-best.local.value - units - series * sample.constant / 2,
        status=first_failure((status != 0, status), (~(best.gap < 1e-6), Status.NOT_CONVERGED)),
        steps=jnp.max(climbs.steps),
    )


def _failures(model: Structural, sample: Sample, root: Array, series: int) -> list[Any]:
    floor = 1e-13 * jnp.sum(jnp.tril(root) ** 2, axis=1) + sample.freedom * sample.rounding**2
    clear = jnp.diagonal(root) ** 2 > floor
    enough = sample.freedom >= series + model.count_parameters() - 1
    return [
        (~sample.finite | ~enough, Status.INVALID_INPUT),
        (~sample.resolved | ~jnp.all(clear[:-series]), Status.SINGULAR),
        (~jnp.all(clear), Status.DEGENERATE),
    ]


def peaks(values: Array, neighbours: np.ndarray, count: int) -> tuple[Array, Array]:
    """The grid's best local optima, then its best other points; and which of them are promising.

    Where the likelihood is flat, two peaks can hide between neighbouring points.
    """
    behind, peak = values - jnp.min(values), values <= jnp.min(values[neighbours], axis=1)
    rank = jnp.where(peak, behind, behind + 3)

    def pick(rank: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmin(rank)
        return jnp.where(jnp.arange(len(rank)) == best, jnp.inf, rank), best

    chosen = lax.scan(pick, rank, length=min(count, len(values)))[1]
    return chosen, (peak | (behind < 0.15))[chosen]


def _climb(model: Structural, sample: Sample, series: int, start: Array, wanted: Array) -> Descent:
    components, free = len(model.components), len(start) - 1
    least = resolution(model, len(sample.path.regular))
    offsets, to_gradient, to_hessian = _stencil(free)

    def shift(point: Array, steps: Array) -> Array:
        """Step in every coordinate but the largest deviation, each in its own natural unit."""
        anchor, index = jnp.argmax(point[:components]), jnp.arange(free + 1)[None]
        before, after = (jnp.pad(steps, ((0, 0), side)) for side in ((0, 1), (1, 0)))
        steps = jnp.where(index < anchor, before, jnp.where(index > anchor, after, 0))
        units = jnp.sqrt(point[:components] ** 2 + least**2)
        return point[None] + steps * jnp.append(units, jnp.full(free + 1 - components, 0.2))[None]

    def move(point: Array, step: Array) -> Array:
        deviations, angles = jnp.split(shift(point, step[None])[0], [components])
        # The likelihood is even in a deviation, so from zero either direction leads away.
        deviations = jnp.where(point[:components] == 0, jnp.abs(deviations), deviations)
        deviations = jnp.where(deviations > 1e-3 * least, deviations, 0)
        return jnp.concatenate([deviations / jnp.max(deviations), angles])

    def evaluate(point: Array) -> Local:
        values, roots = profile(model, sample, series, shift(point, jnp.asarray(offsets)))
        rises = values - values[0]
        gradient = jnp.sum(to_gradient * rises[None], axis=-1)
        return Local(
            values[0], gradient, jnp.sum(to_hessian * rises[None, None], axis=-1), roots[0]
        )

    width = len(sample.scale)
    blank = Local(jnp.zeros(()), jnp.zeros(free), jnp.zeros((free, free)), jnp.eye(width))
    return descend(
        evaluate, newton(), start, blank, move=move, wanted=wanted, tolerance=1e-10, max_steps=150
    )


def _stencil(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets, and the weights that turn values there into a gradient and a Hessian.

    For a few parameters these extra lanes of one filter cost less, to run and to compile, than
    differentiating it twice.
    """
    eye, pairs = np.eye(size), list(combinations(range(size), 2))
    offsets = np.array([np.zeros(size), *eye, *-eye, *(eye[i] + eye[j] for i, j in pairs)])
    pick = np.eye(len(offsets))
    up, down = pick[1 : 1 + size], pick[1 + size : 1 + 2 * size]
    hessian = eye[:, :, None] * (up + down)[None]
    for (i, j), corner in zip(pairs, pick[1 + 2 * size :], strict=True):
        hessian[i, j] = hessian[j, i] = corner - up[i] - up[j]
    return SPACING * offsets, (up - down) / (2 * SPACING), hessian / SPACING**2
