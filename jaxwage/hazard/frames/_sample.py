"""Rows of workers, gathered into groups that share every covariate."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_number, is_real, raise_faults
from jaxwage.frames.columns import Names, Selection, check_frame, encode, select
from jaxwage.frames.terms import Terms
from jaxwage.frames.variables import clean_variable, with_variables

# The amounts that a group shares, with their values where the argument is not given.
_GROUP_DEFAULTS = {"minimum_wage": 0.0, "deflator": 1.0, "coming_minimum": 0.0}
_REMEDY_UNLESS_POSITIVE = {
    "wage": "Set such wages to NaN to drop them.",
    "deflator": "Give the price level, 1 in the base period.",
    "top_code": "Leave it missing where there is none.",
}


@dataclass(frozen=True)
class Groups:
    """The distinct combinations of everything that the model reads, and their weights.

    `columns` holds the user's own columns, a row a group. `sizes` are the sums of the row weights.
    """

    columns: pd.DataFrame
    minimum_wage: np.ndarray
    deflator: np.ndarray
    coming_minimum: np.ndarray
    sizes: np.ndarray

    def __len__(self) -> int:
        return len(self.sizes)


@dataclass(frozen=True)
class HazardSample:
    """The rows of positive weight, each with its group.

    Attributes:
        numbers: Each row's wage, minimum, weight and so on, by the name of the argument.
        row_weights: Each row's sampling weight times its count.
        group: Each row's position in `groups`.
        groups: The distinct groups.
        cluster: Each group's cluster, counted from 0; `None` without clusters.
        notes: What the report says about dropped rows.
        workers: The number of workers that the rows stand for, unweighted.
    """

    numbers: Mapping[str, np.ndarray]
    row_weights: np.ndarray
    group: np.ndarray
    groups: Groups
    cluster: np.ndarray | None
    notes: list[str]
    workers: float

    def without_rows(self) -> "HazardSample":
        """The groups alone, once the rows are counted and their memory can go."""
        return replace(self, numbers={}, row_weights=np.zeros(0), group=np.zeros(0, int))


def read_sample(
    data: pd.DataFrame,
    numbers: Mapping[str, Any],
    formulas: Sequence[Terms],
    cluster: Names | None = None,
    *,
    categories: Collection[Hashable] = (),
) -> HazardSample:
    """Read the `numbers`, keyed by their arguments, and the columns of the formulas.

    The columns in `categories` stay labels, even if all of theirs look like numbers.
    """
    check_frame(data)
    fixed = {
        argument: _fixed_amount(argument, value)
        for argument, value in numbers.items()
        if argument in ("minimum_wage", "top_code") and _is_amount(value, data)
    }
    variables = {terms.argument: list(terms.variables) for terms in formulas}
    selection = select(
        with_variables(data, formulas, labels=categories),
        numbers={argument: name for argument, name in numbers.items() if argument not in fixed},
        labels={**variables, "cluster": cluster},
        optional=("coming_minimum", "top_code"),
    )
    weights = row_weights(selection)
    rows = slice(None) if weights.all() else weights > 0
    values = {argument: array[rows] for argument, array in selection.numbers.items()}
    values |= {name: np.broadcast_to(amount, weights[rows].shape) for name, amount in fixed.items()}
    for argument, none in (("coming_minimum", 0.0), ("top_code", np.inf)):
        if argument in values:
            values[argument] = np.where(np.isnan(values[argument]), none, values[argument])

    # A group is a distinct row of the labels followed by the amounts.
    labels = {name: v for frame in selection.labels.values() for name, v in frame.items()}
    keys = [column.iloc[rows].array for column in labels.values()]
    keys += [values[argument] for argument in _GROUP_DEFAULTS if argument in values]
    group, levels = encode(pd.DataFrame(dict(enumerate(keys)), copy=False))
    distinct = levels.iloc[:, : len(labels)].set_axis(list(labels), axis=1)
    given = iter(levels.iloc[:, len(labels) :].to_numpy(dtype=float).T)
    amounts = {
        argument: next(given) if argument in values else np.full(len(levels), default)
        for argument, default in _GROUP_DEFAULTS.items()
    }
    columns = {numbers[a]: amounts[a] for a in _GROUP_DEFAULTS if a in selection.numbers}
    columns |= {name: clean_variable(column) for name, column in distinct.items()}
    unchanged = amounts["coming_minimum"] == amounts["minimum_wage"]
    amounts["coming_minimum"] = np.where(unchanged, 0, amounts["coming_minimum"])
    sizes = np.bincount(group, weights[rows])
    groups = Groups(pd.DataFrame(columns, index=levels.index), **amounts, sizes=sizes)
    clusters = selection.labels.get("cluster")
    codes = None if clusters is None else encode(distinct.loc[:, list(clusters)])[0]
    workers = float(np.sum(values.get("counts", len(group))))
    return HazardSample(
        numbers=values,
        row_weights=weights[rows],
        group=group,
        groups=groups,
        cluster=codes,
        notes=selection.notes,
        workers=workers,
    )


def row_weights(selection: Selection) -> np.ndarray:
    """Each row's weight times its count, after checking the amounts of the rows that count."""
    numbers = selection.numbers
    raise_faults(selection.weight_faults() + selection.weight_faults("counts"))
    weights = np.broadcast_to(
        numbers.get("weights", 1.0) * numbers.get("counts", 1.0), len(selection)
    )
    if not weights.any():
        raise InputError("No row has both a weight and a count above zero. Check those columns.")
    faults = []
    for argument, values in numbers.items():
        if argument in _REMEDY_UNLESS_POSITIVE:
            bad = (values <= 0) & (weights > 0)
            faults += selection.fault(
                argument, bad, "zero or negative", _REMEDY_UNLESS_POSITIVE[argument]
            )
        elif argument in _GROUP_DEFAULTS:
            bad = (values < 0) & (weights > 0)
            faults += selection.fault(argument, bad, "negative", "Use 0 where there is none.")
    raise_faults(faults + _price_index_faults(selection, weights))
    return weights


def _price_index_faults(selection: Selection, weights: np.ndarray) -> list[str]:
    """An index of about 100 turns wages into a few cents, which rounding to the cent ruins."""
    numbers = selection.numbers
    if "deflator" not in numbers or "wage" not in numbers or numbers["deflator"].max() < 20:
        return []
    prices = numbers["deflator"][weights > 0]
    if prices.min() <= 0 or (real := np.median(numbers["wage"][weights > 0] / prices)) >= 1:
        return []
    return [
        f"{selection.names['deflator']} runs from {prices.min():g} to {prices.max():g}, so the "
        f"median real wage is {real:.2g}. Divide the price index by its value in a base period."
    ]


def _is_amount(value: object, data: pd.DataFrame) -> bool:
    return is_real(value) and value not in list(data)


def _fixed_amount(argument: str, value: float) -> float:
    check_number(argument, value, lambda x: 0 < x < np.inf, "a positive amount, or name a column")
    return float(value)
