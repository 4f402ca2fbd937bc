"""Pick columns from a user's DataFrame, clean them, and drop the incomplete rows."""

import unicodedata
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_limit, raise_faults, suggest
from jaxwage.frames.dates import read_dates
from jaxwage.frames.numbers import distinct, read_numbers
from jaxwage.frames.traps import cluster_notes

MOST_ROWS = 200_000_000
Names = Hashable | Sequence[Hashable]


@dataclass(frozen=True)
class Selection:
    """The complete rows of the chosen columns, keyed by the argument that named each."""

    numbers: Mapping[str, np.ndarray]
    labels: Mapping[str, pd.DataFrame]
    dates: pd.Index
    """Periods or whole numbers; empty without `time`."""
    kept: np.ndarray
    """Which rows of the user's frame these are."""
    index: pd.Index
    """Their labels in the user's frame."""
    names: Mapping[str, str]
    """Each argument as errors show it, such as `weights='orgwgt'`."""
    remarks: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.index)

    @property
    def dropped(self) -> int:
        """The number of rows with a missing value."""
        return len(self.kept) - len(self)

    @property
    def notes(self) -> list[str]:
        """The report's lines on dropped rows and on several columns of clusters."""
        rows = f"{self.dropped:,} of {len(self.kept):,} rows"
        return [f"Dropped {rows} for a missing value."] * bool(self.dropped) + list(self.remarks)

    def fault(self, argument: str, bad: np.ndarray, problem: str, remedy: str) -> list[str]:
        """For `raise_faults`: a sentence on any `bad` rows of a numeric column."""
        if not bad.any():
            return []
        first, count = int(bad.argmax()), int(bad.sum())
        return [
            f"{self.names[argument]} is {problem} in {count:,} row{'s' * (count > 1)}, such as "
            f"{self.numbers[argument][first]:g} in row {self.index[first]}. {remedy}"
        ]

    def weight_faults(self, argument: str = "weights") -> list[str]:
        """For `raise_faults`: negative sampling weights, or none above zero."""
        weights = self.numbers.get(argument)
        if weights is None:
            return []
        if not weights.any():
            return [f"{self.names[argument]} is zero in every row. Give positive weights."]
        return self.fault(argument, weights < 0, "negative", "Correct or drop those rows.")


def select(
    data: pd.DataFrame,
    *,
    numbers: Mapping[str, Hashable | None] | None = None,
    labels: Mapping[str, Names | None] | None = None,
    time: Names | None = None,
    optional: Sequence[str] = (),
) -> Selection:
    """Read the columns that arguments name, as in `numbers={"wage": wage, "weights": weights}`.

    Arguments that are `None` are left out. A missing value drops its row, except in the
    `optional` numbers, which keep a NaN. All faults are raised together.
    """
    check_frame(data)
    faults: list[str] = []
    names: dict[str, str] = {}

    def read(arguments: Mapping[str, Any] | None, reader: Callable[[Any, str], Any]) -> dict:
        found = {}
        for argument, name in (arguments or {}).items():
            if name is None or (reader is _label_frame and not listed(name)):
                continue
            where = names[argument] = f"{argument}={_shown(name)}"
            try:
                found[argument] = reader([column(data, n, where) for n in listed(name)], where)
            except InputError as error:
                faults.append(str(error))
        return found

    values, groups = read(numbers, _one_number), read(labels, _label_frame)
    dates = read({"time": time}, read_dates).get("time")
    raise_faults(faults)
    missing = {name: np.isnan(array) for name, array in values.items() if name not in optional}
    missing |= {name: frame.isna().any(axis=1).to_numpy() for name, frame in groups.items()}
    missing |= {} if dates is None else {"time": dates.isna()}
    kept = _complete(missing, names, len(data))
    rows = slice(None) if kept.all() else kept
    groups = {name: frame.iloc[rows].reset_index(drop=True) for name, frame in groups.items()}
    return Selection(
        numbers={name: array[rows] for name, array in values.items()},
        labels=groups,
        dates=pd.Index([]) if dates is None else _without_mask(dates[rows]),
        kept=kept,
        index=data.index[rows],
        names=names,
        remarks=cluster_notes(groups.get("cluster"), names.get("cluster", "")),
    )


def check_frame(data: object) -> None:
    """Refuse anything but a DataFrame of a workable length."""
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"The data must be a DataFrame of pandas or Polars, or an Arrow table, not a "
            f"{type(data).__name__}. Convert it with pandas.DataFrame(...)."
        )
    if len(data) == 0:
        raise InputError("The DataFrame has no rows. Check the filter that made it.")
    check_limit("rows", len(data), MOST_ROWS, "Work on a part of the data at a time.")


def require(**arguments: Any) -> None:
    """Refuse `None` for the columns that are needed."""
    absent = [argument for argument, name in arguments.items() if name is None]
    raise_faults([f"{argument}=None must name a column." for argument in absent])


def listed(names: Any) -> list[Any]:
    """One name or several, as a list."""
    return list(names) if isinstance(names, list | tuple | pd.Index) else [names]


def column(data: pd.DataFrame, name: Any, where: str) -> pd.Series:
    """The column, or the level of the index, with this name."""
    if not isinstance(name, Hashable):
        raise InputError(f"{where} must name a column. Add the values to the DataFrame first.")
    if name in data.columns:
        found = data[name]
        if isinstance(found, pd.DataFrame):
            raise InputError(f"{where}: several columns are named {name!r}. Rename all but one.")
        return found
    if name in data.index.names:
        return pd.Series(data.index.get_level_values(name), index=data.index)  # pyright: ignore
    alike = [c for c in data.columns if str(c).strip().lower() == str(name).strip().lower()]
    hint = f"Did you mean {alike[0]!r}?" if alike else suggest(name, list(data.columns))
    raise InputError(f"{where}: there is no column {name!r}. {hint}")


def encode(labels: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Number the distinct rows of labels in sorted order; return each row's code and the levels."""
    codes, span = np.zeros(len(labels), np.int64), 1
    for _, values in labels.items():
        own, levels = pd.factorize(values, sort=True)
        if span * len(levels) >= 2**62:
            codes, span = pd.factorize(codes, sort=True)[0], len(codes)
        codes, span = codes * len(levels) + own, span * len(levels)
    if labels.shape[1] > 1:
        codes = pd.factorize(codes, sort=True)[0]
    example = np.empty(codes.max() + 1, np.int64)
    example[codes] = np.arange(len(codes))
    return codes, labels.iloc[example].reset_index(drop=True)


def _shown(name: object) -> str:
    simple = isinstance(name, Hashable | list | pd.Index)
    return repr(name) if simple else f"<{type(name).__name__}>"


def _one_number(columns: list[pd.Series], where: str) -> np.ndarray:
    if len(columns) != 1:
        raise InputError(f"{where} must name one column.")
    return read_numbers(columns[0], where)


def _label_frame(columns: list[pd.Series], where: str) -> pd.DataFrame:
    return pd.DataFrame({each.name: _read_labels(each, where).array for each in columns})


def _read_labels(values: pd.Series, where: str) -> pd.Series:
    """Blank text is missing, as Stata stores it. Labels that only look the same are refused."""
    if values.dtype.kind in "biufmM" or isinstance(values.dtype, pd.PeriodDtype):
        return values
    codes, levels = distinct(values)
    if values.dtype == object:
        values = pd.Series(levels.to_numpy(object), dtype=object).reindex(codes)
    seen: dict[str, object] = {}
    for label in levels:
        text = unicodedata.normalize("NFC", str(label)).strip(" \t\r\n\0\xa0")
        if not text:
            values = values.mask(values == label)
        elif seen.setdefault(text, label) is not label:
            raise InputError(
                f"{where} holds both {seen[text]!r} and {label!r}. Make them one label, for "
                "instance with .astype(str).str.strip()."
            )
    return values


def _complete(missing: Mapping[str, np.ndarray], names: Mapping[str, str], size: int) -> np.ndarray:
    kept = ~np.any([np.zeros(size, bool), *missing.values()], axis=0)
    if not kept.any():
        worst = max(missing, key=lambda argument: missing[argument].sum())
        raise InputError(
            f"No row is complete: {names[worst]} is missing in {missing[worst].sum():,} of "
            f"{size:,} rows. Check how the file was read."
        )
    return kept


def _without_mask(dates: pd.Index) -> pd.Index:
    return dates if isinstance(dates, pd.PeriodIndex) else dates.astype(np.int64)
