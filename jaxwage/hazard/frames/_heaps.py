"""Controls for the round amounts at which wages heap."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, is_real
from jaxwage.frames.calls import warn
from jaxwage.frames.heaps import find_heaps, on_multiple
from jaxwage.frames.options import as_list, read_amount, read_choices
from jaxwage.hazard import Grid
from jaxwage.hazard._design import HEAPING
from jaxwage.hazard.frames._sample import HazardSample

_MOST_AMOUNTS = 200
_RISK = "A round minimum then gets the credit for its heap, and placebo laws show a spike."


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
    if np.ptp(prices) == 0:
        return absorbed if heaping.units else RoundAmounts()
    # Workers at their own minimum say nothing of a habit of rounding.
    wages = sample.numbers["wage"]
    rows = np.abs(wages - sample.numbers["minimum_wage"]) > 2e-7 * wages
    wages, weights = wages[rows], sample.row_weights[rows]
    units = heaping.units or _found_units(wages, weights, np.median(np.diff(grid.edges)) * prices)
    if not units:
        return RoundAmounts()
    amounts = _moving_amounts(wages, weights, units, grid, prices)
    if not amounts:
        return absorbed if heaping.units else RoundAmounts()
    multiples = f"multiples of {' or '.join(f'{unit:,.10g}' for unit in units)}"
    if heaping.automatic or heaping.units:
        note = f"Each of {len(amounts)} nominal {multiples} has a control for its heap."
        return RoundAmounts(amounts, (note,))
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


def _found_units(wages: np.ndarray, weights: np.ndarray, widths: np.ndarray) -> tuple[float, ...]:
    """The units of the heaps, but for those so fine that every bin holds its share of them."""
    found, width = [heap.unit for heap in find_heaps(wages, weights)], np.median(widths)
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
