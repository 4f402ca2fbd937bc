"""The price index that deflates the quantiles of each period."""

from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.frames.calls import warn
from jaxwage.frames.columns import Selection
from jaxwage.frames.dates import index_levels, match_date, read_dates
from jaxwage.frames.numbers import read_numbers
from jaxwage.frames.traps import partial_price_notes
from jaxwage.quantiles.frames._words import name_periods

_MOST_UNPRICED = 0.1


def price_factors(
    selection: Selection, codes: np.ndarray, periods: pd.Index, deflator: Any, base: Any
) -> np.ndarray:
    """What turns each period's wages into those of the base period."""
    if deflator is None:
        if base is not None:
            raise InputError(f"base={base!r} needs a price index. Give deflator too.")
        return np.ones(len(periods))
    if "deflator" in selection.numbers:
        values, dates, priced = selection.numbers["deflator"], periods[codes], None
    else:
        values, priced = _price_series(pd.Series(deflator))
        dates = _holding_periods(priced, periods)
    if (values <= 0).any():
        raise InputError(
            f"deflator is zero or less in {dates[values <= 0][0]}. Give a price index."
        )
    prices = pd.Series(values, index=dates).groupby(level=0).mean().dropna()
    if (absent := ~periods.isin(prices.index)).any():
        raise InputError(f"deflator has no value for {periods[absent][0]}. Supply every period.")
    start = periods[-1] if base is None else match_date(base, prices.index, "base")
    if priced is None:
        _warn_of_unpriced_rows(values, codes, periods)
    else:
        used = prices.index[prices.index.isin(periods) | (prices.index == start)]
        partial_price_notes(priced[~np.isnan(values)], used)
    return float(prices.loc[start]) / prices.reindex(periods).to_numpy()


def _price_series(prices: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """The values of a price index that have a date, and those dates."""
    levels = index_levels(prices.index)
    dates, values = read_dates(levels, "deflator's index"), read_numbers(prices, "deflator")
    known = np.asarray(dates.notna())
    return values[known], dates[known]


def _holding_periods(dates: pd.Index, periods: pd.Index) -> pd.Index:
    """Each date replaced by the period of the data that holds it."""
    if not isinstance(dates, pd.PeriodIndex):
        dates = dates.astype(np.int64)
        yearly = isinstance(periods, pd.PeriodIndex) and periods.freqstr[0] == "Y"
        return pd.PeriodIndex(dates.astype(str), freq="Y") if yearly else dates
    if isinstance(periods, pd.PeriodIndex):
        return dates.asfreq(periods.freqstr)
    return pd.Index(dates.year).astype(np.int64)


def _warn_of_unpriced_rows(values: np.ndarray, codes: np.ndarray, periods: pd.Index) -> None:
    """A column of prices that vary within periods must have one for nearly every row."""
    unpriced = np.bincount(codes, np.isnan(values)) / np.bincount(codes)
    partial = unpriced > _MOST_UNPRICED
    if partial.any() and (pd.Series(values).groupby(codes).nunique() > 1).any():
        warn(
            f"deflator has prices for only a part of {name_periods(periods[partial])}: up to "
            f"{100 * unpriced.max():.0f}% of the rows have none. The mean of the others stands for "
            "the whole period, although prices vary within periods. Supply the other prices."
        )
