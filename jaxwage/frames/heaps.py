"""The round amounts at which people report their wages, in any currency."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxwage.frames.traps import effective_count

_STEPS = (1, 2.5, 5)
_LEAST_SHARE = 0.02
# A heap is a habit of rounding. A minimum wage, or one common rate of pay, makes a single spike.
_LEAST_VALUES = 3


class Heap(NamedTuple):
    """A `share` of the workers round their wage to a multiple of `unit`."""

    unit: float
    share: float


def on_multiple(wages: np.ndarray, unit: float) -> np.ndarray:
    """Which wages are a multiple of `unit`, but for the rounding of float32."""
    return np.abs(wages - unit * np.round(wages / unit)) <= 2e-7 * np.abs(wages)


def round_units(first: int, stop: int) -> list[float]:
    """The units that people round to, from 10 ** first up to but not including 10 ** stop."""
    return [float(f"{step}e{power}") for power in range(first, stop) for step in _STEPS]


def find_heaps(wages: np.ndarray, weights: np.ndarray | None = None) -> list[Heap]:
    """The units from a 1000th to half of the median at which nominal wages heap, finest first.

    Let S(u) be the share of wages on multiples of u. If a share r rounds to u or to a multiple of
    it, and the other multiples of a finer unit d fall on those of u by chance, then

        S(u) = r + (S(d) - r) d / u.

    Take the d that leaves the least r, and subtract the shares of the coarser heaps. A unit counts
    if at least 2% remain, and four standard errors, even with its own two commonest multiples cut
    down to the third.
    """
    codes, values = pd.factorize(wages)
    order, mass = np.argsort(values), np.bincount(codes, weights)
    order = order[(values[order] > 0) & (mass[order] > 0)]
    if len(order) < 2 * _LEAST_VALUES:
        return []
    values, mass = values[order], mass[order] / mass[order].sum()
    size = len(wages) if weights is None else effective_count(weights)
    median = values[np.searchsorted(np.cumsum(mass), 0.5)]
    first = int(np.floor(np.log10(median))) - 5
    units = round_units(first, first + 6)
    # Most distinct values are multiples of no unit, and need not be looked at again.
    round_ones = on_multiple(values, units[0] / 2)
    values, mass = values[round_ones], mass[round_ones]
    multiples = {unit: on_multiple(values, unit) for unit in units}
    shares = {unit: mass[rows].sum() for unit, rows in multiples.items()}
    heaps: list[Heap] = []
    taken = np.zeros(len(values), bool)
    for unit in units[::-1]:
        if not median / 1000 <= unit <= median / 2:
            continue
        finer = [d for d in units if d < unit and on_multiple(np.array(unit), d)]
        share = min((shares[unit] - shares[d] * d / unit) / (1 - d / unit) for d in finer)
        share -= sum(heap.share for heap in heaps if on_multiple(np.array(heap.unit), unit))
        error = max(np.sqrt(shares[d] / size * d / (unit - d)) for d in finer[-2:])
        own = multiples[unit] & ~taken
        commonest = np.sort(np.append(mass[own], [0] * _LEAST_VALUES))[-_LEAST_VALUES:]
        spike = (commonest - commonest[0]).sum()
        if share - spike >= max(_LEAST_SHARE, 4 * error):
            heaps.append(Heap(unit, float(share)))
            taken |= own
    return heaps[::-1]
