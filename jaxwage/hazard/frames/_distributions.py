"""Fitted and counterfactual wage distributions, and the reach of spillovers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.errors import check_choice
from jaxwage.reports.figures import new_axes, new_panels, plain, reference_line, series_style
from jaxwage.reports.report import Report
from jaxwage.reports.tables import html_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "cdf": "Share of workers at or below",
    "probability": "Share of workers in the bin",
    "density": "Density (share per currency unit)",
    "hazard": "Hazard (share of those at risk)",
    "quantiles": "Real wage (currency units)",
}
_AXES = {
    "wage": "Real wage (currency units)",
    "distance": "Distance from the minimum wage (real currency units)",
    "quantile": "Quantile",
}


@dataclass(frozen=True, repr=False, eq=False)
class DistributionReport(Report):
    """A wage distribution at the bins' upper edges. Its quantiles are printed."""

    title: str
    notes: Sequence[str]
    curves: Mapping[str, pd.DataFrame]
    level: float

    def tidy(self, statistic: str = "cdf") -> pd.DataFrame:
        """The `"cdf"`, `"probability"`, `"density"`, `"hazard"` or `"quantiles"`."""
        check_choice("statistic", statistic, _LABELS)
        return self.curves[statistic].copy()

    def plot(self, ax: "Axes | None" = None, *, statistic: str = "density") -> Any:
        """Any statistic of `tidy`, with its confidence band."""
        axes = new_axes(ax)
        _draw(axes, self, statistic, 0)
        axes.set_title(f"{self.title}, {100 * self.level:g}% band", fontsize=10)
        return axes

    def _display(self) -> pd.DataFrame:
        return self.tidy("quantiles")


@dataclass(frozen=True, repr=False, eq=False)
class CounterfactualReport(Report):
    """The `actual` and the `counterfactual` distribution, and the `change` from the first."""

    title: str
    notes: Sequence[str]
    actual: DistributionReport
    counterfactual: DistributionReport
    change: DistributionReport

    def tidy(self, statistic: str = "cdf") -> pd.DataFrame:
        """Both values of a statistic of `DistributionReport.tidy`; the estimate is the change."""
        table = self.change.tidy(statistic)
        point = table.columns[0]
        for place, name in enumerate(("actual", "counterfactual"), start=1):
            own = getattr(self, name).curves[statistic].drop_duplicates(point).set_index(point)
            table.insert(place, name, own["estimate"].reindex(table[point]).to_numpy())
        return table

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> Any:
        """Both densities above both distribution functions, with their confidence bands."""
        panels = new_panels(ax, 2, sharex=True)
        for panel, statistic in zip(panels, ("density", "cdf"), strict=True):
            _draw(panel, self.actual, statistic, 0)
            _draw(panel, self.counterfactual, statistic, 1)
        panels[0].set_xlabel("")
        panels[1].legend(frameon=False, title=f"With {100 * self.actual.level:g}% bands")
        return np.array(panels, dtype=object)

    def _display(self) -> pd.DataFrame:
        return self.tidy("quantiles")


@dataclass(frozen=True, repr=False, eq=False)
class ReachReport(Report):
    """Each band above the minimum, with its effect and the percentile of wages at its top.

    Spillovers reach through the bands whose intervals all exclude zero, counting up from the
    minimum. Stopping at the first that does not keeps the chance of any false claim at the level.
    """

    title: str
    notes: Sequence[str]
    bands: pd.DataFrame

    @property
    def distance(self) -> float:
        """How far above the minimum spillovers reach; NaN if the first band shows none."""
        return self._last("distance")

    @property
    def percentile(self) -> float:
        """The percentile of wages at that distance, from 0 to 100."""
        return self._last("percentile")

    def tidy(self) -> pd.DataFrame:
        """One row a band."""
        return self.bands.copy()

    def plot(self, ax: "Axes | None" = None) -> Any:
        """Each band's effect against the percentile at its top."""
        axes, table = new_axes(ax), self.bands
        style = series_style(0, markers=True)
        axes.vlines(table["percentile"], table["conf_low"], table["conf_high"], style["color"])
        axes.plot(table["percentile"], table["estimate"], **style)
        reference_line(axes, y=0)
        axes.set_xlabel("Percentile of wages at the top of the band")
        axes.set_ylabel("Effect on the hazard (log points)")
        return axes

    def _last(self, column: str) -> float:
        found = (self.bands["conf_low"] > 0) | (self.bands["conf_high"] < 0)
        count = int(np.cumprod(found.to_numpy()).sum())
        return float(self.bands[column].iloc[count - 1]) if count else np.nan

    def _display(self) -> pd.DataFrame:
        return self.bands.iloc[:, :6]

    def _conclusion(self) -> str:
        if np.isnan(self.distance):
            return "The first band above the minimum shows no spillover."
        return (
            f"Spillovers reach the minimum + {self.distance:.2f}, percentile {self.percentile:.1f}."
        )

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self._conclusion()}"

    def _repr_html_(self) -> str:
        return super()._repr_html_() + html_text(self._conclusion(), "div")


def _draw(axes: "Axes", report: DistributionReport, statistic: str, number: int) -> None:
    table, style = report.tidy(statistic), series_style(number)
    point, by_bin = str(table.columns[0]), statistic not in ("cdf", "quantiles")
    # The first bin is open below, so it has no width to draw.
    table = table.iloc[1:] if by_bin else table
    band = (table[point], table["conf_low"], table["conf_high"])
    step = "mid" if by_bin else None
    axes.fill_between(*band, step=step, color=style["color"], alpha=0.2, linewidth=0)
    line = {"drawstyle": "steps-mid" if by_bin else "default", "linewidth": 1.2, **style}
    axes.plot(table[point], table["estimate"], label=plain(report.title), **line)
    if point == "distance":
        reference_line(axes, x=0)
    axes.set_xlabel(_AXES[point])
    axes.set_ylabel(_LABELS[statistic])
