"""The report of `measure_inequality` and `compare_inequality`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.reports.figures import new_axes, plain, reference_line, series_style
from jaxwage.reports.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INCHES_A_ROW = 0.24


@dataclass(frozen=True, repr=False, eq=False)
class InequalityReport(Report):
    """Indices, or differences of indices, with their errors and intervals."""

    title: str
    notes: Sequence[str]
    _table: pd.DataFrame
    _labels: Sequence[Any]
    """The columns that say whose index a row is."""
    _axis: str
    _reference: float | None

    def tidy(self) -> pd.DataFrame:
        """A row for each group and index."""
        return self._table.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each estimate with its interval: a row for each group, a marker for each index."""
        table, labels = self._table, list(self._labels) or ["term"]
        names = [", ".join(map(plain, row)) for row in table[labels].itertuples(index=False)]
        rows, ticks = pd.factorize(np.array(names))
        series, terms = pd.factorize(table["term"] if self._labels else np.zeros(len(table)))
        ax = new_axes(ax, size=(6.8, min(1.8 + _INCHES_A_ROW * len(table), 40)))
        ends = _finite_span(table, self._reference)
        for number, term in enumerate(terms):
            part = table[series == number]
            place = rows[series == number] + 0.6 * ((number + 0.5) / len(terms) - 0.5)
            style = series_style(number, markers=True) | {"linestyle": "none", "markersize": 4.5}
            limits = part[["conf_low", "conf_high"]].to_numpy().T
            ax.hlines(place, *np.clip(limits, *ends), color=style["color"])
            for unbounded, end, arrow in zip(np.isinf(limits), ends, (4, 5), strict=True):
                if unbounded.any():  # Markers 4 and 5 are arrowheads.
                    tips = np.full(unbounded.sum(), end), place[unbounded]
                    ax.plot(*tips, marker=arrow, linestyle="none", color=style["color"])
            ax.plot(part["estimate"], place, label=plain(term), **style)
        reference_line(ax, x=self._reference)
        ax.set_yticks(range(len(ticks)), list(ticks))
        ax.set_ylim(len(ticks) - 0.5, -0.5)
        ax.set_ylabel(", ".join(map(plain, self._labels)) or "Index")
        ax.set_xlabel(plain(self._axis))
        if self._labels:
            ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        return ax


def _finite_span(table: pd.DataFrame, reference: float | None) -> tuple[float, float]:
    """Where unbounded intervals are cut off: a little beyond all else that is drawn."""
    drawn = table[["estimate", "conf_low", "conf_high"]].to_numpy()
    values = np.append(drawn, np.nan if reference is None else reference)
    finite = values[np.isfinite(values)]
    margin = 0.1 * (np.ptp(finite) or np.abs(finite).max() or 1)
    return finite.min() - margin, finite.max() + margin
