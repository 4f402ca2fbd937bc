"""Dates typed as text."""

import re
from typing import Any

import pandas as pd

from jaxwage.errors import InputError
from jaxwage.frames.numbers import clean_text

_NAMES = "january february march april may june july august september october november december"
MONTHS = {
    spelling: number
    for number, name in enumerate(_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_YEAR, _GAP = r"(?P<year>\d{4})", r"[-/:._ ]?"
_QUARTERS = (rf"{_YEAR}{_GAP}q0?(?P<part>[1-4])", rf"q(?P<part>[1-4]){_GAP}{_YEAR}")
_HALVES = (rf"{_YEAR}{_GAP}[sh]0?(?P<part>[12])", rf"[sh](?P<part>[12]){_GAP}{_YEAR}")
_WEEKS = (
    rf"{_YEAR}{_GAP}w(?:k|eek)? ?(?P<part>\d\d?)",
    rf"w(?:k|eek)? ?(?P<part>\d\d?)[-/:._ ]{_YEAR}",
)
_FISCAL_YEAR = re.compile(rf"(?:fy ?)?{_YEAR}[-/–](?P<next>\d\d|\d{{4}})")
_MONTHS = (
    rf"{_YEAR}(?:{_GAP}m|[-/])(?P<part>\d\d?)",
    rf"(?P<part>\d\d?)[-/]{_YEAR}",
    rf"{_YEAR}{_GAP}(?P<part>[a-z]{{3,9}})",
    rf"(?P<part>[a-z]{{3,9}}){_GAP}{_YEAR}",
)
_DAY_OR_MONTH_FIRST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d{4}\b.*")


def parse_dates(values: list[Any], where: str, *, yearly: bool = False) -> list[Any]:
    """Turn each text into a number, a period, a timestamp or `None`; leave other values alone.

    With `yearly`, the dates are known to be years, so 2003/04 is not April.
    """
    texts = {value: clean_text(value) for value in values if isinstance(value, str)}
    if years := _fiscal_years({text for text in texts.values() if text}, yearly):
        return [years.get(texts[value]) if isinstance(value, str) else value for value in values]
    day_first = _day_first([text for text in texts.values() if text], where)
    parsed = {}
    for value, text in texts.items():
        try:
            parsed[value] = None if text is None else _parse(text, day_first)
        except (ValueError, KeyError):
            raise InputError(
                f"{where} holds {value!r}, which is no date. Write dates like 2003, 2003/04, "
                "2003-S1, 2003Q1, 2003-01, 2003-W01 (an ISO week) or 2003-01-31."
            ) from None
    return [parsed[value] if isinstance(value, str) else value for value in values]


def iso_week(year: int, week: int) -> pd.Period:
    """The week from Monday to Sunday that ISO 8601 numbers so; a ValueError if there is none."""
    return pd.Timestamp.fromisocalendar(year, week, 1).to_period("W")


def _fiscal_years(texts: set[str], yearly: bool) -> dict[str | None, float]:
    """The year in which each of 1984/85, 1985-86 and so on starts, if all texts are like these."""
    found = [match for text in texts if (match := _FISCAL_YEAR.fullmatch(text))]
    if len(found) < len(texts) or not all(
        str(int(m["year"]) + 1).endswith(m["next"]) for m in found
    ):
        return {}
    # One or two dates such as 2003-04 are more likely months.
    months = len(found) < 3 and all(
        1 <= int(m["next"]) <= 12 and m.start("year") == 0 for m in found
    )
    return {} if months and not yearly else {match[0]: float(match["year"]) for match in found}


def _day_first(texts: list[str], where: str) -> bool:
    found = [match for text in texts if (match := _DAY_OR_MONTH_FIRST.fullmatch(text))]
    first, second = (any(int(match[place]) > 12 for match in found) for place in (1, 2))
    unclear = [match[0] for match in found if int(match[1]) != int(match[2])]
    if unclear and first == second:
        raise InputError(
            f"{where} holds {unclear[0]!r}, where the day or the month may come first. "
            "Convert the column with pandas.to_datetime(..., format=...)."
        )
    return first


def _parse(text: str, day_first: bool) -> float | pd.Period | pd.Timestamp:
    if match := re.fullmatch(r"(?:fy ?(?=\d{4}$))?(-?\d+(\.\d*)?)", text):
        return float(match[1])
    for pattern in _HALVES:
        if match := re.fullmatch(pattern, text):
            return pd.Period(f"{match['year']}Q{2 * int(match['part']) - 1}", "Q")
    for pattern in _WEEKS:
        if match := re.fullmatch(pattern, text):
            return iso_week(int(match["year"]), int(match["part"]))
    for pattern in _QUARTERS:
        if match := re.fullmatch(pattern, text):
            return pd.Period(f"{match['year']}Q{match['part']}", "Q")
    for pattern in _MONTHS:
        if match := re.fullmatch(pattern, text):
            month = int(match["part"]) if match["part"].isdigit() else MONTHS[match["part"]]
            return pd.Timestamp(int(match["year"]), month, 1).to_period("M")
    if match := _DAY_OR_MONTH_FIRST.fullmatch(text):
        day, month = (match[1], match[2]) if day_first else (match[2], match[1])
        return pd.Timestamp(int(text[match.end(2) + 1 :][:4]), int(month), int(day))
    # Without a full year and a day, pandas would fill in the gaps.
    if not re.search(r"(?<!\d)\d{4}(?!\d)", text) or len(re.findall(r"\d+|[a-z]{3,}", text)) < 3:
        raise ValueError(text)
    return pd.Timestamp(text.upper())
