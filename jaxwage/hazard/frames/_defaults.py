"""Bins, bands and segments that suit the data at hand."""

from collections.abc import Sequence

import numpy as np

from jaxwage.errors import InputError
from jaxwage.hazard._design import BANDS
from jaxwage.hazard._grid import Grid, lowest_minimum
from jaxwage.hazard.frames._sample import Groups, HazardSample

MOST_CELLS = 60_000_000
_MOST_BINS = 400
# The paper's bins are 10 cents wide, and its minimums about 7 dollars.
_WIDTHS_A_MINIMUM = 70
# The bins, and the first segment, run this many times as far above a minimum as its bands.
_BEYOND = 1.5
_MOST_SEGMENTS = 5
# A segment needs about this many workers for each of its coefficients.
_WORKERS_A_COEFFICIENT = 100


def real_minimums(groups: Groups) -> np.ndarray:
    """The real minimums, in force or coming, in cents."""
    nominal = np.stack([groups.minimum_wage, groups.coming_minimum])
    return np.round(100 * (nominal / groups.deflator))[nominal > 0]


def mean_minimum(groups: Groups) -> float:
    """The geometric mean of the real minimum, over the workers who have one."""
    covered = groups.minimum_wage > 0
    logs = np.log(groups.minimum_wage[covered] / groups.deflator[covered])
    return float(np.exp(np.average(logs, weights=groups.sizes[covered])))


def _typical(groups: Groups) -> float:
    return max(float(np.median(np.unique(real_minimums(groups)))), 1)


def _paper_width(groups: Groups) -> int:
    """In cents: 10, as in the paper, for minimums from 3 to 30; else that by a power of ten."""
    return 10 ** max(int(np.floor(np.log10(_typical(groups) / 30) + 1e-12)), 0)


def bin_width(groups: Groups) -> int:
    """In cents, to two digits: the share of the typical minimum that the paper's bins have."""
    width = max(round(float(f"{_typical(groups) / _WIDTHS_A_MINIMUM:.2g}")), 1)
    bins = max(np.ptp(real_minimums(groups)) / width + 50, _MOST_BINS + 1)
    too_many = bins > 5 * _MOST_BINS or bins * len(groups) > MOST_CELLS
    return max(width, _paper_width(groups)) if too_many else width


def paper_bands(groups: Groups) -> list[float]:
    """The paper's bands, by a power of ten."""
    return [cut * _paper_width(groups) / 10 for cut in BANDS]


def default_bands(
    sample: HazardSample, grid: Grid | None = None, segments: Sequence[float] | None = None
) -> list[float]:
    """The paper's bands in units of `bin_width`, fitted to the user's bins and segments."""
    groups, numbers = sample.groups, sample.numbers
    minimums, width = real_minimums(groups), bin_width(groups)
    ends = [100 * bound for bound in segments or () if 100 * bound > minimums.max()]
    ends += [] if grid is None else [grid._cents[-1]]
    ends.append(100 * np.max(numbers["wage"] / numbers.get("deflator", 1.0)))
    # Bins above the bands are the reference, so the bands must leave some.
    room = (min(ends) - minimums.min()) // (_BEYOND * 10 * BANDS[-1])
    width = min(width, max(room, _paper_width(groups)))
    cuts = np.round(10 * np.array(BANDS)) * width
    if grid is not None:
        own = np.searchsorted(grid._cents, _typical(groups)).clip(0, grid.size - 2)
        step = grid._cents[own + 1] - grid._cents[own]
        whole_bins = np.round(cuts / step) * step
        whole_bins[BANDS.index(0) + 1] = step
        cuts = whole_bins if (np.diff(whole_bins) > 0).all() else cuts
    return (cuts / 100).tolist()


def _width_for(groups: Groups, cuts: tuple[int, ...]) -> int:
    """A width for the user's own cuts: a power of ten, unless that leaves a band without a bin."""
    round_width, width = _paper_width(groups), bin_width(groups)
    narrowest = int(np.diff(np.unique((*cuts, 0))).min(initial=round_width))
    if narrowest >= round_width:
        return round_width
    finer = max(min(width, narrowest), round_width // 10, 1)
    bins = max(
        (np.ptp(real_minimums(groups)) + 3 * np.ptp((*cuts, 0))) / finer + 25, _MOST_BINS + 1
    )
    return finer if bins <= 5 * _MOST_BINS and bins * len(groups) <= MOST_CELLS else round_width


def default_bins(
    sample: HazardSample, cuts: tuple[int, ...], *, own_cuts: bool = False
) -> np.ndarray:
    """Equal bins from under the lowest band to the median wage, or past the highest band."""
    minimums = real_minimums(sample.groups)
    width = _width_for(sample.groups, cuts) if own_cuts else cuts[BANDS.index(0) + 1]
    first = max((minimums.min() + min((*cuts, 0))) // width - 6, 1)
    needed = np.ceil((minimums.max() + _BEYOND * max((*cuts, 10 * width))) / width)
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
    sample: HazardSample, grid: Grid, events: np.ndarray, columns: int, reach: int = 0
) -> list[float]:
    """Up to five segments with equal shares of the workers; the first holds every minimum.

    It also runs past the bands of the lowest minimum, which `reach` so many cents above it. Else
    the dummy of a year with one national minimum would be, in that segment, the sum of its bands.
    """
    workers = sample.workers * events.sum() / sample.groups.sizes.sum()
    count = int(np.clip(workers / (_WORKERS_A_COEFFICIENT * (columns + 1)), 1, _MOST_SEGMENTS))
    shares = np.cumsum(events) / events.sum()
    ends = np.searchsorted(shares, np.arange(1, count) / count - 1e-9)
    minimums = real_minimums(sample.groups)
    least = max(minimums.max(), minimums.min() + _BEYOND * reach)
    highest = min(np.searchsorted(grid._cents, least), grid.size - 1)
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
