"""Percentiles, methods and variants in words."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

ERROR_NAMES = {
    "hall_sheather": "Hall-Sheather",
    "bofinger": "Bofinger",
    "kernel": "Epanechnikov kernel",
    "bootstrap": "bootstrap",
}
METHOD_NAMES = {
    "changes_in_changes": "Changes-in-changes",
    "quantile_did": "Quantile difference-in-differences",
}
_SHORT = {
    "std_error_": "se_",
    "p_value_": "p_",
    "hall_sheather": "hs",
    "changes_in_changes": "cic",
    "quantile_did": "qdid",
}


def heading(column: str) -> str:
    """A column of a wide table, shortened."""
    for name, short in _SHORT.items():
        column = column.replace(name, short)
    return column


def ordinal(quantile: float) -> str:
    """0.21 as "21st"."""
    number = round(100 * quantile, 10)
    suffix = {1: "st", 2: "nd", 3: "rd"}.get(int(number) % 10, "th")
    return f"{number:g}{'th' if number % 1 or 11 <= number <= 13 else suffix}"


def percentiles(quantiles: Iterable[float], joint: str = "and") -> str:
    """Such as "the 5th, 6th and 20th percentiles"."""
    *others, last = (ordinal(quantile) for quantile in sorted(set(quantiles)))
    if not others:
        return f"the {last} percentile"
    return f"the {', '.join(others)} {joint} {last} percentile{'s' * (joint == 'and')}"


def name_periods(periods: Sequence[Any] | pd.Index, most: int = 6) -> str:
    """The first few, and a count of the others."""
    more = f" and {len(periods) - most:,} more" * (len(periods) > most)
    return ", ".join(map(str, periods[:most])) + more


def first_and_likewise(periods: Sequence[Any] | pd.Index) -> str:
    """The period that a warning describes, and the others that it holds for."""
    others = f" (and likewise in {name_periods(periods[1:])})" * (len(periods) > 1)
    return f"{periods[0]}{others}"


def describe(variant: Mapping[Any, Any]) -> str:
    """A short name for one rise, method, comparator or standard error, or a mix of them."""
    words = [f"{variant['before']} to {variant['after']}"] if "after" in variant else []
    if "method" in variant:
        words.append(METHOD_NAMES[variant["method"]])
    if "comparator" in variant:
        value = variant["comparator"]
        words.append("no comparator" if pd.isna(value) else f"against the {ordinal(value)}")
    if "inference" in variant:
        words.append(ERROR_NAMES[variant["inference"]])
    return ", ".join(words)
