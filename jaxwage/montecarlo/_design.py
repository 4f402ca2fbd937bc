"""The cells of a design: reading a grid, naming a cell, and showing cells as a table."""

import hashlib
import itertools
import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_limit, suggest
from jaxwage.reports.other_tables import as_pandas

Value = bool | int | float | str | None
Grid = Mapping[str, Any] | pd.DataFrame

RESERVED = ("key", "shared_key", "replication")
MOST_CELLS = 100_000


@dataclass(frozen=True)
class Cell:
    """One point of a design."""

    values: Mapping[str, Value]

    @cached_property
    def text(self) -> str:
        """The values in a form that ignores their order and takes 2.0 for 2."""
        plain = {name: _whole(value) for name, value in self.values.items()}
        return json.dumps(plain, sort_keys=True, separators=(",", ":"))

    @cached_property
    def id(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()[:16]

    def __str__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self.values.items())
        return f"the cell {shown}" if shown else "the only cell"


def read_grid(grid: Grid | None) -> tuple[Cell, ...]:
    """All combinations of a dict of lists, the last name varying fastest, or a frame's rows."""
    if grid is None:
        return (Cell({}),)
    grid = as_pandas(grid)
    if not isinstance(grid, Mapping | pd.DataFrame):
        raise InputError(
            f"grid is a {type(grid).__name__}. Give a dict of lists, as in "
            "grid={'n': [50, 500]}, or a DataFrame with one row a cell."
        )
    names = list(grid.keys())
    _check_names(names)
    columns = [_read_column(name, grid[name]) for name in names]
    crossed = isinstance(grid, Mapping)
    count = math.prod(map(len, columns)) if crossed else len(grid)
    check_limit("cells in grid", count, MOST_CELLS, "Split the study.")
    rows = itertools.product(*columns) if crossed or not names else zip(*columns, strict=True)
    cells = tuple(Cell(dict(zip(names, row, strict=True))) for row in rows)
    counts = Counter(cell.id for cell in cells)
    for cell in cells:
        if counts[cell.id] > 1:
            raise InputError(f"grid holds {cell} more than once. Remove the repeats.")
    return cells


def find_cell(cells: Sequence[Cell], values: Mapping[str, Any]) -> Cell:
    """The one cell that has these values; names that do not vary may be left out."""
    names = list(cells[0].values)
    for name in values:
        if name not in names:
            raise InputError(f"{name!r} is not a column of the grid. {suggest(name, names)}")
    wanted = Cell({name: _read_value(name, value) for name, value in values.items()})
    found = [c for c in cells if Cell({n: c.values[n] for n in values}).text == wanted.text]
    if len(found) != 1:
        raise InputError(
            f"{len(found)} cells of the grid have the values {dict(wanted.values)}. "
            f"Name exactly one, such as {cells[0]}."
        )
    return found[0]


def cells_frame(cells: Sequence[Cell]) -> pd.DataFrame:
    """One row a cell. A column of mixed kinds keeps its values as objects."""
    columns = {}
    for name in cells[0].values:
        values = [cell.values[name] for cell in cells]
        kinds = set(map(type, values))
        plain = len(kinds) == 1 or kinds == {int, float}
        columns[name] = pd.Series(values, dtype=None if plain else object)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(cells)))


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _whole(value: Value) -> Value:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _check_names(names: Sequence[object]) -> None:
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or name in RESERVED:
            raise InputError(
                f"The grid cannot have a column {name!r}. Its columns name arguments of "
                f"replicate, and {', '.join(RESERVED)} are taken."
            )
        if names.count(name) > 1:
            raise InputError(f"The grid has two columns named {name!r}. Drop one.")


def _read_column(name: str, column: Any) -> list[Value]:
    single = isinstance(column, str) or not isinstance(column, Iterable)
    if single or getattr(column, "ndim", 1) == 0:
        column = [column]
    values = [_read_value(name, value) for value in itertools.islice(column, MOST_CELLS + 1)]
    if len(values) > MOST_CELLS:
        raise InputError(
            f"The grid's column {name!r} has more than the limit of {MOST_CELLS:,} cells. Split "
            "the study. The number of replications is an argument of run, and needs no column."
        )
    if not values:
        raise InputError(f"The grid's column {name!r} is empty. Give it at least one value.")
    numbers = [value for value in values if is_number(value)]
    # pandas turns [50, None] into floats, but a size must reach replicate as an int.
    if isinstance(column, pd.Series) and None in values:
        whole = [_whole(value) for value in values]
        if not any(isinstance(value, float) for value in whole):
            return whole
    # One type for [0, 0.5], so that both cells share a compiled program.
    if any(isinstance(value, float) and math.isfinite(value) for value in numbers):
        return [float(value) if is_number(value) else value for value in values]  # pyright: ignore
    return values


def _read_value(name: str, value: Any) -> Value:
    if hasattr(value, "item") and np.ndim(value) == 0 and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return None
    if type(value) in (bool, float, str) or (type(value) is int and abs(value) < 2**63):
        return value
    raise InputError(
        f"The grid's column {name!r} holds {value!r}. Use ints, floats, bools, strings or None; "
        "for anything else put a label in the grid and look it up inside replicate."
    )


def grid_labels(cells: Sequence[Cell]) -> dict[str, dict[str, Any]]:
    """Each cell's values as Arrow scalars, of one type a column; mixed kinds become text."""
    import pyarrow as pa

    labels: dict[str, dict[str, Any]] = {cell.id: {} for cell in cells}
    for name in cells[0].values:
        values = [cell.values[name] for cell in cells]
        kinds = {type(value) for value in values if value is not None}
        if len(kinds) > 1 and kinds != {int, float}:
            values = [None if value is None else str(value) for value in values]
        for cell, scalar in zip(cells, pa.array(values), strict=True):
            labels[cell.id][name] = scalar
    return labels
