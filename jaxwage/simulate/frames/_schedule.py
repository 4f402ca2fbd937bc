"""The schedule of minimum wages, from whichever form the user has it in."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxwage import simulate
from jaxwage.errors import InputError, check_count, check_limit
from jaxwage.frames.columns import Names
from jaxwage.frames.dates import match_date
from jaxwage.frames.numbers import widen
from jaxwage.frames.panel import evenly_spaced, read_panel
from jaxwage.programs.running import run

MOST_CELLS = 100_000
_FIRST, _DATED = pd.Period("2010Q1"), (pd.PeriodIndex, pd.DatetimeIndex)
_FORMS = (
    "Give a long DataFrame, an array of numbers by quarter and region, a list by quarter for all "
    "regions, or one number."
)


class Schedule(NamedTuple):
    """Minimum wages by quarter and region, with the labels of both."""

    values: np.ndarray
    dates: pd.PeriodIndex
    regions: pd.Index
    notes: list[str]


def check_cells(quarters: int, regions: int) -> None:
    """Refuse an economy that is too large."""
    check_limit("quarters times regions", quarters * regions, MOST_CELLS)


def from_frame(data: pd.DataFrame, unit: Hashable, time: Names, column: Hashable) -> Schedule:
    """A long table with a minimum for every region and quarter."""
    if isinstance(data.index, _DATED) and not any(column == name for name in data.columns):
        raise InputError(
            f"schedule has dates in its index and no column minimum_wage={column!r}. If each "
            "column is a region, give schedule.to_numpy() and start=; else name the column."
        )
    panel = evenly_spaced(read_panel(data, unit, time, {"minimum_wage": column}))
    dates, values = panel.dates, panel.columns[column]
    quarterly = isinstance(dates, pd.PeriodIndex) and str(dates.freqstr).startswith("Q")
    if not quarterly or len(pd.period_range(dates[0], dates[-1])) != len(dates):
        raise InputError(
            f"time={time!r} runs {', '.join(map(str, dates[:3]))}, ..., but the economy needs "
            "consecutive quarters. Give dates such as 2003Q1, or a year and a quarter column."
        )
    check_cells(*values.shape)
    return _checked(Schedule(values, pd.PeriodIndex(dates), panel.units, panel.notes))


def from_values(
    key: PRNGKeyArray, given: Any, regions: int | None, quarters: int | None, start: Any
) -> Schedule:
    """A random schedule for None; else the numbers, repeated along the axes that they lack."""
    values = np.zeros(()) if given is None else _as_numbers(given)
    asked, shape = {"quarters": quarters, "regions": regions}, [40, 20]
    for axis, (name, size) in enumerate(asked.items()):
        if axis < values.ndim:
            shape[axis] = values.shape[axis]
            if size is not None:
                raise InputError(f"The schedule's shape sets the {name}. Leave {name}= out.")
        elif size is not None:
            check_count(name, size)
            shape[axis] = int(size)
    check_cells(*shape)
    if given is None:
        values = run(simulate.draw_schedule, key, quarters=shape[0], regions=shape[1])
    values = np.broadcast_to(values.T, shape[::-1]).T.copy()
    first = _FIRST if start is None else read_quarter(start, pd.PeriodIndex([_FIRST]), "start")
    count = values.shape[1]
    names = pd.Index([f"R{number:0{len(str(count))}}" for number in range(1, count + 1)])
    return _checked(Schedule(values, pd.period_range(first, periods=len(values)), names, []))


def read_quarter(value: Any, dates: pd.Index, argument: str) -> Any:
    """A quarter, which need not be among the dates."""
    try:
        return match_date(value, dates, argument, present=False)
    except InputError:
        raise InputError(f"{argument}={value!r} must be a quarter, such as '2010Q1'.") from None


def _as_numbers(given: Any) -> np.ndarray:
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        raise InputError(
            "schedule is a Series, whose index would be lost. If that holds regions and dates, "
            "give schedule.reset_index(); if dates alone, schedule.to_numpy() and start=."
        )
    try:
        values = np.asarray(given)
    except (TypeError, ValueError):
        raise InputError(
            f"schedule is a {type(given).__name__} of no one shape. {_FORMS}"
        ) from None
    if values.ndim > 2 or not values.size or values.dtype.kind not in "iuf":
        kind = type(given).__name__
        raise InputError(f"schedule is a {kind} of {values.dtype}, shape {values.shape}. {_FORMS}")
    check_limit("minimum wages in the schedule", values.size, MOST_CELLS)
    if values.dtype == np.float32:
        return widen(values.ravel()).reshape(values.shape)
    return values.astype(float)


def _checked(schedule: Schedule) -> Schedule:
    values = schedule.values
    if len(wrong := np.argwhere(~(np.isfinite(values) & (values >= 0)))):
        date, region = wrong[0]
        found = "missing" if np.isnan(values[date, region]) else f"{values[date, region]:g}"
        raise InputError(
            f"The minimum wage is {found} for {schedule.regions[region]} in "
            f"{schedule.dates[date]}. Give one for every region and quarter, and 0 for none."
        )
    return schedule
