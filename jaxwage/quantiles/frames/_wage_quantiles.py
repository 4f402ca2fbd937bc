"""`wage_quantiles`: a time series of wage quantiles from microdata."""

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxwage.errors import InputError, check_limit, raise_faults
from jaxwage.frames.calls import takes_tables, warn
from jaxwage.frames.columns import Names, Selection, listed, require, select
from jaxwage.frames.options import read_amount
from jaxwage.frames.traps import find_top_mass
from jaxwage.numerics.padding import group_size, pad_to, size_class
from jaxwage.numerics.quantile import from_sorted
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import launch
from jaxwage.quantiles._sample_quantiles import earnings_quantiles
from jaxwage.quantiles.frames._arguments import read_quantiles
from jaxwage.quantiles.frames._engine import ROW_CLASSES
from jaxwage.quantiles.frames._heaps import lower_edge
from jaxwage.quantiles.frames._prices import price_factors
from jaxwage.quantiles.frames._words import first_and_likewise, name_periods, percentiles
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
        wage: The column of nominal wages or earnings. Zeros count as the lowest.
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
        A period that has no wage left holds NaN, and a warning names it.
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
    factors = price_factors(selection, codes, periods, deflator, base)
    wages, mass = selection.numbers["wage"], selection.numbers.get("weights")
    present = np.ones(len(wages), bool) if mass is None else mass != 0
    real = wages * factors[codes]
    kept = present & (real >= low * (1 - 1e-12)) & (real <= high * (1 + 1e-12))
    raise_faults(wage_faults(selection, kept) + selection.weight_faults())
    sizes = np.bincount(codes[kept], minlength=len(periods))
    if not sizes.any():
        raise InputError(
            f"{periods[0]} has no wage of positive weight within trim={trim}. Widen trim."
        )
    rows = np.flatnonzero(kept)[np.argsort(codes[kept], kind="stable")]
    groups = np.split(rows, np.cumsum(sizes)[:-1])
    found = np.stack([_one_period(wages, mass, own, sizes.max(), width, points) for own in groups])
    _warn_of_thin_periods(periods, sizes, points)
    _warn_of_top_codes(selection, periods, groups, found, points, width)
    name = time if len(listed(time)) == 1 and isinstance(time, str) else "period"
    table = pd.DataFrame(
        found * factors[:, None],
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


def _warn_of_thin_periods(periods: pd.Index, sizes: np.ndarray, points: np.ndarray) -> None:
    """Name the periods without wages, and those that, unlike others, have none in a tail."""
    if not sizes.all():
        warn(
            f"No wage of positive weight is left in {name_periods(periods[sizes == 0])}, where the "
            "quantiles are NaN. Check weights and trim."
        )
    thin = sizes * np.minimum(points, 1 - points).min() < 1 - 1e-9
    if not thin.all() and (thin := thin & (sizes > 0)).any():
        warn(
            f"There are so few wages in {name_periods(periods[thin])} that the outer quantiles "
            "are just the lowest or the highest. Use longer periods, or drop these."
        )


def _warn_of_top_codes(
    selection: Selection,
    periods: pd.Index,
    groups: Sequence[np.ndarray],
    found: np.ndarray,
    points: np.ndarray,
    width: float | None,
) -> None:
    """Name a code for missing wages, or else the quantiles on a top code, which may change."""
    wages, weights = selection.numbers["wage"], selection.numbers.get("weights")
    tops = [find_top_mass(wages[own], None if weights is None else weights[own]) for own in groups]
    missing = np.array([bool(top and top.stands_for_missing) for top in tops])
    edges = [
        np.inf if top is None else lower_edge(top.value, width) if width else top.value
        for top in tops
    ]
    coded = (found >= np.array(edges)[:, None]) & ~missing[:, None]
    for chosen in (missing, np.asarray(coded.any(axis=1))):
        if chosen.any() and (top := tops[int(chosen.argmax())]):
            where = f"{selection.names['wage']} in {first_and_likewise(periods[chosen])}"
            which = percentiles(points[coded.any(axis=0)]) if coded.any() else ""
            top.warn(where, f"The table shows the code, and not the wages, at {which}.")


def _one_period(
    wages: np.ndarray,
    weights: np.ndarray | None,
    rows: np.ndarray,
    longest: int,
    width: float | None,
    points: np.ndarray,
) -> np.ndarray:
    if not len(rows):
        return np.full(len(points), np.nan)
    rows = rows[np.argsort(wages[rows])]
    size = group_size(len(rows), size_class(longest, ROW_CLASSES), least=1024)
    mass = None if weights is None else pad_to(weights[rows], size)
    step = None if width is None else np.float64(width)
    return np.asarray(
        launch(_quantiles, pad_to(wages[rows], size, fill=np.inf), mass, step, points)
    )


def _quantiles(wages: Array, weights: Array | None, width: Array | None, points: Array) -> Array:
    return earnings_quantiles(from_sorted(wages, weights, width), points)
