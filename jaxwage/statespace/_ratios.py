"""Maximum likelihood when all covariance matrices are proportional, as they are for one series.

`_concentrated` leaves a function of a few signal-noise ratios. It often has several local minima,
so a grid is scanned, and Newton's method starts from its best points.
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
from jaxwage.numerics.linalg import solve_lower
from jaxwage.numerics.profile import Profile, current, using
from jaxwage.numerics.status import Status, first_failure
from jaxwage.statespace._concentrated import (
    StandardisedSeries,
    best_grid_points,
    concentrated_objective,
    log_determinant_terms,
    scan_grid,
    standardise,
)
from jaxwage.statespace._descent import LineSearchState, ObjectiveAtPoint, descend, newton
from jaxwage.statespace._grid import resolution, starting_grid
from jaxwage.statespace._model import Structural
from jaxwage.statespace._recursions import diagonals

SPACING = 3e-4  # of the finite differences; the coordinates make every curvature of order one
BATCH, SCANS, DESCENTS = 256, 32, 48  # lanes at a time on a CPU, sized to stay in its cache
STARTS = {1: 1, 2: 3, 3: 4, 4: 5}  # by the number of coordinates
MOST_STARTS = 16


class RatioFit(NamedTuple):
    point: Float[Array, " coordinate"]
    covariance: Float[Array, "series series"]  # multiplies the relative variances of `point`
    log_likelihood: Float[Array, ""]
    status: Array
    steps: Array


class GridScan(NamedTuple):
    """What the scan of the grid leaves: the columns in a new `basis`, and the starting points."""

    data: StandardisedSeries
    basis: Float[Array, "column column"]
    starts: Float[Array, "start coordinate"]
    wanted: Bool[Array, " start"]  # whether a start is worth a search
    status: Array


class _Elements(NamedTuple):
    """How many numbers each part of one fit holds at once."""

    scan: int
    descent: int
    fit: int


def fit_ratios(model: Structural, y: Array, regressors: Array, start: Array | None) -> RatioFit:
    """Fit, also trying the point `start`."""
    return _batched_search(model, current())(y, regressors, start)


def ratio_elements(model: Structural, dates: int, columns: int) -> int:
    """How many numbers a fit holds at once. Series and regressors are its `columns`."""
    return _elements(model, dates, columns).fit


def _elements(model: Structural, dates: int, columns: int) -> _Elements:
    """A few copies of the data, and for each trial a few of the filter's carry."""
    points, coordinates = starting_grid(model, dates)[0].shape
    size = len(model.states) + columns + 1
    data, trial = 4 * dates * size, 4 * size**2
    scan, descent = data + points * trial, data + coordinates * (coordinates + 1) // 2 * trial
    starts = STARTS.get(coordinates, MOST_STARTS) + 1
    return _Elements(scan, descent, data + max(scan, starts * descent))


@cache
def _batched_search(model: Structural, profile: Profile) -> Callable[..., RatioFit]:
    """The search, which arranges a `vmap` batch itself: a batch waits for its slowest lane."""

    @custom_vmap
    def search(y: Array, regressors: Array, start: Array | None) -> RatioFit:
        scan = _choose_starts(model, y, regressors, start)
        series = y.shape[1]
        descend_from = partial(_newton_search, model, scan.data, series)
        return _best_fit(series, scan, jax.vmap(descend_from)(scan.starts, scan.wanted))

    @search.def_vmap
    def batched(size: int, is_batched: Any, *arguments: Any) -> Any:
        def broadcast(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        lanes = jax.tree.map(broadcast, list(arguments), list(is_batched))
        y, regressors, _ = lanes
        held = _elements(model, y.shape[1], y.shape[2] + regressors.shape[2])

        def search_batch(batch: list[Any]) -> RatioFit:
            with using(current().joined(len(batch[0]))):
                return _search_batch(model, held, batch)

        with using(profile.joined(size)):
            found = map_batches(search_batch, lanes, chunk=BATCH, elements=held.fit)
        return found, jax.tree.map(lambda _: True, found)

    return jax.jit(search)


def _search_batch(model: Structural, held: _Elements, lanes: list[Any]) -> RatioFit:
    """Wanted starts go first, so that the chunks of the others end at once."""
    scans = map_chunks(
        lambda lane: _choose_starts(model, *lane), lanes, chunk=SCANS, elements=held.scan
    )
    y, _, _ = lanes
    points, wanted, series = scans.starts, scans.wanted, y.shape[2]
    order = jnp.argsort(~wanted.T.ravel(), stable=True)

    def descend_from(index: Array) -> LineSearchState:
        start, lane = jnp.divmod(index, len(wanted))
        data = jax.tree.map(lambda leaf: leaf[lane], scans.data)
        return _newton_search(model, data, series, points[lane, start], wanted[lane, start])

    descents = map_chunks(descend_from, order, chunk=DESCENTS, elements=held.descent)
    places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order))).reshape(-1, len(wanted))
    descents = jax.tree.map(lambda leaf: leaf[places.T], descents)
    return jax.vmap(partial(_best_fit, series))(scans, descents)


def _choose_starts(model: Structural, y: Array, regressors: Array, start: Array | None) -> GridScan:
    series, data = y.shape[1], standardise(model, y, regressors)
    values, roots, failures = scan_grid(model, data, series)
    basis = roots[jnp.argmin(values)]
    if len(basis) > 1:  # orthogonal columns keep the finite differences clear of cancellation
        columns = solve_lower(basis, data.inputs.columns.T).T
        data = data._replace(inputs=data.inputs._replace(columns=columns))
    else:
        basis = jnp.ones((1, 1))
    grid, neighbours = starting_grid(model, len(y))
    chosen, wanted = best_grid_points(values, neighbours, STARTS.get(grid.shape[1], MOST_STARTS))
    wanted |= grid.shape[1] > 3  # a grid of more dimensions is too coarse to rule a start out
    starts = jnp.asarray(grid)[chosen]
    if start is not None:
        starts, wanted = jnp.concatenate([start[None], starts]), jnp.append(True, wanted)
    status = first_failure(*failures)
    return GridScan(data, basis, starts, wanted & (status == Status.OK), status)


def _best_fit(series: int, scan: GridScan, descents: LineSearchState) -> RatioFit:
    """The best of the searches, back in the units and the basis of the data."""
    data, basis, status, ends = scan.data, scan.basis, scan.status, descents.objective
    # A converged search is preferred to one that is ahead by rounding alone.
    winner = jnp.argmin(ends.value + 1e-7 * ~(descents.optimality_error < 1e-6))
    point, value, factor, error = (
        lax.dynamic_index_in_dim(leaf, winner, keepdims=False, allow_negative_indices=False)
        for leaf in (descents.point, ends.value, ends.extra, descents.optimality_error)
    )
    root = (data.scale[:, None] * (basis @ factor))[-series:, -series:]
    units = log_determinant_terms(jnp.log(data.scale * diagonals(basis)), series, data.residual_df)
    return RatioFit(
        point=point,
        covariance=root @ root.T / data.residual_df,
        log_likelihood=-value - units - series * data.constant / 2,
        status=first_failure((status != 0, status), (~(error < 1e-6), Status.NOT_CONVERGED)),
        steps=jnp.max(descents.steps),
    )


def _newton_search(
    model: Structural, data: StandardisedSeries, series: int, start: Array, wanted: Array
) -> LineSearchState:
    """Minimise from `start`. Only ratios matter, so the largest deviation stays at one."""
    components, free = len(model.components), len(start) - 1
    least = resolution(model, len(data.inputs.regular))
    offsets, to_gradient, to_hessian = _finite_differences(free)

    def shift(point: Array, steps: Array) -> Array:
        """Step in every coordinate but the largest deviation, each in its own natural unit."""
        largest, index = jnp.argmax(point[:components]), jnp.arange(free + 1)[None]
        before, after = (jnp.pad(steps, ((0, 0), side)) for side in ((0, 1), (1, 0)))
        steps = jnp.where(index < largest, before, jnp.where(index > largest, after, 0))
        units = jnp.sqrt(point[:components] ** 2 + least**2)
        return point[None] + steps * jnp.append(units, jnp.full(free + 1 - components, 0.2))[None]

    def move(point: Array, step: Array) -> Array:
        deviations, angles = jnp.split(shift(point, step[None])[0], [components])
        # The likelihood is even in a deviation, so from zero either direction leads away.
        deviations = jnp.where(point[:components] == 0, jnp.abs(deviations), deviations)
        deviations = jnp.where(deviations > 1e-3 * least, deviations, 0)
        return jnp.concatenate([deviations / jnp.max(deviations), angles])

    def evaluate(point: Array) -> ObjectiveAtPoint:
        points = shift(point, jnp.asarray(offsets))
        values, roots = concentrated_objective(model, data, series, points)
        differences = values - values[0]
        gradient = jnp.sum(to_gradient * differences[None], axis=-1)
        value, hessian = values[0], jnp.sum(to_hessian * differences[None, None], axis=-1)
        return ObjectiveAtPoint(value, gradient, hessian, roots[0])

    width = len(data.scale)
    template = ObjectiveAtPoint(
        jnp.zeros(()), jnp.zeros(free), jnp.zeros((free, free)), jnp.eye(width)
    )
    return descend(
        evaluate,
        newton(),
        start,
        template,
        move=move,
        wanted=wanted,
        tolerance=1e-10,
        max_steps=150,
    )


def _finite_differences(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    r"""Offsets, and the weights that turn values there into a gradient and a Hessian.

    With $d(x) = f(x) - f(0)$, the spacing $h$ and unit vectors $e_i$:

    $$g_i = [d(h e_i) - d(-h e_i)] / 2h, \quad H_{ii} = [d(h e_i) + d(-h e_i)] / h^2,$$
    $$H_{ij} = [d(h e_i + h e_j) - d(h e_i) - d(h e_j)] / h^2.$$

    For a few parameters these extra trials of one filter cost less, to run and to compile, than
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
