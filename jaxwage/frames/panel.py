"""A long DataFrame as matrices of dates by units, and an event's place in them."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_limit
from jaxwage.frames.calls import warn
from jaxwage.frames.columns import Names, encode, listed, select
from jaxwage.frames.dates import ordinals
from jaxwage.frames.labels import find_labels
from jaxwage.frames.options import as_list

MOST_CELLS = 50_000_000
_PER_YEAR = {"Y": 1, "Q": 4, "M": 12, "W": 52, "D": 365}


@dataclass(frozen=True, eq=False)
class Event:
    """Positions in a panel: the treated unit, its first treated date, and its donors."""

    treated: int
    start: int
    pre: int
    post: int
    donors: np.ndarray
    rise: float = 1.0
    skipped: int = 0
    """Dates just before the start that are left out of the fit."""

    @property
    def before(self) -> slice:
        """The dates that are fitted."""
        return slice(self.start - self.pre, self.start - self.skipped)

    @property
    def after(self) -> slice:
        """The dates over which the effect is averaged."""
        return slice(self.start, self.start + self.post)

    @property
    def window(self) -> slice:
        """The dates before and after."""
        return slice(self.start - self.pre, self.start + self.post)

    @property
    def units(self) -> np.ndarray:
        """The treated unit, then its donors."""
        return np.append(self.treated, self.donors)


@dataclass(frozen=True, eq=False)
class Panel:
    """Sorted units and dates, and a matrix for each column, with NaN where a value is absent."""

    units: pd.Index
    dates: pd.Index
    columns: Mapping[Hashable, np.ndarray]
    notes: list[str]

    @property
    def per_year(self) -> int:
        """The panel's dates in a year, and 1 if they lie further apart."""
        return max(round(self._frequency), 1)

    def periods_in(self, years: int) -> int:
        """The panel's dates in so many years, and at least 1."""
        if self._frequency >= 1:
            return years * self.per_year
        return max(int(years * self._frequency + 1e-9), 1)

    @property
    def _frequency(self) -> float:
        """Dates a year. Whole numbers that are not years count as quarters."""
        if self._is_counter:
            return 4
        if _nearly_even_days(self.dates):
            return 365 / float(np.diff(ordinals(self.dates)).mean())
        return _PER_YEAR.get(_period_letter(self.dates) or "Y", 4) / _spacing(self.dates)

    @property
    def _is_counter(self) -> bool:
        if isinstance(self.dates, pd.PeriodIndex):
            return False
        return not (self.dates[0] >= 1700 and self.dates[-1] < 2200)

    def assumed_year(self, purpose: str, remedy: str) -> list[str]:
        """Warn if the dates do not say how long a year is. Call it where a year is needed."""
        if not self._is_counter:
            return []
        return [
            warn(
                f"The dates are whole numbers from {self.dates[0]} to {self.dates[-1]}, and were "
                f"taken for quarters in {purpose}. If they are not, as with Stata's %tm, {remedy}, "
                "or give real dates."
            )
        ]

    def name(self, event: Event) -> str:
        """An event as messages show it."""
        return f"{self.units[event.treated]} {self.dates[event.start]}"

    def locate(self, labels: Iterable[Any], where: str) -> np.ndarray:
        """The positions of units."""
        return find_labels(labels, self.units, f"{where}: there is no unit {{}} in the data.")

    def allowed(self, donors: Any, where: str = "donors") -> np.ndarray:
        """Which units a list of donors admits; all if there is none."""
        if donors is None:
            return np.ones(len(self.units), bool)
        return np.isin(np.arange(len(self.units)), self.locate(as_list(donors), where))

    def gap(self, column: Hashable, event: Event, units: np.ndarray) -> str | None:
        """The first gap in the event's window in words, if there is one."""
        rows = np.r_[event.before, event.after]
        missing = np.isnan(self.columns[column][np.ix_(rows, units)])
        if not missing.any():
            return None
        gaps = np.argwhere(missing)
        others = f" ({len(gaps):,} gaps in all)" if len(gaps) > 1 else ""
        return (
            f"{column!r} has no value for {self.units[units[gaps[0, 1]]]} in "
            f"{self.dates[rows[gaps[0, 0]]]}{others}"
        )

    def check_complete(self, column: Hashable, event: Event, units: np.ndarray) -> None:
        """Refuse a gap in the event's window."""
        if gap := self.gap(column, event, units):
            raise InputError(
                f"{gap}, within the window of the event {self.name(event)}. Fill the gap, leave "
                "that unit out, or shorten the window."
            )

    def check_donors(self, event: Event, least: int) -> None:
        """Refuse too few donors."""
        if (count := len(event.donors)) < least:
            raise InputError(
                f"The event {self.name(event)} has {count} donor{'s' * (count != 1)}: too few, as "
                f"it needs {least}. Admit more donors, or shorten its window."
            )

    def of_events(self, events: list[Event]) -> tuple["Panel", list[Event]]:
        """The panel of the units that take part in these events, and the events' places in it."""
        used = np.unique(np.concatenate([event.units for event in events]))
        columns = {name: values[:, used] for name, values in self.columns.items()}
        moved = [
            replace(
                e, treated=int(used.searchsorted(e.treated)), donors=used.searchsorted(e.donors)
            )
            for e in events
        ]
        return replace(self, units=self.units[used], columns=columns), moved

    def on_dates(self, dates: pd.Index) -> "Panel":
        """The same panel on more dates, with NaN on the new ones."""
        _check_cells(len(dates), len(self.units), len(self.columns))
        rows = self.dates.get_indexer(dates)
        columns = {
            name: np.where(rows[:, None] >= 0, values[rows], np.nan)
            for name, values in self.columns.items()
        }
        return replace(self, dates=dates, columns=columns)


def read_panel(
    data: pd.DataFrame, unit: Hashable, time: Names, numbers: Mapping[str, Hashable | None]
) -> Panel:
    """Read the columns that the arguments in `numbers` name, on the dates that occur."""
    if unit is None or time is None or len(listed(unit)) != 1:
        raise InputError(
            f"unit={unit!r} must name one column, and time={time!r} one or two. "
            "Join several columns of labels into one."
        )
    rows = select(data, numbers=numbers, labels={"unit": unit}, time=time, optional=list(numbers))
    across, labels = encode(rows.labels["unit"])
    down, dates = pd.factorize(rows.dates, sort=True)
    units = pd.Index(labels.iloc[:, 0].tolist(), name=labels.columns[0])
    _check_cells(len(dates), len(units), len(rows.numbers))
    if (repeated := pd.Index(down * len(units) + across).duplicated()).any():
        at = int(repeated.argmax())
        raise InputError(
            f"{units[across[at]]} has a duplicate row for {dates[down[at]]} (row "
            f"{rows.index[at]}; {repeated.sum():,} in all). Keep one row for each unit and date, "
            "or name a finer `time`."
        )
    columns = {}
    for argument, values in rows.numbers.items():
        matrix = columns[numbers[argument]] = np.full((len(dates), len(units)), np.nan)
        matrix[down, across] = values
    return Panel(units, pd.Index(dates), columns, rows.notes)


def evenly_spaced(panel: Panel) -> Panel:
    """Put back the dates that no unit has, so that periods can be counted."""
    places = places_in_time(panel.dates)
    if places[-1] == len(places) - 1:
        return panel
    _check_cells(places[-1] + 1, len(panel.units), len(panel.columns))
    numbers = ordinals(panel.dates)
    every = np.arange(numbers[0], numbers[-1] + 1, _spacing(panel.dates))
    every = np.setdiff1d(every, _absent_leap_weeks(panel.dates))
    if isinstance(panel.dates, pd.PeriodIndex):
        return panel.on_dates(pd.PeriodIndex.from_ordinals(every, freq=panel.dates.freq))  # pyright: ignore
    return panel.on_dates(pd.Index(every))


def places_in_time(dates: pd.Index) -> np.ndarray:
    """Sorted dates counted in the panel's own periods from 0, so that only a gap skips a number."""
    if _nearly_even_days(dates):
        return np.arange(len(dates))
    numbers = ordinals(dates)
    skipped = _absent_leap_weeks(dates).searchsorted(numbers)
    return (numbers - numbers[0]) // _spacing(dates) - skipped


def _absent_leap_weeks(dates: pd.Index) -> np.ndarray:
    """The ordinals of each ISO week 53 that no unit has. Many files have 52 weeks in every year."""
    if _period_letter(dates) != "W" or _spacing(dates) > 1:
        return np.zeros(0, int)
    weeks = pd.period_range(dates[0], dates[-1])
    leap = np.asarray(weeks.week == 53)  # pyright: ignore[reportAttributeAccessIssue]
    return np.setdiff1d(ordinals(weeks)[leap], ordinals(dates))


def _period_letter(dates: pd.Index) -> str | None:
    return str(dates.freqstr).lstrip("0123456789")[0] if isinstance(dates, pd.PeriodIndex) else None


def _nearly_even_days(dates: pd.Index) -> bool:
    """Such as half months, or Stata's weeks, of which each year's last is a day or two longer."""
    if _period_letter(dates) != "D" or len(dates) < 3:
        return False
    steps = np.diff(ordinals(dates))
    return bool(steps.min() < steps.max() < 1.5 * steps.min())


def _spacing(dates: pd.Index) -> int:
    numbers = ordinals(dates)
    return max(int(np.gcd.reduce(numbers - numbers[0])), 1)


def _check_cells(dates: int, units: int, columns: int) -> None:
    remedy = "Check `unit` and `time`, or use fewer units, dates or predictors."
    check_limit("cells (dates by units by columns)", dates * units * columns, MOST_CELLS, remedy)
