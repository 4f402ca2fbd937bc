"""The reports of `check_stability` and `check_common_trends`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxwage.reports.figures import date_positions, new_axes, plain, reference_line, series_style
from jaxwage.reports.report import Report
from jaxwage.statespace.frames._figures import label_dates, small_multiples

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class StabilityReport(Report):
    """Stationarity tests of the `contrasts`: the joint one first, if there are several."""

    title: str
    notes: Sequence[str]
    tests: pd.DataFrame
    contrasts: pd.DataFrame
    log: bool

    @property
    def statistic(self) -> float:
        """Of the joint test."""
        return float(self.tests["statistic"].iloc[0])

    @property
    def p_value(self) -> float:
        """Of the joint test."""
        return float(self.tests["p_value"].iloc[0])

    def tidy(self) -> pd.DataFrame:
        """Each test with its 5% critical value. `brillinger` is positive for a rising contrast."""
        return self.tests.copy()

    def plot(self, ax: "Axes | None" = None) -> "list[Axes]":
        """Each contrast about its mean, with its own test."""
        count = self.contrasts.shape[1]
        panels, p_values = small_multiples(ax, count), self.tests["p_value"].iloc[-count:]
        for panel, name, p_value in zip(panels, self.contrasts.columns, p_values, strict=True):
            values = self.contrasts[name]
            panel.plot(date_positions(values.index), values, marker=".", ms=3, **series_style(0))
            reference_line(panel, y=float(np.nanmean(values)))
            label_dates(panel, values.index)
            panel.set_ylabel(plain(name) + " (logs)" * self.log)
            panel.set_title(f"p = {p_value:.3g}", loc="left", fontsize="medium")
        return panels


@dataclass(frozen=True, repr=False, eq=False)
class CommonTrendsReport(Report):
    """Tests of the number of common trends, and the `eigenvalues` that they sum."""

    title: str
    notes: Sequence[str]
    tests: pd.DataFrame
    eigenvalues: np.ndarray

    def tidy(self) -> pd.DataFrame:
        """Each rank's statistic, 5% critical value and p-value."""
        return self.tests.copy()

    def _display(self) -> pd.DataFrame:
        return self.tests.drop(columns="rank")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each statistic beside its critical value."""
        ax, names = new_axes(ax), {"statistic": "Statistic", "critical_value": "5% critical value"}
        for i, (name, label) in enumerate(names.items()):
            style = series_style(i, markers=True)
            ax.plot(self.tests["rank"], self.tests[name], label=label, **style)
        ax.set(xlabel="Common trends under the null", ylabel="Sum of the smallest eigenvalues")
        ax.set_xticks(self.tests["rank"])
        ax.legend(frameon=False)
        return ax
