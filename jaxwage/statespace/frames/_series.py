"""Time series from a Series or a DataFrame, on a calendar without holes."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_flag, check_limit, raise_faults
from jaxwage.frames.calls import warn
from jaxwage.frames.columns import Names, check_frame, column, listed
from jaxwage.frames.dates import index_levels, match_date, ordinals, read_dates
from jaxwage.frames.numbers import read_numbers
from jaxwage.numerics.padding import pad_to, size_class
from jaxwage.statespace._inputs import MOST_DATES, MOST_SERIES

MOST_VALUES = 10_000_000
_DATE_NAMES = re.compile(r"years?|yr|quarter|qtr|month|dates?|time|period|yq|ym")
_ROW_LABELS = re.compile(r"index|level_0|unnamed: 0|rownames")


@dataclass(frozen=True)
class TimeSeries:
    """A column of floats for each series, and a row for every date from the first to the last."""

    table: pd.DataFrame
    notes: list[str]
    dropped: int
    """The number of rows without a date."""


def read_series(
    data: Any,
    columns: Names | None,
    time: Names | None,
    log: bool,
    *,
    besides: Names | None = None,
    most: int = MOST_SERIES,
) -> TimeSeries:
    """The chosen columns, or all but `time` and `besides`. The dates default to the index."""
    check_flag("log", log)
    frame = as_frame(data)
    if columns is None:
        taken = [name for names in (time, besides) if names is not None for name in listed(names)]
        columns = [name for name in frame.columns if name not in taken]
        _refuse_dates(columns if isinstance(data, pd.DataFrame) else [], time)
    names = listed(columns)
    if not names or len(set(map(str, names))) < len(names):
        raise InputError(f"The series are {names}. Give at least one, and each name only once.")
    check_series(len(names), most)
    check_limit("values", len(frame) * len(names), MOST_VALUES, "Give one row a date.")
    table, undated = read_dated(frame, names, time, "the index" if time is None else f"{time=}")
    if log:
        raise_faults([fault for name in table for fault in _not_positive(table[name])])
        table = table.apply(np.log)
    full = table.reindex(_calendar(table.index))
    notes = [f"Dropped {undated:,} of {len(frame):,} rows for a missing date."] * bool(undated)
    if skipped := len(full) - len(table):
        first = full.index.difference(table.index)[0]
        note = f"Skipped dates count as missing values: {skipped:,}, the first {first}."
        sparse = 3 * skipped >= len(full)
        notes.append(warn(f"{note} {_why_skipped(table.index, len(full))}") if sparse else note)
    if missing := int(table.isna().to_numpy().sum()):
        notes.append(f"Missing values: {missing:,} of {table.size:,}.")
    if (step := spacing(full.index)) > 1:
        notes.append(f"The dates are {step} apart, which counts as one period.")
    return TimeSeries(pd.DataFrame(full), notes, undated)


def _why_skipped(dates: pd.Index, span: int) -> str:
    """Half years pass for quarters, and one mistyped date can turn quarters into months or days."""
    share = f"They are {1 - len(dates) / span:.0%} of the span"
    parts = {"Q": "quarter", "M": "month"}.get(str(getattr(dates, "freqstr", " "))[0])
    if parts and set(getattr(dates, parts)) == {1, 2}:
        return (
            f"{share}, as only {parts}s 1 and 2 occur. If these are half years, write them like "
            "'2003-S1', or give time=['year', 'half']."
        )
    return f"{share}: check that the dates are evenly spaced."


def check_series(count: int, most: int = MOST_SERIES) -> None:
    check_limit("series", count, most, "Put dates down the rows, or choose columns.")


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, np.ndarray) and data.ndim in (1, 2):
        data = pd.Series(data) if data.ndim == 1 else pd.DataFrame(data)
    if isinstance(data, pd.Series):
        data = data.to_frame("series" if data.name is None else data.name)
    check_frame(data)
    data = pd.DataFrame(data)
    if isinstance(data.columns, pd.MultiIndex):
        data = data.set_axis([" ".join(map(str, name)) for name in data.columns], axis=1)
    return data


def read_dated(
    frame: pd.DataFrame, names: list[Any], time: Names | None, where: str
) -> tuple[pd.DataFrame, int]:
    """Columns of numbers in the order of their dates, and the number of rows without a date."""
    if time is None:
        parts = index_levels(frame.index)
    else:
        parts = [column(frame, name, where) for name in listed(time)]
    dates, values, faults = read_dates(parts, where), [], []
    for name in names:
        try:
            values.append(read_numbers(column(frame, name, f"{name!r}"), f"Column {name!r}"))
        except InputError as error:
            faults.append(str(error))
    raise_faults(faults)
    known = ~np.asarray(dates.isna())
    if not known.any():
        raise InputError(f"No row has a date in {where}. Check how the file was read.")
    dates = dates[known] if isinstance(dates, pd.PeriodIndex) else dates[known].astype(np.int64)
    if dates.has_duplicates:
        raise InputError(
            f"The date {dates[dates.duplicated()][0]} is a duplicate in {where}. Give one row a "
            "date: select one group, pivot the groups into columns, or name the full date in time=."
        )
    dates = dates.rename(parts[0].name if len(parts) == 1 else "period")
    table = pd.DataFrame(np.stack(values, axis=1)[known], dates, pd.Index(names))
    return table.sort_index(), int((~known).sum())


def _refuse_dates(names: list[Any], time: Names | None) -> None:
    for pattern, kind in ((_DATE_NAMES, "a date"), (_ROW_LABELS, "a saved index")):
        if found := [name for name in names if pattern.fullmatch(str(name).strip().lower())]:
            raise InputError(
                f"Column {found[0]!r} looks like {kind}, but time={time!r}. Name it in time= if "
                "it holds the dates, or list the series in columns=."
            )


def _not_positive(values: Any) -> list[str]:
    bad = values[values <= 0]
    return [
        f"{values.name!r} is {value:g} in {date}, which has no logarithm. Use log=False."
        for date, value in bad.iloc[:1].items()
    ]


def spacing(dates: pd.Index) -> int:
    return max(int(np.gcd.reduce(np.diff(ordinals(dates)))), 1)


def dates_from(dates: pd.Index, positions: np.ndarray) -> pd.Index:
    """The dates that lie `positions` periods after the first."""
    steps = ordinals(dates)[0] + spacing(dates) * positions
    if isinstance(dates, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(steps, freq=dates.freq, name=dates.name)  # pyright: ignore
    return pd.Index(steps, name=dates.name)


def _calendar(dates: pd.Index) -> pd.Index:
    count = int(np.ptp(ordinals(dates))) // spacing(dates) + 1
    check_limit(f"dates from {dates[0]} to {dates[-1]}", count, MOST_DATES, "Check the dates.")
    return dates_from(dates, np.arange(count))


def position(date: Any, dates: pd.Index, argument: str) -> int:
    """The row of a date that an argument names."""
    return int(dates.get_indexer(pd.Index([match_date(date, dates, argument)]))[0])


def padded(values: Any, fill: float = np.nan, *, quick: bool = True) -> np.ndarray:
    """Append missing dates, so that windows share a program: more if the work is `quick`."""
    size = size_class(len(values), (128, 256) if quick else (64,), limit=MOST_DATES)
    return pad_to(np.asarray(values, float), size, fill=fill)


def check_variation(table: pd.DataFrame, least: int, purpose: str) -> None:
    """Refuse a series with fewer than `least` values, or a constant one."""
    faults = []
    for name, dated in zip(table.columns, table.to_numpy(float).T, strict=True):
        values = dated[~np.isnan(dated)]
        if (count := len(values)) < least:
            faults.append(
                f"{name!r} is too short: it has {count} values, and {purpose} needs at least "
                f"{least}. Use a longer series or a smaller model."
            )
        elif values.max() - values.min() <= 1e-14 * np.abs(values).max():
            faults.append(f"{name!r} is constant at {values.max():g}. Leave it out.")
    raise_faults(faults)
