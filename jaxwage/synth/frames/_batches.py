"""Many units' fits as batches of one shape, and the program that solves a batch.

A CPU's batch is one nested fit, or some outcome-only fits of one event, and each core takes its
own. A GPU's holds as many fits as the memory allows, from any events.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxwage import synth
from jaxwage.numerics.iterate import scan_first
from jaxwage.numerics.padding import chunk_size, pad_to, padded_size, size_class
from jaxwage.numerics.profile import is_wide, shared_among, step_width
from jaxwage.programs.running import launch, side_by_side
from jaxwage.reports.progress import progress_bar
from jaxwage.synth._batch import simplex_elements
from jaxwage.synth._inputs import MOST_DONORS, MOST_ROWS
from jaxwage.synth._nested import nested_elements
from jaxwage.synth.frames._shapes import padded_shape

_BATCH, _BATCH_CELLS = 64, 2**22
# The classes of dates and donors hold 8 years and the states. Such padding would slow a nested
# search, and its other rounding would lead the search along another path.
_CLASSES, _NESTED_CLASSES = ((36, 100), (52, 128)), ((16,), (16,))


class Window(NamedTuple):
    """Units to fit from the same dates and donors. The matrices have a column for every unit."""

    units: np.ndarray
    donors: np.ndarray
    outcomes: np.ndarray
    predictors: np.ndarray | None
    importance: np.ndarray | None


class Search(NamedTuple):
    """One key serves all units, so that no fit depends on the units' names or order."""

    key: Any
    effort: Any


class _Shape(NamedTuple):
    dates: int
    donors: int
    predictors: int


class _Donors(NamedTuple):
    """A window's side of its fits, padded."""

    outcomes: Any
    time_mask: Any
    predictors: Any = None
    predictor_mask: Any = None
    importance: Any = None


class _Unit(NamedTuple):
    """A unit's side of its fit, padded."""

    window: Any  # its place in the batch
    donor_mask: Any
    outcomes: Any
    predictors: Any = None


def fit_windows(windows: Sequence[Window], search: Search | None) -> Any:
    """The results for all windows' units, in order along a first axis. `search` if nested."""
    largest = np.max([(len(each.outcomes), len(each.donors)) for each in windows], axis=0).tolist()
    classes = _CLASSES if search is None else _NESTED_CLASSES
    predictors = max(0 if each.predictors is None else len(each.predictors) for each in windows)
    shape = _Shape(*padded_shape(largest, classes, (MOST_ROWS, MOST_DONORS)), predictors)
    total = sum(len(each.units) for each in windows)
    width = _batch_width(shape, total)
    batches = _cut(windows, width)
    most = max(map(len, batches))
    slots = 1 if most == 1 else padded_size(most, limit=width)
    solve, found = partial(_solve, shape, width, slots, search), []
    with progress_bar(total, "Synthetic controls") as bar:
        for fits in side_by_side(solve, batches, len(batches)):
            count = sum(len(each.units) for each in batches[len(found)])
            found.append(jax.tree.map(lambda leaf, count=count: leaf[:count], fits))
            bar.update(count)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *found)


def _batch_width(shape: _Shape, total: int) -> int:
    if shape.predictors:
        narrow, elements = 1, nested_elements(*shape)
    else:
        narrow = min(_BATCH_CELLS // (shape.dates * shape.donors), _BATCH)
        elements = 2 * simplex_elements(shape.donors, shape.dates)
    most = step_width(narrow, elements)
    return min(size_class(chunk_size(total, most), (_BATCH,)), most)


def _cut(windows: Sequence[Window], width: int) -> list[list[Window]]:
    """Batches of at most `width` units, as parts of windows."""
    batches: list[list[Window]] = []
    room, mixed = 0, is_wide()
    for window in windows:
        units, room = window.units, room if mixed else 0
        while len(units):
            if room == 0:
                batches.append([])
                room = width
            taken, units = units[:room], units[room:]
            batches[-1].append(window._replace(units=taken))
            room -= len(taken)
    return batches


def _solve(
    shape: _Shape, width: int, slots: int, search: Search | None, batch: Sequence[Window]
) -> Any:
    """Units that only fill the batch have no donors, and so are done at once."""
    donors = [_pad_donors(shape, window) for window in batch]
    units = [_pad_units(shape, window, place) for place, window in enumerate(batch)]
    return launch(
        _fit_units,
        jax.tree.map(lambda *leaves: pad_to(np.stack(leaves), slots), *donors),
        jax.tree.map(lambda *leaves: pad_to(np.concatenate(leaves), width), *units),
        np.int32(sum(len(window.units) for window in batch)),
        search,
        heavy=search is not None,
    )


def _pad_donors(shape: _Shape, window: Window) -> _Donors:
    outcomes = pad_to(window.outcomes[:, window.donors], shape.dates, shape.donors)
    time_mask = np.arange(shape.dates) < len(window.outcomes)
    if window.predictors is None:
        return _Donors(outcomes, time_mask)
    return _Donors(
        outcomes,
        time_mask,
        pad_to(window.predictors[:, window.donors], shape.predictors, shape.donors),
        np.arange(shape.predictors) < len(window.predictors),
        None if window.importance is None else pad_to(window.importance, shape.predictors),
    )


def _pad_units(shape: _Shape, window: Window, place: int) -> _Unit:
    units, count, predictors = window.units, len(window.units), window.predictors
    return _Unit(
        np.full(count, place, np.int32),
        pad_to(units[:, None] != window.donors, count, shape.donors),
        pad_to(window.outcomes[:, units].T, count, shape.dates),
        None if predictors is None else pad_to(predictors[:, units].T, count, shape.predictors),
    )


def _fit_units(windows: _Donors, units: _Unit, count: Array, search: Search | None) -> Any:
    """The first `count` units. A CPU takes them in turn, which is far quicker to compile."""

    def fit(unit: _Unit) -> Any:
        place = unit.window if len(windows.outcomes) > 1 else 0
        return _fit_unit(jax.tree.map(lambda leaf: leaf[place], windows), unit, search)

    if (width := len(units.window)) == 1:
        alone = fit(jax.tree.map(lambda leaf: leaf[0], units))
        return jax.tree.map(lambda leaf: leaf[None], alone)
    if not is_wide():
        return scan_first(count, lambda _, unit: (None, fit(unit)), None, units)[1]
    with shared_among(width):
        return jax.vmap(fit)(units)


def _fit_unit(donors: _Donors, unit: _Unit, search: Search | None) -> Any:
    outcomes = donors.outcomes, unit.outcomes
    if search is None:
        return synth.simplex_weights(
            *outcomes, donor_mask=unit.donor_mask, row_mask=donors.time_mask
        )
    return synth.nested_weights(
        search.key,
        donors.predictors,
        unit.predictors,
        *outcomes,
        predictor_weights=donors.importance,
        effort=search.effort,
        donor_mask=unit.donor_mask,
        predictor_mask=donors.predictor_mask,
        time_mask=donors.time_mask,
    )
