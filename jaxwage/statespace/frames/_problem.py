"""A model with its labelled data, and the passage between those labels and arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_limit
from jaxwage.frames.columns import Names, listed
from jaxwage.frames.dates import list_dates
from jaxwage.statespace import Structural
from jaxwage.statespace._inputs import MOST_REGRESSORS
from jaxwage.statespace.frames._series import as_frame, padded, position, read_dated

_ORDER = ("observed", "innovation", "trend", "level", "slope", "seasonal", "cycle", "ar")
_MOST_QUICK_STATES = 8


@dataclass(frozen=True, eq=False)
class TrendProblem:
    model: Structural
    table: pd.DataFrame
    regressors: pd.DataFrame
    interventions: list[int]

    @property
    def terms(self) -> list[str]:
        """The name of each coefficient."""
        shifts = [f"level shift {self.table.index[row]}" for row in self.interventions]
        return shifts + [str(name) for name in self.regressors.columns]

    @property
    def is_quick(self) -> bool:
        """Whether a fit takes milliseconds: one short series, few states and few variances."""
        (dates, series), model = self.table.shape, self.model
        return (
            series == 1
            and dates <= 256
            and len(model.states) + len(self.terms) <= _MOST_QUICK_STATES
            and model.count_parameters() <= 3
        )

    @property
    def counts(self) -> np.ndarray:
        """The number of values of each series."""
        return np.sum(~np.isnan(self.table.to_numpy()), axis=0)

    def arrays(self, *, refitted: bool = False) -> dict[str, Any]:
        """The data arguments of the array functions: less padded, if `refitted` to many draws."""
        quick = self.is_quick and not refitted
        return {
            "y": padded(self.table, quick=quick),
            "regressors": padded(self.regressors, 0, quick=quick),
            "interventions": np.array(self.interventions, int),
        }

    def by_series(self, values: Any, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(np.array(values[: len(index)]), index, self.table.columns)

    def by_date(self, parts: Mapping[str, Any], dates: pd.Index | None = None) -> pd.DataFrame:
        """A column for each part; with several series, for each part and series."""
        dates = self.table.index if dates is None else dates
        names = sorted(parts, key=lambda name: (*_ORDER, name).index(name))
        if self.table.shape[1] == 1:
            values = np.column_stack([parts[name][: len(dates)] for name in names])
            return pd.DataFrame(values, dates, pd.Index(names))
        return pd.concat({name: self.by_series(parts[name], dates) for name in names}, axis=1)


def read_interventions(interventions: Any, table: pd.DataFrame) -> list[int]:
    """The rows at which the level shifts, in order. Each needs data on both sides."""
    if interventions is None:
        return []
    dates = list_dates(interventions, table.index)
    rows = sorted(position(date, table.index, "interventions") for date in dates)
    for first, last in zip([0, *rows], [*rows, len(table)], strict=True):
        empty = table.columns[table.iloc[first:last].count().to_numpy() == 0]
        if rows and len(empty):
            side, row = ("before", last) if first == 0 and last < len(table) else ("from", first)
            raise InputError(
                f"interventions: {empty[0]!r} has no value {side} {table.index[row]} that could "
                "measure a shift there. Remove that date, or its duplicate."
            )
    return rows


def read_regressors(
    regressors: Any, data: Any, time: Names | None, dates: pd.Index
) -> pd.DataFrame:
    """The regressors at `dates`, from columns of `data` or from a table of their own."""
    if isinstance(regressors, pd.Series | pd.DataFrame):
        frame, time = as_frame(regressors), None
        names = list(frame.columns)
    elif isinstance(regressors, np.ndarray):
        raise InputError("regressors must name columns, or be a DataFrame indexed by date.")
    elif regressors is None or not listed(regressors):
        return pd.DataFrame(index=dates)
    else:
        frame, names = as_frame(data), listed(regressors)
    check_limit("regressors", len(names), MOST_REGRESSORS, "Use fewer.")
    table, _ = read_dated(frame, names, time, "the regressors' dates")
    if table.index.dtype != dates.dtype or not table.index.isin(dates).any():
        raise InputError(
            f"regressors run from {table.index[0]} to {table.index[-1]}, but are needed from "
            f"{dates[0]} to {dates[-1]}. Index them by the same kind of date."
        )
    return table.reindex(dates)
