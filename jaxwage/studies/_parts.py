"""What the studies of the simulated economy share: checks of their options, and table making."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_count
from jaxwage.simulate.dials import check_dial

_MOST_VALUES = 100_000


def counts(argument: str, values: Any, *, least: int) -> list[int]:
    """One whole number or several, as a list."""
    numbers = listed(argument, values)
    for value in numbers:
        check_count(argument, value, least=least)
    return numbers


def dials(name: str, values: Any) -> list[float]:
    """One value of a dial or several, as a list."""
    return [check_dial(name, value) for value in listed(name, values)]


def listed(argument: str, values: Any) -> list[Any]:
    """One value or several, as a list without repeats."""
    if isinstance(values, range) and values[_MOST_VALUES:]:
        raise InputError(f"{argument}={values!r} has over {_MOST_VALUES:,} values. Give fewer.")
    items = np.ravel(np.asarray(values, dtype=object)).tolist()
    flat = all(isinstance(item, Hashable) for item in items)
    if not items or not flat or len(set(items)) < len(items):
        raise InputError(f"{argument}={values!r} must hold one value or more, each once.")
    return items


def split_terms(table: pd.DataFrame, **columns: Sequence[Any] | None) -> pd.DataFrame:
    """Spread terms such as `kernel[2]` over columns: names as they are, positions by a list."""
    parts = table["term"].str.strip("[]").str.split(r"[.,\[]", regex=True, expand=True)
    at = list(table.columns).index("term")
    table = table.drop(columns="term")
    for place, (name, labels) in enumerate(columns.items()):
        values = parts[place] if labels is None else [labels[int(i)] for i in parts[place]]
        table.insert(at + place, name, values)
    return table


def one_measure(performance: pd.DataFrame, measure: str) -> pd.DataFrame:
    """The rows of `Sweep.performance` for one measure, which names the column of values."""
    rows = performance.loc[performance["measure"] == measure].drop(columns="measure")
    return rows.rename(columns={"estimate": measure}).reset_index(drop=True)
