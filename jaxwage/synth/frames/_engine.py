"""Run the array solvers over events and units, all in one padded shape."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwage.errors import check_limit
from jaxwage.frames.calls import key_from, raise_unless_ok
from jaxwage.frames.panel import MOST_CELLS, Event, Panel
from jaxwage.programs.host import in_float64
from jaxwage.synth._inputs import MOST_DONORS, MOST_ROWS
from jaxwage.synth.frames._batches import Search, Window, fit_windows
from jaxwage.synth.frames._predictors import PredictorRecipe, PredictorValues

MOST_FITS, MOST_PLACEBOS = 1_000_000, 5_000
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
    windows = [
        _window(design, events[rows[0]], own, tables[rows[0]])
        for rows, own in zip(groups, fitted, strict=True)
    ]
    nested = bool(design.recipe.entries)
    search = Search(key_from(design.seed), np.float64(design.effort)) if nested else None
    fits, offset = fit_windows(windows, search), 0
    found: dict[int, UnitFits] = {}
    for rows, own in zip(groups, fitted, strict=True):
        weights = fits.weights[offset : offset + len(own)]
        synthetic = _synthetic(design, events[rows[0]], own, weights)
        for row in rows:
            places = own.searchsorted(units[row])
            first = _first_fit(design.panel, events[row], units[row], fits, offset + places)
            found[row] = UnitFits(synthetic[:, places], first, tables[row])
        offset += len(own)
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


def _window(
    design: ControlSpecification, event: Event, units: np.ndarray, table: PredictorValues | None
) -> Window:
    outcomes, given = design.panel.columns[design.outcome][event.before], design.importance
    if table is None:
        return Window(units, event.donors, outcomes, None, None)
    if given is not None and design.recipe.relative:
        given = given[table.entries]
    return Window(units, event.donors, outcomes, table.values, given)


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
