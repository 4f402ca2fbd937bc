"""The events and risk sets of a sample, a bounded number of rows at a time."""

from typing import Any

import jax.numpy as jnp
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


def count_sample(sample: HazardSample, grid: Grid, *, padded: bool) -> Counts:
    """The counts. If `padded`, a small table has the shape of a `PaddedDesign`."""
    bins, size = grid, padded_size(len(sample.groups), least=64)
    if padded and grid.size <= BINS and size <= GROUP_CLASSES[-1]:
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
    total = None
    for start in range(0, rows, chunk):
        part: Any = {name: pad_to(v[start : start + chunk], chunk) for name, v in columns.items()}
        counts = launch(count_events, bins, groups=size, **part)
        total = counts if total is None else launch(_add, total, counts)
    assert total is not None
    if not np.asarray(total.events).any():
        real = np.median(numbers["wage"] / numbers.get("deflator", 1.0))
        raise InputError(
            f"No wage lies within the bins, which end at {grid.edges[-1]:.2f}; the median real "
            f"wage is {real:g}. Check that wages, minimums, bins and any top code share a unit."
        )
    return total


def _add(total: Counts, more: Counts) -> Counts:
    squared = total.at_risk_squared
    return Counts(
        total.events + more.events,
        total.at_risk + more.at_risk,
        None if squared is None else squared + jnp.asarray(more.at_risk_squared),
        jnp.logical_and(total.valid, more.valid),
    )
