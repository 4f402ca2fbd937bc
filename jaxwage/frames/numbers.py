"""A column as float64, from any dtype or from numbers typed as text."""

import re
import unicodedata
from decimal import Decimal
from numbers import Real
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError

_MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat"})
# Stata's further missing values.
_MISSING |= {f".{letter}" for letter in ascii_lowercase}
# What statistical agencies print for a value that is not available, withheld or not applicable,
# such as ":" with or without a flag, "..", "x", "[c]" and "(D)".
_AGENCY_MARK = re.compile(
    r":( [a-z]{1,3})?|\.{2,3}|[-–—]{1,3}|\*{1,3}|x|n\.[ad]\.?|[\[(][a-z]{1,2}[\])]"
)
_TRUTHS = ({"false": 0.0, "true": 1.0}, {"no": 0.0, "yes": 1.0})
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_SWAP_MARKS = str.maketrans(",.", ".,")


def clean_text(value: object) -> str | None:
    """Trimmed lower-case text in plain characters, or `None` where it marks a missing value."""
    text = unicodedata.normalize("NFKC", str(value)).replace("−", "-").strip(" \t\r\n\0").lower()
    return None if text in _MISSING else text


def is_agency_mark(value: object) -> bool:
    """Whether a text is an agency's mark for a missing number. Among labels it is a label."""
    return bool(_AGENCY_MARK.fullmatch(clean_text(value) or ""))


def distinct(column: pd.Series, *, sort: bool = False) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the distinct values, -1 where it is missing; and those values."""
    try:
        codes, levels = pd.factorize(column, sort=sort)
    except TypeError:
        # Lists and Stata's missing values cannot be hashed.
        codes, levels = pd.factorize(column.map(_hashable), sort=sort)
    coded = isinstance(levels, pd.CategoricalIndex)
    return codes, levels.astype(levels.categories.dtype) if coded else levels


def as_number(value: Any) -> float | None:
    """A number, or a text that is plainly one, as a float."""
    if isinstance(value, Real | Decimal | np.bool_):
        return float(value)
    text = clean_text(value)
    return float(text) if text is not None and _PLAIN.fullmatch(text) else None


def is_number(value: Any) -> bool:
    """Whether `read_numbers` could take the value for a number, with either decimal mark."""
    text = _without_symbols(clean_text(value) or "")
    return any(_number(form) is not None for form in (text, text.translate(_SWAP_MARKS)))


def read_numbers(column: pd.Series, where: str) -> np.ndarray:
    """The column as float64, with NaN for what is missing. `where` names it in errors."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        levels = read_numbers(pd.Series(column.cat.categories), where)
        return np.append(levels, np.nan)[column.cat.codes.to_numpy()]
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        narrow = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) == 4
        values = widen(values) if narrow else values
    else:
        codes, levels = distinct(column)
        values = np.append(_parse(list(levels), where), np.nan)[codes]
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"{where} is infinite in row {column.index[infinite][0]}. "
            "Correct the value, or set it to NaN to drop the row."
        )
    return values


def widen(values: np.ndarray) -> np.ndarray:
    """The decimals that float32 values stand for, so that a wage of 5.15 meets that minimum."""
    codes, levels = pd.factorize(values.astype(np.float32).ravel())
    return np.append(levels.astype(str).astype(np.float64), np.nan)[codes].reshape(values.shape)


def _hashable(value: Any) -> Any:
    if type(value).__name__ == "StataMissingValue":
        return None
    return value if pd.api.types.is_hashable(value) else str(value)


def _parse(values: list[object], where: str) -> np.ndarray:
    # A float32 in a column of objects stands for its decimal too.
    values = [float(str(v)) if type(v) is np.float32 else v for v in values]
    numbers = np.array([float(v) if isinstance(v, Real | Decimal) else np.nan for v in values])
    typed = {
        position: _without_symbols(text)
        for position, value in enumerate(values)
        if not isinstance(value, Real | Decimal)
        and (text := clean_text(value)) is not None
        and not is_agency_mark(text)
    }
    point = {position: _number(text) for position, text in typed.items()}
    for truths in _TRUTHS:
        if (
            set(typed.values()) <= set(truths)
            and np.isin(numbers[~np.isnan(numbers)], (0, 1)).all()
        ):
            point = {position: truths[text] for position, text in typed.items()}
    commas = [position for position, text in typed.items() if "," in text]
    if commas:
        comma = {position: _number(text.translate(_SWAP_MARKS)) for position, text in typed.items()}
        if None not in comma.values():
            if None not in point.values():
                raise InputError(
                    f"{where} holds {values[commas[0]]!r}, whose comma may mark thousands or "
                    "decimals. Read the file with pandas' thousands=',' or decimal=','."
                )
            point = comma
    for position, number in point.items():
        if number is None:
            raise InputError(
                f"{where} holds {values[position]!r}, which is not a number written like the "
                "others. Correct it, or set it to NaN to drop the row. If it is a value label from "
                "Stata, read the file with convert_categoricals=False."
            )
        numbers[position] = number
    return numbers


def _without_symbols(text: str) -> str:
    """Drop a currency sign and spaces between thousands; move an accountant's minus in front."""
    text = re.sub(r"(?<=\d) (?=\d{3}(\D|$))| ?[$€£¥] ?", "", text)
    return re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", text)


def _number(text: str) -> float | None:
    if _GROUPED.fullmatch(text):
        return float(text.replace(",", ""))
    return float(text) if _PLAIN.fullmatch(text) else None
