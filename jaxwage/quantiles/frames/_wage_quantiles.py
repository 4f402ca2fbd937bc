"""`wage_quantiles`: a time series of wage quantiles from microdata."""

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxwage.errors import InputError, check_limit, raise_faults
from jaxwage.frames.calls import takes_tables
from jaxwage.frames.columns import Names, Selection, listed, require, select
from jaxwage.frames.dates import index_levels, match_date, read_dates
from jaxwage.frames.numbers import read_numbers
from jaxwage.frames.options import read_amount
from jaxwage.numerics.padding import group_size, pad_to
from jaxwage.numerics.quantile import from_sorted
from jaxwage.programs.host import in_float64
from jaxwage.quantiles.frames._arguments import read_quantiles
from jaxwage.quantiles.frames._workers import wage_faults

MOST_PERIODS = 100_000


@takes_tables
@in_float64
def wage_quantiles(
    data: pd.DataFrame,
    wage: Hashable,
    *,
    time: Names,
    quantiles: float | Sequence[float] | np.ndarray | None = None,
    weights: Hashable | None = None,
    bin_width: float | None = None,
    deflator: Hashable | pd.Series | Mapping[Any, float] | None = None,
    base: Any = None,
    trim: tuple[float | None, float | None] | None = None,
) -> pd.DataFrame:
    """Weighted quantiles of wages by period, as in section 2 of Harvey and Bernstein (2000).

    Wages heap at round nominal values, so quantiles are interpolated first and deflated after.

    Args:
        data: One row a worker and period.
        wage: The column of nominal wages.
        time: The column of periods, or two columns such as `["year", "quarter"]`.
        quantiles: Probabilities; by default the deciles.
        weights: The column of sampling weights.
        bin_width: Interpolate within wage bins of this width, centred on its multiples.
        deflator: A price index: a column, or a Series indexed by date. Values that vary within
            a period, as monthly prices do within a quarter, are averaged over it.
        base: The period in whose prices the result is; by default the last of the data.
        trim: The lowest and highest wage to keep, in the prices of `base` if there is a
            deflator. Either may be None.

    Returns:
        A row for each period of the data and a column for each probability. `attrs["dropped"]`
        counts the rows with a missing value, and `attrs["trimmed"]` those outside `trim`.
    """
    points = read_quantiles(quantiles)
    width = None if bin_width is None else read_amount("bin_width", bin_width)
    low, high = _read_trim(trim)
    require(wage=wage, time=time)
    column = None if isinstance(deflator, pd.Series | Mapping) else deflator
    numbers = {"wage": wage, "weights": weights, "deflator": column}
    selection = select(data, numbers=numbers, time=time, optional=["deflator"])
    codes, periods = pd.factorize(selection.dates, sort=True)
    check_limit("periods", len(periods), MOST_PERIODS, "Use longer periods.")
    factors = _price_factors(selection, codes, periods, deflator, base)
    wages, mass = selection.numbers["wage"], selection.numbers.get("weights")
    present = np.ones(len(wages), bool) if mass is None else mass != 0
    real = wages * factors[codes]
    kept = present & (real >= low * (1 - 1e-12)) & (real <= high * (1 + 1e-12))
    raise_faults(wage_faults(selection, kept) + selection.weight_faults())
    sizes = np.bincount(codes[kept], minlength=len(periods))
    if not sizes.all():
        raise InputError(
            f"{periods[int(sizes.argmin())]} has no wage of positive weight within trim={trim}. "
            "Widen trim, or drop that period."
        )
    rows = np.flatnonzero(kept)[np.argsort(codes[kept], kind="stable")]
    groups = np.split(rows, np.cumsum(sizes)[:-1])
    found = [_one_period(wages, mass, group, sizes.max(), width, points) for group in groups]
    name = time if len(listed(time)) == 1 and isinstance(time, str) else "period"
    table = pd.DataFrame(
        np.stack(found) * factors[:, None],
        index=periods.rename(name),
        columns=pd.Index(points, name="quantile"),
    )
    table.attrs = {"dropped": selection.dropped, "trimmed": int((present & ~kept).sum())}
    return table


def _read_trim(trim: Any) -> tuple[float, float]:
    if trim is None:
        return -math.inf, math.inf
    if isinstance(trim, list | tuple) and len(trim) == 2:
        low = -math.inf if trim[0] is None else trim[0]
        high = math.inf if trim[1] is None else trim[1]
        if isinstance(low, Real) and isinstance(high, Real) and float(low) < float(high):
            return float(low), float(high)
    raise InputError(f"trim={trim!r} must be a lowest and a highest wage, as in trim=(0.5, 100).")


def _price_factors(
    selection: Selection, codes: np.ndarray, periods: pd.Index, deflator: Any, base: Any
) -> np.ndarray:
    """What turns each period's wages into those of the base period."""
    if deflator is None:
        if base is not None:
            raise InputError(f"base={base!r} needs a price index. Give deflator too.")
        return np.ones(len(periods))
    if "deflator" in selection.numbers:
        values, dates = selection.numbers["deflator"], periods[codes]
    else:
        values, dates = _price_series(pd.Series(deflator), periods)
    if (values <= 0).any():
        raise InputError(
            f"deflator is zero or less in {dates[values <= 0][0]}. Give a price index."
        )
    prices = pd.Series(values, index=dates).groupby(level=0).mean().dropna()
    if (absent := ~periods.isin(prices.index)).any():
        raise InputError(f"deflator has no value for {periods[absent][0]}. Supply every period.")
    start = periods[-1] if base is None else match_date(base, prices.index, "base")
    return float(prices.loc[start]) / prices.reindex(periods).to_numpy()


def _price_series(prices: pd.Series, periods: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """A price index, with each date replaced by the period of the data that holds it."""
    levels = index_levels(prices.index)
    dates, values = read_dates(levels, "deflator's index"), read_numbers(prices, "deflator")
    known = np.asarray(dates.notna())
    values, dates = values[known], dates[known]
    if not isinstance(dates, pd.PeriodIndex):
        dates = dates.astype(np.int64)
        yearly = isinstance(periods, pd.PeriodIndex) and periods.freqstr[0] == "Y"
        return values, pd.PeriodIndex(dates.astype(str), freq="Y") if yearly else dates
    if isinstance(periods, pd.PeriodIndex):
        return values, dates.asfreq(periods.freqstr)
    return values, pd.Index(dates.year).astype(np.int64)


def _one_period(
    wages: np.ndarray,
    weights: np.ndarray | None,
    rows: np.ndarray,
    longest: int,
    width: float | None,
    points: np.ndarray,
) -> np.ndarray:
    rows = rows[np.argsort(wages[rows])]
    size = group_size(len(rows), longest, least=1024)
    mass = None if weights is None else pad_to(weights[rows], size)
    return np.asarray(_quantiles(pad_to(wages[rows], size, fill=np.inf), mass, width, points))


@jax.jit
def _quantiles(wages: Array, weights: Array | None, width: Array | None, points: Array) -> Array:
    return from_sorted(wages, weights, width).quantile(points)
