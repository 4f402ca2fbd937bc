"""Predictors: means of columns over windows, named by dates or counted from an event's start."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_choice, check_limit
from jaxwage.frames.columns import listed
from jaxwage.frames.dates import match_date
from jaxwage.frames.panel import Event, Panel
from jaxwage.synth._inputs import MOST_PREDICTORS

Predictors = Sequence[Any] | None
_FORMS = ("mean", "annual", "each")


class PredictorItem(NamedTuple):
    """One item of `predictors`: a column, and its two dates or a short form."""

    column: Hashable
    span: Any


class PredictorValues(NamedTuple):
    """An event's predictors for every unit of the panel."""

    labels: list[str]
    values: np.ndarray
    entries: np.ndarray
    """The item of `predictors` that each row comes from."""


class _PredictorWindow(NamedTuple):
    """One predictor: the mean of a column from one position among the dates to another."""

    entry: int
    column: Hashable
    first: int
    last: int


def predictor_sets(
    outcome: Hashable, *, others: Any = None, covariates: Any = None
) -> dict[int, list[Any] | None]:
    """Dube and Zipperer's predictor sets by their numbers, each ready to pass as `predictors`.

    Set 1 is the outcome on every date before the start, and set 2 its annual means. Set 3 adds
    the annual means of `others`, the study's other outcomes. Set 4 adds the means of
    `covariates` over the whole window before. A set that would add nothing is left out.
    """
    sets: dict[int, list[Any] | None] = {1: None, 2: [(outcome, "annual")]}
    extra = [name for name in ([] if others is None else listed(others)) if name != outcome]
    annual = [(name, "annual") for name in (outcome, *extra)]
    if extra:
        sets[3] = annual
    if covariates is not None and listed(covariates):
        sets[4] = annual + [(name, "mean") for name in listed(covariates)]
    return sets


def read_entries(predictors: Any) -> list[PredictorItem]:
    """The items of `predictors`, checked for form; none for `None`."""
    if predictors is None:
        return []
    if not isinstance(predictors, list | tuple | pd.Index) or len(predictors) == 0:
        raise InputError(
            f"predictors={predictors!r} must be a list such as [('income', 1980, 1988), "
            "('sales', 'annual'), 'price'], or None to fit the outcome. See predictor_sets."
        )
    if isinstance(predictors, tuple) and any(isinstance(end, Integral) for end in predictors[1:]):
        raise InputError(f"predictors={predictors!r} is one item. Put it in a list: [(...)].")
    return [_read_entry(item) for item in predictors]


def _read_entry(item: Any) -> PredictorItem:
    column, *span = item if isinstance(item, list | tuple) and item else (item,)
    if len(span) > 2 or column is None or not pd.api.types.is_hashable(column):
        raise InputError(f"The predictor {item!r} must be (column, first, last) or (column, form).")
    if len(span) == 2:
        return PredictorItem(column, tuple(span))
    form = span[0] if span else "mean"
    check_choice(f"The form of the predictor {column!r}", form, _FORMS)
    return PredictorItem(column, form)


def columns_of(entries: Sequence[PredictorItem]) -> dict[str, Hashable]:
    """The entries' distinct columns, keyed as errors show them."""
    first = {entry.column: at for at, entry in reversed(list(enumerate(entries)))}
    return {f"predictors[{at}]": column for column, at in first.items()}


@dataclass(frozen=True)
class PredictorRecipe:
    """How to compute the predictors. With `relative`, dates are counted from each start."""

    entries: Sequence[PredictorItem]
    relative: bool

    def table(self, panel: Panel, event: Event, units: np.ndarray) -> PredictorValues:
        """The predictors of one event. Each of `units` must have a value in each window."""
        rows = [
            _PredictorWindow(at, entry.column, first, last)
            for at, entry in enumerate(self.entries)
            for first, last in self.windows(entry, panel, event)
        ]
        check_limit("predictors", len(rows), MOST_PREDICTORS, "Use means over longer windows.")
        values = [_mean(panel, event, units, row) for row in rows]
        labels = [self._label(panel, event, row) for row in rows]
        return PredictorValues(labels, np.array(values), np.array([row.entry for row in rows]))

    def lacking(self, panel: Panel, event: Event) -> Iterator[tuple[Hashable, np.ndarray]]:
        """Each predictor's column, and which units have no value in its window."""
        for entry in self.entries:
            for first, last in self.windows(entry, panel, event):
                block = panel.columns[entry.column][first : last + 1]
                yield entry.column, np.asarray(np.isnan(block).all(0))

    def assumed_year(self, panel: Panel) -> list[str]:
        """Warn if annual means rest on a guess at the length of a year."""
        if not any(entry.span == "annual" for entry in self.entries):
            return []
        return panel.assumed_year("the 'annual' predictors", "name each as (column, first, last)")

    def windows(
        self, entry: PredictorItem, panel: Panel, event: Event
    ) -> Iterator[tuple[int, int]]:
        """The first and last position of each mean that an entry stands for."""
        first, stop = event.before.start, event.before.stop
        if isinstance(entry.span, str):
            width = {"mean": stop - first, "annual": panel.per_year, "each": 1}[entry.span]
            for end in reversed(range(stop, first, -width)):
                yield max(end - width, first), end - 1
        elif self.relative:
            yield _relative_window(entry, panel, event)
        else:
            yield date_window(entry.span, panel, f"The predictor {entry.column!r}")

    def _label(self, panel: Panel, event: Event, window: _PredictorWindow) -> str:
        column, first, last = window.column, window.first, window.last
        ends = [at - event.start if self.relative else panel.dates[at] for at in (first, last)]
        return f"{column} {ends[0]}" + (f" to {ends[1]}" if last > first else "")


def date_window(span: Any, panel: Panel, subject: str) -> tuple[int, int]:
    """The first and last position within two dates."""
    if not isinstance(span, tuple | list) or len(span) != 2:
        raise InputError(f"{subject} is {span!r}. Give its first and last date.")
    first, last = (match_date(end, panel.dates, f"{subject}: date", present=False) for end in span)
    inside = np.flatnonzero((panel.dates >= first) & (panel.dates <= last))
    if not len(inside):
        raise InputError(
            f"{subject} runs from {first} to {last}, which holds no date of the data "
            f"({panel.dates[0]} to {panel.dates[-1]}). Give dates within them, the earlier first."
        )
    return int(inside[0]), int(inside[-1])


def _relative_window(entry: PredictorItem, panel: Panel, event: Event) -> tuple[int, int]:
    first, last = entry.span
    subject = f"The predictor {(entry.column, first, last)!r}"
    if not all(isinstance(end, Integral) for end in entry.span) or not first <= last < 0:
        raise InputError(
            f"{subject} must count periods back from each event's start, the earlier first, as "
            f"in {(entry.column, -4, -1)!r}."
        )
    if event.start + last < 0:
        raise InputError(
            f"{subject} lies before the data for the event {panel.name(event)}. Use "
            f"{(entry.column, 'annual')!r}, which follows each event's window."
        )
    return max(event.start + first, 0), event.start + last


def _mean(panel: Panel, event: Event, units: np.ndarray, window: _PredictorWindow) -> np.ndarray:
    column, first, last = window.column, window.first, window.last
    block = panel.columns[column][first : last + 1]
    count = (~np.isnan(block)).sum(0)
    if len(empty := units[count[units] == 0]):
        raise InputError(
            f"The predictor {column!r} has no value for {panel.units[empty[0]]} from "
            f"{panel.dates[first]} to {panel.dates[last]} (event {panel.name(event)}). "
            "Widen its window, or leave the predictor or that unit out."
        )
    return np.nansum(block, 0) / np.maximum(count, 1)


def read_importance(given: Any, labels: Sequence[Any]) -> np.ndarray | None:
    """Fixed predictor weights, one for each label; a Series or mapping is matched by label."""
    if given is None:
        return None
    if not labels:
        raise InputError("predictor_weights needs `predictors`. Give both or neither.")
    if isinstance(given, Mapping | pd.Series) and list(given.keys()) != list(range(len(labels))):
        given = [given.get(label, np.nan) for label in labels]
    try:
        weights = np.asarray(given, float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (len(labels),) or not (weights.min() >= 0 and 0 < weights.sum() < np.inf):
        raise InputError(
            f"predictor_weights={given!r} must hold a weight of at least 0, not all 0, for each "
            f"of: {', '.join(map(str, labels))}."
        )
    return weights
