"""The seasonal period that the dates imply, and whether a series shows a pattern of it."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from jaxwage.frames.calls import warn
from jaxwage.frames.quantile_labels import shown
from jaxwage.statespace._partial_sums import fixed_terms
from jaxwage.statespace.frames._series import spacing

# Dates in a year; for days, in a week.
_PERIODS = {"Q": 4, "M": 12, "W": 365.25 / 7, "D": 7}
_MOST_WAVES = 12
_FALSE_ALARMS = 0.001


def calendar_period(dates: pd.Index) -> float | None:
    """4 for quarters, 2 for half years, 52.18 for weeks; None unless the dates span it twice."""
    period = round(_PERIODS.get(str(getattr(dates, "freqstr", " "))[0], 0) / spacing(dates), 2)
    return period if 2 <= period <= len(dates) / 2 else None


def seasonal_notes(table: pd.DataFrame) -> list[str]:
    """For a model without a seasonal: a warning if a series shows one, or else the advice."""
    period = calendar_period(table.index)
    if (notes := seasonal_warning(table)) or period is None:
        return notes
    return [f"No seasonal is allowed for. For unadjusted data, pass seasonal={period:g}."]


def seasonal_warning(table: pd.DataFrame) -> list[str]:
    """Warn if some series has a seasonal pattern."""
    dates, period = table.index, calendar_period(table.index)
    # Row numbers, or Stata's raw dates, may count quarters or months.
    counted = not isinstance(dates, pd.PeriodIndex) and not 1700 <= dates.to_numpy()[0] < 2200
    tried = [period] if period else [4, 12] * counted
    for each in tried:
        p_values = {name: _pattern_p_value(y.to_numpy(), each) for name, y in table.items()}
        name = min(p_values, key=p_values.__getitem__)
        if p_values[name] * len(p_values) * len(tried) < _FALSE_ALARMS:
            message = (
                f"{shown(name)!r} has a seasonal pattern that is not allowed for, which makes the "
                f"p-values wrong. Pass seasonal={each:g}{'' if period else ', or the true period'}."
            )
            return [warn(message)]
    return []


def _pattern_p_value(y: np.ndarray, period: float) -> float:
    """The F test of seasonal waves, beside a linear trend and the last two values."""
    y = (y - np.nanmean(y)) / np.nanstd(y)
    terms = fixed_terms(len(y), True, period)[2:, : 2 + _MOST_WAVES]
    rows = np.column_stack([y[2:], y[1:-1], y[:-2], terms])
    rows = rows[np.isfinite(rows).all(axis=1)]
    waves, left = terms.shape[1] - 2, len(rows) - rows.shape[1] + 1
    if left < 2:
        return 1.0
    without, within = (
        np.sum((rows[:, 0] - x @ np.linalg.lstsq(x, rows[:, 0], rcond=None)[0]) ** 2)
        for x in (rows[:, 1:-waves], rows[:, 1:])
    )
    return float(fdtrc(waves, left, max(without - within, 0) / waves / (within / left + 1e-20)))
