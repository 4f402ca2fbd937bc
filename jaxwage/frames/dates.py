"""Dates as people store them, read as periods or as whole numbers."""

import datetime
import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.frames._date_text import MONTHS, iso_week, parse_dates
from jaxwage.frames.calls import warn
from jaxwage.frames.numbers import clean_text, distinct, read_numbers
from jaxwage.frames.options import as_list

_PACKED = {"Q": (10, 4), "M": (100, 12)}
_DAY = {"D": 1, "s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}
_MONTH = 365.25 / 12
_PARTS_A_YEAR = {"Q": 4, "M": 12, "half": 2, "W": 53}
_WORD = "(?:q|qtr|quarter|m|month|s|h|half|semester|w|wk|week)?"
_PART = re.compile(rf"{_WORD}[. ]*(\d\d?)(?:st|nd|rd|th)? ?{_WORD}")
_REMEDY = "Convert it with pandas.PeriodIndex(..., freq='Q'), or give a year and a quarter column."


def read_dates(columns: Sequence[pd.Series], where: str) -> pd.Index:
    """One column, or a year and a part of it, as a `PeriodIndex` or an `Int64` index.

    Calendar dates take the longest period that tells them apart and fits their spacing. A half
    year is its first quarter, and a fiscal year such as 1984/85 the year in which it starts.
    """
    if len(columns) == 2:
        return _from_parts(columns[0], columns[1], where)
    if len(columns) != 1:
        raise InputError(f"{where} must be one column, or two such as ['year', 'quarter'].")
    if isinstance(columns[0].dtype, pd.PeriodDtype):
        return pd.PeriodIndex(columns[0]).rename(None)
    codes, levels = distinct(columns[0])
    return pd.Index(_from_values(list(levels), where).array.take(codes, allow_fill=True))


def index_levels(index: pd.Index) -> list[pd.Series]:
    """An index as the columns that `read_dates` takes."""
    return [pd.Series(index.get_level_values(level)) for level in range(index.nlevels)]


def ordinals(dates: pd.Index) -> np.ndarray:
    """Whole numbers that rise by one from each period to the next."""
    if isinstance(dates, pd.PeriodIndex):
        return np.asarray(dates.asi8)  # pyright: ignore[reportAttributeAccessIssue]
    return dates.to_numpy(dtype=np.int64)


def match_date(value: Any, dates: pd.Index, argument: str, *, present: bool = True) -> Any:
    """An argument such as `1989`, `"1981q1"` or `(1981, 1)` as a date of the same kind as `dates`.

    With `present`, it must be one of them.
    """
    try:
        date = _like(value, dates, argument)
    except (ValueError, TypeError):
        date = None
    if date is None or (present and date not in dates):
        raise InputError(
            f"{argument}={value!r} is not a date of the data, which run from {dates.min()} to "
            f"{dates.max()}. Name one of its dates."
        )
    return date


def list_dates(given: Any, dates: pd.Index) -> list[Any]:
    """One date or several, for `match_date`. Among periods, a tuple such as (2022, 4) is one."""
    pair = isinstance(given, tuple) and len(given) == 2 and isinstance(dates, pd.PeriodIndex)
    return [given] if pair and not re.search(r"\d{3}", str(given[1])) else as_list(given)


def _like(value: Any, dates: pd.Index, argument: str) -> Any:
    frequency = dates.freqstr if isinstance(dates, pd.PeriodIndex) else None
    named = not isinstance(value, pd.Period)
    if isinstance(value, tuple | list):
        if frequency is None:
            return None
        year, part = value
        if frequency[0] == "W":
            return iso_week(int(year), int(part)).asfreq(frequency, "start")
        if frequency[0] != "Q":
            return pd.Period(f"{year}-{part}", frequency)
        return pd.Period(
            f"{year}Q{2 * int(part) - 1 if _are_halves(dates) and int(part) == 2 else part}",
            frequency,
        )
    if isinstance(value, str):
        value = parse_dates([value], argument, yearly=(frequency or "Y")[0] == "Y")[0]
    if frequency is None:
        if isinstance(value, pd.Period) and value.freqstr[0] == "Y":
            return value.year
        if isinstance(value, datetime.date) and (value.month, value.day) == (1, 1):
            return value.year
        number = float(value) if isinstance(value, Real) else np.nan
        if number not in dates and _are_fiscal_years(np.array([number])):
            number //= 100
        return int(number) if number.is_integer() else None
    if isinstance(value, Real) and frequency[0] == "W" and float(value) < 1e6:
        value = iso_week(*divmod(int(float(value)), 100))
    if isinstance(value, Real):
        packed = _from_numbers(np.array([float(value)]), argument, sure=True)[0]
        if float(value) % 1 and frequency[0] == "M":
            return packed.asfreq("M", "start")
        value = packed if isinstance(packed, pd.Period) else pd.Period(str(packed), "Y")
    if isinstance(value, pd.Period):
        if named and value.freqstr[0] == frequency[0] == "W":
            return value.asfreq(frequency, "start")
        if named and value.freqstr[0] == frequency[0]:
            # In fiscal years, "2003Q1" is the period that is shown so, not January to March.
            return pd.Period(str(value), frequency)
        first, last = value.asfreq(frequency, "start"), value.asfreq(frequency, "end")
        return first if first == last else None
    return pd.Period(pd.Timestamp(value).tz_localize(None), frequency)


def _are_halves(quarters: pd.Index) -> bool:
    return bool((ordinals(quarters) % 2 == 0).all())


def _from_values(values: list[Any], where: str) -> pd.Index:
    values = parse_dates(values, where)
    known = [value for value in values if value is not None]
    if all(isinstance(value, Real | Decimal) for value in known):
        return _from_numbers(np.array(values, dtype=float), where)
    if all(isinstance(value, datetime.date | np.datetime64) for value in known):
        days = [None if v is None else pd.Timestamp(v).tz_localize(None) for v in values]
        return _coarsest(pd.PeriodIndex(days, freq="D"))
    kinds = {getattr(value, "freqstr", type(value).__name__): value for value in known}
    if len(kinds) > 1 or not isinstance(known[0], pd.Period):
        shown = " and ".join(map(str, kinds.values()))
        raise InputError(f"{where} holds {shown}, which are not dates of one kind. {_REMEDY}")
    periods = pd.PeriodIndex(values)
    return _checked_months(periods, where) if "M" in kinds else periods


def _checked_months(months: pd.PeriodIndex, where: str) -> pd.Index:
    known = months.dropna().unique()
    if set(known.month) == {1, 2, 3, 4} and known.year.nunique() > 1:
        raise InputError(f"{where} holds {known[0]}, which may be a month or a quarter. {_REMEDY}")
    # A few months that happen to lie a quarter or a year apart are still months.
    return _coarsest(months) if len(known) > 4 else months


def _coarsest(periods: pd.PeriodIndex) -> pd.Index:
    known = periods.dropna().unique()
    months = ordinals(known.asfreq("M"))
    if len(set(months)) < len(known):
        days = ordinals(known)
        return periods.asfreq("W") if np.gcd.reduce(days - days[0]) == 7 else periods
    spacing = np.gcd.reduce(months - months[0])
    yearly = spacing % 12 == 0 and len(known) > 1
    return periods.asfreq("Y" if yearly else "Q" if spacing % 3 == 0 and spacing else "M")


def _from_numbers(numbers: np.ndarray, where: str, *, sure: bool = False) -> pd.Index:
    """Counters and years as such; 20031, 200301, 200352, 20030115 and 2003.25 as they spell."""
    known = numbers[~np.isnan(numbers)]
    if (np.abs(known) >= 2.0**63).any():
        raise InputError(f"{where} holds {np.abs(known).max():g}, which is no date. {_REMEDY}")
    if (known % 1 != 0).any():
        for frequency, (_, parts) in _PACKED.items():
            steps = np.round(numbers * parts)
            if not (np.abs(steps - numbers * parts) > 0.01).any() and _are_years(known):
                return _periods(steps // parts, steps % parts + 1, frequency)
        raise InputError(f"{where} holds {known[known % 1 != 0][0]}, which is no date. {_REMEDY}")
    if _are_fiscal_years(known) and len(set(known)) > 2:
        return pd.Index(pd.array(numbers // 100, dtype="Int64"))
    for frequency, (base, parts) in _PACKED.items():
        spelled = _are_years(known // base) and np.isin(known % base, range(1, parts + 1)).all()
        if spelled and (sure or len(set(known)) > 1):
            return _periods(numbers // base, numbers % base, frequency)
    if _are_years(known // 100) and (known % 100 <= 53).all() and len(set(known)) > 1 and not sure:
        try:
            return _weeks(numbers // 100, numbers % 100, where)
        except InputError as error:
            warn(f"{error} As they are, they count periods, with a gap at each new year.")
    if _are_years(known // 10_000):
        days = pd.to_datetime(
            pd.Index([f"{number:.0f}" for number in numbers]), format="%Y%m%d", errors="coerce"
        )
        if np.count_nonzero(days.notna()) == len(known):
            return days.to_period("D") if sure else _coarsest(days.to_period("D"))
    _refuse_day_counts(np.unique(known), where)
    return pd.Index(pd.array(numbers, dtype="Int64"))


def _refuse_day_counts(numbers: np.ndarray, where: str) -> None:
    """Months kept as days or seconds since an origin would pass for a counter with holes."""
    if len(numbers) < 3 or numbers[-1] < 2200:
        return
    for unit, a_day in _DAY.items():
        days = np.diff(numbers) / a_day
        months = np.round(days / _MONTH)
        if np.ptp(days) > 0 and (months > 0).all() and (np.abs(days - months * _MONTH) < 3).all():
            raise InputError(
                f"{where} holds {numbers[0]:.0f} and {numbers[1]:.0f}, which look like dates "
                f"counted from an origin. Convert them with pandas.to_datetime(..., unit={unit!r}, "
                "origin=...): Excel's is '1899-12-30', Stata's '1960-01-01' and R's 'unix'."
            )


def _are_years(numbers: np.ndarray) -> bool:
    return bool(numbers.size and ((numbers >= 1700) & (numbers < 2200)).all())


def _are_fiscal_years(numbers: np.ndarray) -> bool:
    """Such as 198485."""
    years = numbers // 100
    return _are_years(years) and bool(((years + 1) % 100 == numbers % 100).all())


def _periods(year: np.ndarray, part: np.ndarray, frequency: str) -> pd.Index:
    steps = (year - 1970) * _PACKED[frequency][1] + part - 1
    whole = np.nan_to_num(steps).astype(np.int64)
    periods = pd.PeriodIndex.from_ordinals(whole, freq=frequency)  # pyright: ignore
    return periods.where(~np.isnan(steps))


def _weeks(year: np.ndarray, week: np.ndarray, where: str) -> pd.Index:
    codes, levels = pd.factorize(100 * year + week)
    found = []
    for own_year, own_week in (divmod(int(level), 100) for level in levels):
        try:
            found.append(iso_week(own_year, own_week))
        except ValueError:
            raise InputError(
                f"{where} holds week {own_week} of {own_year}, which the ISO calendar lacks. Give "
                "the date on which each week starts."
            ) from None
    return pd.Index(pd.PeriodIndex(found, freq="W").array.take(codes, allow_fill=True))


def _from_parts(first: pd.Series, second: pd.Series, where: str) -> pd.Index:
    if re.search("year|yr", str(second.name).lower()) and "year" not in str(first.name).lower():
        first, second = second, first
    year = _read_year(first, where)
    part, frequency = _read_part(second, where)
    wrong_year = ~np.isnan(year) & ((year % 1 != 0) | (year < 1) | (year > 9999))
    if wrong_year.any():
        raise InputError(
            f"{where}: {first.name!r} holds {year[wrong_year][0]:g}. Give whole years."
        )
    parts = _PARTS_A_YEAR[frequency]
    wrong_part = ~np.isnan(part) & ~np.isin(part, range(1, parts + 1))
    if wrong_part.any():
        raise InputError(
            f"{where}: {second.name!r} holds {part[wrong_part][0]:g}. Number them 1 to {parts}."
        )
    if frequency == "W":
        return _weeks(year, part, where)
    return (
        _periods(year, 2 * part - 1, "Q")
        if frequency == "half"
        else _periods(year, part, frequency)
    )


def _read_year(column: pd.Series, where: str) -> np.ndarray:
    """pandas reads a year that Stata formats as one as the first of January."""
    if column.dtype.kind != "M" and not isinstance(column.dtype, pd.PeriodDtype):
        return read_numbers(column, where)
    codes, levels = distinct(column)
    return np.array([*(date.year for date in levels), np.nan])[codes]


def _read_part(column: pd.Series, where: str) -> tuple[np.ndarray, str]:
    """The half, quarter, month or week of each row, and which of these it is."""
    codes, levels = distinct(column)
    texts = [(clean_text(value) or "").rstrip(".") for value in levels]
    digits = [m[1] if (m := _PART.fullmatch(text)) else MONTHS.get(text, text) for text in texts]
    part = np.append(read_numbers(pd.Series(digits, dtype=object), where), np.nan)[codes]
    name = str(column.name).lower()
    if re.search("^q|quart|qtr|trim", name) or any("q" in text for text in texts):
        return part, "Q"
    known = set(part[~np.isnan(part)])
    if re.search("week|^wk?$", name) or any(text.startswith("w") for text in texts):
        return part, "W"
    halves = re.search("^sem|half|^[sh]$", name) or any(re.match(r"[sh]\d", t) for t in texts)
    if halves and known <= {1, 2}:
        return part, "half"
    if re.search("^m|mon", name) or any(text in MONTHS for text in texts) or (part == 12).any():
        return part, "M"
    if known == {1, 2, 3, 4}:
        return part, "Q"
    raise InputError(
        f"{where}: {column.name!r} may hold halves, quarters, months or weeks. Rename it 'half', "
        "'quarter', 'month' or 'week'."
    )
