"""Traps of real data that every family can meet, and the warnings that name them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxwage.frames.calls import warn

_LEAST_ROWS, _LEAST_SHARE = 10, 0.001
# A top code holds several times as many rows as any of the next lower values; a heap does not.
_NEIGHBOURS, _TIMES = 5, 3
_NINES = re.compile(r"9{3,}[0-9]?")


class TopMass(NamedTuple):
    """Many wages that equal the highest one."""

    value: float
    share: float
    """Of the weight."""
    stands_for_missing: bool
    """Whether it looks like a code for "not in universe", and not like a top code."""

    def describe(self, where: str) -> str:
        """The start of a warning. `where` names the column, and the group if there is one."""
        return f"{where}: {100 * self.share:.3g}% of wages equal the highest, {self.value:.10g}"

    def warn(self, where: str, consequence: str) -> str:
        """Warn of a code for missing wages, or else of a top code and its `consequence`."""
        if self.stands_for_missing:
            remedy = "If that is a code for a missing wage, as in IPUMS, set it to NaN."
            return warn(f"{self.describe(where)}, far above the rest. {remedy}")
        return warn(f"{self.describe(where)}, as at a top code. {consequence}")


def find_top_mass(wages: np.ndarray, weights: np.ndarray | None = None) -> TopMass | None:
    """The mass at the maximum, if there is one. Pass only the rows that are used."""
    if not len(wages):
        return None
    at_top = wages == (top := float(wages.max()))
    rows = int(np.count_nonzero(at_top))
    nines = bool(_NINES.fullmatch(f"{top:.10g}".replace(".", "")))
    if rows == len(wages) or (rows < _LEAST_ROWS and not nines):
        return None
    share = rows / len(wages) if weights is None else weights[at_top].sum() / weights.sum()
    lower, counts = wages[~at_top], []
    far = top >= 2 * lower.max()
    while len(lower) and len(counts) < _NEIGHBOURS:
        below = lower < lower.max()
        counts.append(len(lower) - np.count_nonzero(below))
        lower = lower[below]
    code = bool(far and (nines or share > 0.2))
    massed = rows >= max(_LEAST_ROWS, _TIMES * max(counts)) and share >= _LEAST_SHARE
    return TopMass(top, float(share), code) if massed or (code and nines) else None


def effective_count(sizes: np.ndarray) -> float:
    """Kish's (Σ w)² / Σ w²: how many equal weights, or equal clusters, these are worth."""
    scaled = sizes / sizes.max() if sizes.any() else sizes
    return float(scaled.sum() ** 2 / (scaled @ scaled)) if scaled.any() else 0.0


def cluster_notes(labels: pd.DataFrame | None, where: str) -> list[str]:
    """Say what several columns in `cluster=` mean, and warn if one is a later stage of another."""
    if labels is None or labels.shape[1] < 2:
        return []
    counts, count = labels.nunique(), len(labels.drop_duplicates())
    start = f"{where} makes a cluster of each combination, {count:,} in all"
    if counts.max() < count or counts.min() in (1, count):
        return [f"{start}; it does not cluster in several ways or stages."]
    coarse, fine = counts.idxmin(), counts.idxmax()
    return [
        warn(
            f"{start}, since {fine!r} lies within {coarse!r}. That ignores what the "
            f"{counts.min():,} values of {coarse!r} share. For a sample drawn in stages, name the "
            f"first stage alone: cluster={coarse!r}."
        )
    ]


def partial_price_notes(priced: pd.Index, periods: pd.Index) -> list[str]:
    """Warn of periods whose average price comes mostly from one end of them.

    `priced` holds the dates that have a price, such as months, and `periods` those of the data.
    """
    if not isinstance(priced, pd.PeriodIndex):
        return []
    if not isinstance(periods, pd.PeriodIndex):
        periods = pd.PeriodIndex(periods.astype(str), freq="Y")
    priced, lopsided = priced.unique(), []
    owners = priced.asfreq(periods.freqstr)
    for period, own in pd.Series(priced.asi8).groupby(owners):  # pyright: ignore
        first, last = (period.asfreq(priced.freqstr, end).ordinal for end in ("start", "end"))  # pyright: ignore
        parts = last - first + 1
        if period in periods and abs(own.mean() - (first + last) / 2) > 0.05 * parts > 0.05:
            lopsided.append(f"{period} ({len(own)} of {parts})")
    if not lopsided:
        return []
    return [
        warn(
            f"deflator has prices for only a part of {', '.join(lopsided[:6])}"
            f"{' and more' * (len(lopsided) > 6)}. Their mean stands for the whole period, which "
            "is right only if the wages cover the same part. Supply the other prices."
        )
    ]
