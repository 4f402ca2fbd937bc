"""Bins, bands and segments that suit the data at hand."""

import numpy as np

from jaxwage.errors import InputError
from jaxwage.hazard._design import BANDS
from jaxwage.hazard._grid import Grid, lowest_minimum
from jaxwage.hazard.frames._sample import Groups, HazardSample

_MOST_BINS = 400
_MOST_SEGMENTS = 5
# A segment needs about this many workers for each of its coefficients.
_WORKERS_A_COEFFICIENT = 100


def real_minimums(groups: Groups) -> np.ndarray:
    """The real minimums, in force or coming, in cents."""
    nominal = np.stack([groups.minimum_wage, groups.coming_minimum])
    return np.round(100 * (nominal / groups.deflator))[nominal > 0]


def bin_width(groups: Groups) -> int:
    """In cents: 10, as in the paper, for minimums from 3 to 30; else that by a power of ten."""
    typical = np.median(np.unique(real_minimums(groups)))
    return 10 ** max(int(np.floor(np.log10(max(typical, 1) / 30) + 1e-12)), 0)


def default_bands(groups: Groups) -> list[float]:
    """The paper's bands, scaled with the bins."""
    return [cut * bin_width(groups) / 10 for cut in BANDS]


def default_bins(sample: HazardSample, cuts: tuple[int, ...]) -> np.ndarray:
    """Equal bins from under the lowest band to the median wage, or past the highest band."""
    width, minimums = bin_width(sample.groups), real_minimums(sample.groups)
    first = max((minimums.min() + min((*cuts, 0))) // width - 6, 1)
    needed = np.ceil((minimums.max() + 1.5 * max((*cuts, 10 * width))) / width)
    if needed - first > 5 * _MOST_BINS:
        raise InputError(
            f"Real minimum wages run from {minimums.min() / 100:g} to {minimums.max() / 100:g}, "
            "too far apart for equal bins. Pass a deflator, or bins of your own."
        )
    real = sample.numbers["wage"] * (100 / width) / sample.numbers.get("deflator", 1.0)
    last = int(max(needed, first + _MOST_BINS))
    own = np.ceil(np.minimum(real - 0.5 / width, last + 1)).astype(np.int64).clip(0)
    below = np.cumsum(np.bincount(own, sample.row_weights))
    median = np.searchsorted(below, below[-1] / 2)
    # Some workers must outlast the last bin, or its hazard is one.
    top = min(max(needed, median), last, len(below) - 2)
    top = max(top, np.ceil(minimums.max() / width))
    return np.arange(first, top + 1) * width / 100


def default_segments(
    sample: HazardSample, grid: Grid, events: np.ndarray, columns: int
) -> list[float]:
    """Up to five segments with equal shares of the workers; the first holds every minimum."""
    workers = sample.workers * events.sum() / sample.groups.sizes.sum()
    count = int(np.clip(workers / (_WORKERS_A_COEFFICIENT * (columns + 1)), 1, _MOST_SEGMENTS))
    shares = np.cumsum(events) / events.sum()
    ends = np.searchsorted(shares, np.arange(1, count) / count - 1e-9)
    highest = np.searchsorted(grid._cents, real_minimums(sample.groups).max())
    if (ends < highest).any():
        spaced = shares[ends] > shares[highest] + 0.5 / count
        ends = np.append(highest, ends[spaced])
    ends = ends[shares[ends] < 1 - 0.5 / count]
    return grid.edges[np.unique(ends)].tolist()


def check_minimums(grid: Grid, nominal: np.ndarray, deflator: np.ndarray, argument: str) -> None:
    """Refuse a minimum whose bin is not known."""
    cents = np.round(100 * (nominal / deflator))
    outside = (nominal > 0) & ((cents < lowest_minimum(grid)) | (cents > grid._cents[-1]))
    if outside.any():
        first = outside.argmax()
        real = "" if deflator[first] == 1 else f" ({cents[first] / 100:.2f} in real terms)"
        raise InputError(
            f"{argument} is {nominal[first]:g}{real}, outside the bins, whose edges run from "
            f"{grid.edges[0]:.2f} to {grid.edges[-1]:.2f}. Fit with bins that hold every minimum, "
            "and check that wages and minimums share a unit."
        )
