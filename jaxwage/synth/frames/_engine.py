"""Run the array solvers over events and units, all in one padded shape."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxwage import synth
from jaxwage.errors import check_limit
from jaxwage.frames.calls import key_from, raise_unless_ok
from jaxwage.frames.panel import MOST_CELLS, Event, Panel
from jaxwage.numerics.iterate import scan_first
from jaxwage.numerics.padding import pad_to, size_class
from jaxwage.programs.host import in_float64, to_numpy
from jaxwage.programs.running import launch, side_by_side
from jaxwage.reports.progress import progress_bar
from jaxwage.synth._inputs import MOST_DONORS, MOST_ROWS
from jaxwage.synth.frames._predictors import PredictorRecipe, PredictorValues

MOST_FITS, MOST_PLACEBOS = 1_000_000, 5_000
_BATCH, _BATCH_CELLS = 64, 2**22
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class ControlSpecification:
    """What every synthetic control of a call shares: the data, the predictors and the search."""

    panel: Panel
    outcome: Hashable
    recipe: PredictorRecipe
    importance: np.ndarray | None
    """Fixed predictor weights: by entry if the recipe is relative, and otherwise by predictor."""
    effort: float
    seed: int


class UnitFits(NamedTuple):
    """An event's synthetic outcomes on every date, and details of its first unit's fit."""

    synthetic: np.ndarray  # dates by units fitted
    first: Any  # the first unit's SimplexWeights or NestedWeights
    table: PredictorValues | None


class _PaddedShape(NamedTuple):
    dates: int
    donors: int


class _UnitBatch(NamedTuple):
    """The units that one call of the solver fits, from one event's window and donors."""

    event: Event
    units: np.ndarray
    table: PredictorValues | None


@in_float64
def fit_events(
    design: ControlSpecification, events: Sequence[Event], units: Sequence[np.ndarray]
) -> list[UnitFits]:
    """Fit each event's `units`, each from the event's donors other than itself.

    Events with the same dates before the start and the same donors have the same placebos, and
    these are fitted once.
    """
    alike: dict[tuple[int, int, int, bytes], list[int]] = {}
    for row, e in enumerate(events):
        alike.setdefault((e.start, e.pre, e.skipped, e.donors.tobytes()), []).append(row)
    groups = list(alike.values())
    fitted = [np.unique(np.concatenate([units[row] for row in rows])) for rows in groups]
    _check_work(design, [events[rows[0]] for rows in groups], fitted)
    tables = [_checked_table(design, *each) for each in zip(events, units, strict=True)]
    # A nested search is long, and padding slows it. The classes hold the states, and 8 years.
    classes = ((16,), (16,)) if design.recipe.entries else ((52, 128), (36, 100))
    donors = size_class(max(len(event.donors) for event in events), classes[0], limit=MOST_DONORS)
    dates = size_class(max(each.pre - each.skipped for each in events), classes[1], limit=MOST_ROWS)
    shape = _PaddedShape(dates, donors)
    if design.recipe.entries:
        count = max(len(table.labels) for table in tables if table)
        batch_size, solve = 1, partial(_match_predictors, design, shape, count)
    else:
        batch_size = int(np.clip(_BATCH_CELLS // (dates * donors), 1, _BATCH))
        solve = partial(_match_outcome, design, shape, batch_size)
    by_group = [
        [
            _UnitBatch(events[rows[0]], own[at : at + batch_size], tables[rows[0]])
            for at in range(0, len(own), batch_size)
        ]
        for rows, own in zip(groups, fitted, strict=True)
    ]
    results = iter(list(_run(solve, [batch for batches in by_group for batch in batches])))
    found: dict[int, UnitFits] = {}
    for rows, own, batches in zip(groups, fitted, by_group, strict=True):
        fits = jax.tree.map(lambda *leaves: np.concatenate(leaves), *islice(results, len(batches)))
        synthetic = _synthetic(design, events[rows[0]], own, fits.weights)
        for row in rows:
            places = own.searchsorted(units[row])
            first = _first_fit(design.panel, events[row], units[row], fits, places)
            found[row] = UnitFits(synthetic[:, places], first, tables[row])
    return [found[row] for row in range(len(events))]


def _check_work(
    design: ControlSpecification, events: Sequence[Event], units: Sequence[np.ndarray]
) -> None:
    check_limit("fits", sum(map(len, units)), MOST_FITS, "Use fewer events or donors.")
    width = max(len(design.panel.dates), *(len(event.donors) for event in events))
    values = sum(map(len, units)) * width
    check_limit("values (fits by donors or dates)", values, MOST_CELLS, "Use fewer of them.")


def _checked_table(
    design: ControlSpecification, event: Event, units: np.ndarray
) -> PredictorValues | None:
    """Find every fault of an event's data before the first fit."""
    check_limit("donors", len(event.donors), MOST_DONORS, "Choose some with `donors`.")
    check_limit("placebos", len(units) - 1, MOST_PLACEBOS, "Choose some with `donors`.")
    check_limit("dates before the start", event.pre, MOST_ROWS, "Use longer periods.")
    involved = np.append(units, np.setdiff1d(event.donors, units))
    design.panel.check_complete(design.outcome, event, involved)
    return design.recipe.table(design.panel, event, involved) if design.recipe.entries else None


def _run(solve: Callable[[_UnitBatch], Any], batches: list[_UnitBatch]) -> Iterator[Any]:
    with progress_bar(sum(len(batch.units) for batch in batches), "Synthetic controls") as bar:
        for batch, result in zip(batches, side_by_side(solve, batches, len(batches)), strict=True):
            bar.update(len(batch.units))
            yield result


def _simplex_weights(donors: Array, units: Array, pools: Array, rows: Array, count: Array) -> Any:
    """The first `count` units, one by one: side by side they are far slower to compile."""

    def fit(_: None, unit: tuple[Array, Array]) -> tuple[None, Any]:
        own, pool = unit
        return None, synth.simplex_weights(donors, own, donor_mask=pool, row_mask=rows)

    return scan_first(count, fit, None, (units, pools))[1]


def _match_outcome(
    design: ControlSpecification, shape: _PaddedShape, batch_size: int, batch: _UnitBatch
) -> Any:
    outcomes, donors = design.panel.columns[design.outcome][batch.event.before], batch.event.donors
    fits = launch(
        _simplex_weights,
        pad_to(outcomes[:, donors], *shape),
        pad_to(outcomes[:, batch.units].T, batch_size, shape.dates),
        pad_to(batch.units[:, None] != donors, batch_size, shape.donors),
        np.arange(shape.dates) < len(outcomes),
        np.int32(len(batch.units)),
    )
    return jax.tree.map(lambda leaf: leaf[: len(batch.units)], to_numpy(fits))


def _match_predictors(
    design: ControlSpecification, shape: _PaddedShape, count: int, batch: _UnitBatch
) -> Any:
    assert batch.table is not None
    outcomes, donors = design.panel.columns[design.outcome][batch.event.before], batch.event.donors
    predictors, unit, given = batch.table.values, batch.units[0], design.importance
    if given is not None:
        given = pad_to(given[batch.table.entries] if design.recipe.relative else given, count)
    # One key serves all units, so that no fit depends on the units' names or order.
    fit = launch(
        synth.nested_weights,
        key_from(design.seed),
        pad_to(predictors[:, donors], count, shape.donors),
        pad_to(predictors[:, unit], count),
        pad_to(outcomes[:, donors], *shape),
        pad_to(outcomes[:, unit], shape.dates),
        predictor_weights=given,
        effort=np.float64(design.effort),
        heavy=True,
        donor_mask=pad_to(donors != unit, shape.donors),
        predictor_mask=np.arange(count) < len(predictors),
        time_mask=np.arange(shape.dates) < len(outcomes),
    )
    return jax.tree.map(lambda leaf: leaf[None], to_numpy(fit))


def _first_fit(panel: Panel, event: Event, units: np.ndarray, fits: Any, places: np.ndarray) -> Any:
    """The fit of the first of `units`, which lie at `places` among `fits`, unless any failed."""
    failed = int(np.argmax(fits.status[places] != 0))
    first = jax.tree.map(lambda leaf: leaf[places[failed]].copy(), fits)
    raise_unless_ok(first, f"The fit of {panel.units[units[failed]]}, event {panel.name(event)}")
    return first


def _synthetic(
    design: ControlSpecification, event: Event, units: np.ndarray, padded_weights: np.ndarray
) -> np.ndarray:
    outcomes = design.panel.columns[design.outcome]
    weights = padded_weights[:, : len(event.donors)].T
    pool, actual = outcomes[:, event.donors], outcomes[:, units]
    synthetic = np.where(np.isnan(pool) @ weights > 0, np.nan, np.nan_to_num(pool) @ weights)
    # An exact fit leaves gaps of rounding size, whose signs would otherwise decide ranks.
    exact = np.abs(synthetic - actual) <= _ROUNDING * np.abs(pool[event.before]).max()
    return np.where(exact, actual, synthetic)


def constant_predictors(events: Sequence[Event], fits: Sequence[UnitFits]) -> list[str]:
    """The report's line on predictors that tell no unit from another, if there are any."""
    labels: dict[str, None] = {}
    for event, fit in zip(events, fits, strict=True):
        if fit.table is not None:
            values = fit.table.values[:, event.units]
            flat = np.abs(values - values[:, :1]).max(1) <= _ROUNDING * np.abs(values[:, 0])
            labels |= dict.fromkeys(np.array(fit.table.labels)[flat].tolist())
    return [f"Dropped as constant across units: {', '.join(labels)}."] if labels else []
