"""Controls for the round amounts at which wages heap."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, is_real
from jaxwage.frames.calls import warn
from jaxwage.frames.heaps import find_heaps, on_multiple, round_units
from jaxwage.frames.options import as_list, read_amount, read_choices
from jaxwage.hazard import Grid
from jaxwage.hazard._design import HEAPING
from jaxwage.hazard.frames._sample import Groups, HazardSample

_MOST_AMOUNTS = 200
_RISK = "A round minimum then gets the credit for its heap, and placebo laws show a spike."
_DEFLATED = (
    "Wages heap at amounts that are not round, as after deflating, and no term controls for that."
)
_NOMINAL = "Give nominal wages and minimums, with the prices as deflator=."
# So many equal wages are no accident, and so large a share of workers in them makes heaps matter.
_LEAST_TIES, _LEAST_TIED_SHARE = 5, 0.1
_NEIGHBOURS = 10
_MOST_ROUND_MINIMUMS = 2 / 3


class Heaping(NamedTuple):
    """The argument `heaping`: the paper's dummies, and the units whose multiples get a control."""

    dummies: tuple[str, ...]
    units: tuple[float, ...]
    automatic: bool


class RoundAmounts(NamedTuple):
    """The nominal amounts that get a control, largest heap first, and what to say of them."""

    amounts: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()


def read_heaping(given: Any) -> Heaping:
    """`None` finds the heaps in the data."""
    entries = [] if given is None else as_list(given)
    units = tuple(read_amount("heaping", entry) for entry in entries if is_real(entry))
    names = read_choices("heaping", [e for e in entries if not is_real(e)], (*HEAPING, "none"))
    if "none" in names and len(names) + len(units) > 1:
        raise InputError(f"heaping={given!r} mixes 'none' with controls. Give one or the other.")
    return Heaping(tuple(name for name in names if name != "none"), units, given is None)


def choose_round_amounts(heaping: Heaping, sample: HazardSample, grid: Grid) -> RoundAmounts:
    """The heaps that prices move from bin to bin. The bins absorb the others."""
    prices = sample.groups.deflator
    absorbed = RoundAmounts(notes=("The bins absorb the heaps, which no deflator moves.",))
    # Workers at their own minimum say nothing of a habit of rounding.
    wages = sample.numbers["wage"]
    rows = np.abs(wages - sample.numbers["minimum_wage"]) > 2e-7 * wages
    wages, weights = wages[rows], sample.row_weights[rows]
    if np.ptp(prices) == 0:
        if _deflated_by_hand(wages, weights, sample.group[rows], grid):
            return RoundAmounts(notes=(warn(f"{_DEFLATED} {_RISK} {_NOMINAL}"),))
        return absorbed if heaping.units else RoundAmounts()
    found = cache(lambda: [heap.unit for heap in find_heaps(wages, weights)])
    width = float(np.median(np.diff(grid.edges)) * np.median(prices))
    units = heaping.units or _coarse_units(found(), width)
    if not units:
        return RoundAmounts()
    amounts = _moving_amounts(wages, weights, units, grid, prices)
    if not amounts:
        return absorbed if heaping.units else RoundAmounts()
    multiples = f"multiples of {' or '.join(f'{unit:,.10g}' for unit in units)}"
    if heaping.automatic or heaping.units:
        note = f"Each of {len(amounts)} nominal {multiples} has a control for its heap."
        return RoundAmounts(amounts, (note, *_round_minimum_notes(sample.groups, found, width)))
    share = weights[np.any([on_multiple(wages, u) for u in units], axis=0)].sum() / weights.sum()
    message = (
        f"{100 * share:.0f}% of wages are {multiples}, in heaps of unequal height that the "
        f"deflator moves across the bins, and heaping= does not control for each. {_RISK} Leave "
        f"heaping out, or add {units[0]:.10g} to it."
    )
    return RoundAmounts(notes=(warn(message),))


def dropped_note() -> str:
    """Warn that the fit had to do without the controls."""
    return warn(
        "Wages heap at round amounts that the deflator moves across the bins, but the bands could "
        f"not be fitted beside a control for each, so there is none. {_RISK} Compare a fit without "
        "the deflator, or add regions or dates with other minimums."
    )


def _deflated_by_hand(
    wages: np.ndarray, weights: np.ndarray, group: np.ndarray, grid: Grid
) -> bool:
    """Whether many wages are tied at amounts that are not round, and that differ between groups.

    Amounts that all groups share, as after a change of currency, stay in their bins.
    """
    codes, values = pd.factorize(wages)
    ties, mass = np.bincount(codes), np.bincount(codes, weights)
    unit = 10 ** np.floor(np.log10(float(np.median(grid.edges)) / 5)) / 20
    inside = values <= grid.edges[-1]
    heaped, least = inside & (ties >= _LEAST_TIES), _LEAST_TIED_SHARE * mass[inside].sum()
    unround = heaped & ~on_multiple(values, unit)
    if not unround.any() or mass[unround].sum() < least:
        return False
    # Rounding to the cent ties wages too, so a heap must stand out among its neighbours.
    order = np.argsort(values)
    ranks = np.flatnonzero(heaped[order])
    around = ranks[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)[None]
    usual = np.median(ties[order.take(around, mode="clip")], axis=1)
    heaped[order[ranks]] = ties[order[ranks]] >= _LEAST_TIES * usual
    unround &= heaped
    if mass[unround].sum() < max(least, mass[heaped].sum() / 2):
        return False
    holders = np.unique(group[codes == np.argmax(mass * unround)])
    return np.isin(group, holders).mean() < 0.6


def _round_minimum_notes(
    groups: Groups, found: Callable[[], list[float]], width: float
) -> list[str]:
    """The hazard has a pattern between large heaps too, which the bands of such minimums follow."""
    covered = groups.minimum_wage > 0

    def holds_minimums(unit: float) -> bool:
        is_round = on_multiple(groups.minimum_wage[covered], unit)
        return bool(np.average(is_round, weights=groups.sizes[covered]) >= _MOST_ROUND_MINIMUMS)

    # Any larger unit is a multiple of one of these. Asking the minimums first spares the search.
    power = int(np.floor(np.log10(4 * width)))
    if not any(holds_minimums(unit) for unit in round_units(power, power + 2) if unit >= 4 * width):
        return []
    units = [unit for unit in found() if unit >= 4 * width]
    if not units or not holds_minimums(units[0]):
        return []
    message = (
        f"Most minimums are multiples of {units[0]:,.10g}, where wages heap. The controls take out "
        "the heaps but not the pattern between them, which can pass for a spillover just above the "
        "minimum. Compare a fit without the deflator."
    )
    return [warn(message)]


def _coarse_units(found: list[float], width: float) -> tuple[float, ...]:
    """The units of the heaps, but for those so fine that every bin holds its share of them."""
    units = [u for u in found if u > width] or [u for u in found if u > width / 2]
    return tuple(u for u in units if not any(d < u and on_multiple(np.array(u), d) for d in units))


def _moving_amounts(
    wages: np.ndarray, weights: np.ndarray, units: tuple[float, ...], grid: Grid, prices: np.ndarray
) -> tuple[float, ...]:
    codes, values = pd.factorize(wages)
    exact = np.full(len(values), np.nan)
    for unit in units:
        exact = np.where(
            on_multiple(values, unit), np.round(unit * np.round(values / unit), 6), exact
        )
    mass = pd.Series(np.bincount(codes, weights)).groupby(exact).sum()
    amounts, shares = mass.index.to_numpy(dtype=float), mass.to_numpy() / weights.sum()
    cents = np.round(100 * (amounts[:, None] / np.array([[prices.min(), prices.max()]])))
    moving = np.ptp(np.searchsorted(grid._cents, cents), axis=1) > 0
    # Rounding keeps ties in one order, whatever the order of the rows and the scale of the weights.
    order = np.argsort(-shares[moving].round(12), kind="stable")
    return tuple(amounts[moving][order][:_MOST_AMOUNTS].tolist())
