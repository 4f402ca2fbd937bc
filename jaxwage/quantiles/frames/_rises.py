"""The rises to estimate: their periods, their signs and their new minimum wages."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxwage.errors import InputError, check_limit
from jaxwage.frames.calls import warn
from jaxwage.frames.dates import list_dates
from jaxwage.frames.options import read_amount, several
from jaxwage.quantiles.frames._workers import SelectedWorkers

MOST_RISES = 1_000
# Wages that were once stored in float32 are off by less than this factor.
FLOAT32_ROUNDING = 1 + 1e-7


@dataclass(frozen=True)
class Rise:
    """A tested pair of periods. `signs` starts with `before` and `after`, then any baseline.

    `fault` says why it cannot be estimated, which must not refuse the other rises.
    """

    before: Any
    after: Any
    signs: dict[Any, float]
    minimum_wage: float | None
    notes: list[str]
    fault: InputError | None = None


def minimum_column(minimum_wage: Any) -> Hashable | None:
    """The column that `minimum_wage` names, if it names one."""
    return minimum_wage if isinstance(minimum_wage, str) else None


def read_baseline(workers: SelectedWorkers, baseline: Any) -> list[Any]:
    """The two periods of the baseline, or none."""
    if baseline is None:
        return []
    pair = [workers.period("baseline", value) for value in several("baseline", baseline)]
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(
            f"baseline={baseline!r} must be two different periods with no rise between them, as "
            "in baseline=(1997, 1998)."
        )
    return pair


def read_rises(
    workers: SelectedWorkers, before: Any, after: Any, baseline: list[Any], minimum_wage: Any
) -> list[Rise]:
    """Pair `before` with `after`. One value of either, or of the minimum, serves every rise."""
    columns = {
        "before": _periods(workers, "before", before),
        "after": _periods(workers, "after", after),
        "minimum_wage": several("minimum_wage", minimum_wage),
    }
    count = max(len(columns["before"]), len(columns["after"]))
    check_limit("rises", count, MOST_RISES)
    if any(len(values) not in (1, count) for values in columns.values()):
        lengths = ", ".join(f"{name} has {len(values)}" for name, values in columns.items())
        raise InputError(f"Give one value, or one for each rise: {lengths}.")
    rows = list(zip(*(v * (count // len(v)) for v in columns.values()), strict=True))
    (first, second), most = Counter(row[:2] for row in rows).most_common(1)[0]
    if most > 1:
        raise InputError(f"before={first} and after={second} come twice. Give each rise once.")
    return [_rise(workers, first, second, baseline, minimum) for first, second, minimum in rows]


def _periods(workers: SelectedWorkers, argument: str, given: Any) -> list[Any]:
    dates = several(argument, list_dates(given, workers.known))
    return [workers.period(argument, date) for date in dates]


def _rise(
    workers: SelectedWorkers, before: Any, after: Any, baseline: list[Any], minimum: Any
) -> Rise:
    if before == after:
        raise InputError(f"before and after are both {before}. Name two different periods.")
    if baseline == [before, after]:
        raise InputError(
            f"baseline is the tested pair itself, {before} and {after}. Name periods with no rise "
            "between them."
        )
    signs = {before: -1.0, after: 1.0}
    for period, sign in zip(baseline, (1.0, -1.0), strict=False):
        signs[period] = signs.get(period, 0.0) + sign
    notes = workers.order_notes("before and after", before, after)
    if minimum is not None and "minimum_wage" in workers.selection.numbers:
        try:
            highest, spread = _minimum_in_force(workers, after)
        except InputError as fault:
            return Rise(before, after, signs, None, notes, fault)
        return Rise(before, after, signs, highest, notes + spread)
    number = None if minimum is None else read_amount("minimum_wage", minimum)
    return Rise(before, after, signs, number, notes)


def _minimum_in_force(workers: SelectedWorkers, after: Any) -> tuple[float, list[str]]:
    """The highest minimum of the later period: above it, no worker's rise is mere compliance."""
    where = workers.selection.names["minimum_wage"]
    values = workers.selection.numbers["minimum_wage"][workers.rows(after)]
    values = values[~np.isnan(values)]
    if not (values > 0).any():
        raise InputError(f"{where} has no positive value in {after}. Give the new minimum there.")
    low, high = float(values.min()), float(values.max())
    if high <= low * FLOAT32_ROUNDING:
        return high, []
    return high, [
        warn(
            f"In {after}, {where} runs from {low:g} to {high:g}. The highest is used, which "
            "overstates compliance and leaves the percentiles under it untested. Estimate regions "
            "with different minimums apart, or give a number."
        )
    ]
