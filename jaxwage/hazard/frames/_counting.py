"""The events and risk sets of a sample, a bounded number of rows at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwage.errors import InputError
from jaxwage.hazard import Counts, Grid, count_events
from jaxwage.hazard._grid import TracedGrid
from jaxwage.hazard._padded import BINS, GROUP_CLASSES
from jaxwage.hazard.frames._sample import HazardSample
from jaxwage.numerics.padding import chunk_size, pad_to, padded_size, size_class
from jaxwage.programs.running import launch

_MOST_ROWS = 2**21
ROW_CLASSES = (2**14, 2**18)


class Table(NamedTuple):
    """Counts, and whether they have the shape of a `PaddedDesign`."""

    counts: Counts
    padded: bool


def group_slots(sample: HazardSample) -> int:
    """The number of groups in a design that is not a `PaddedDesign`; the last may be empty."""
    return padded_size(len(sample.groups), least=64)


def count_sample(sample: HazardSample, grid: Grid, *, padded: bool) -> Table:
    """The counts. If `padded`, a small table has the shape of a `PaddedDesign`."""
    bins, size = grid, group_slots(sample)
    padded = padded and grid.size <= BINS and size <= GROUP_CLASSES[-1]
    if padded:
        bins, size = TracedGrid(grid, BINS, 1), size_class(size, GROUP_CLASSES)
    rows, numbers = len(sample.row_weights), sample.numbers
    chunk = size_class(chunk_size(rows, _MOST_ROWS), ROW_CLASSES)
    columns = {name: numbers[name] for name in ("deflator", "top_code") if name in numbers}
    if "weights" in numbers and sample.cluster is None:
        # Only errors without clusters need the weights apart, to square them.
        columns |= {name: numbers[name] for name in ("weights", "counts") if name in numbers}
    else:
        columns["counts"] = sample.row_weights
    columns |= {"wages": numbers["wage"], "group": sample.group}

    def count_from(start: int) -> Counts:
        part: Any = {name: pad_to(v[start : start + chunk], chunk) for name, v in columns.items()}
        return launch(count_events, bins, groups=size, **part)

    total = count_from(0) if rows <= chunk else _add_up(map(count_from, range(0, rows, chunk)))
    if not np.asarray(total.events).any():
        real = np.median(numbers["wage"] / numbers.get("deflator", 1.0))
        raise InputError(
            f"No wage lies within the bins, which end at {grid.edges[-1]:.2f}; the median real "
            f"wage is {real:g}. Check that wages, minimums, bins and any top code share a unit."
        )
    return Table(total, padded)


def _add_to(total: np.ndarray, more: Any) -> None:
    (np.logical_and if total.dtype == bool else np.add)(total, np.asarray(more), out=total)


def _add_up(parts: Iterator[Counts]) -> Counts:
    """Add in place on the host, so that no more than two tables are held at once."""
    total = jax.tree.map(np.array, next(parts))
    for part in parts:
        jax.tree.map(_add_to, total, part)
        del part
    return jax.device_put(total)
