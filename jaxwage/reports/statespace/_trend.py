"""The report of a fitted trend."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, suggest
from jaxwage.reports._figures import (
    date_positions,
    new_axes,
    new_panels,
    plain,
    reference_line,
    series_style,
)
from jaxwage.reports._report import Report
from jaxwage.reports.statespace._figures import add_legend, draw_band, label_dates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMES = {"slope": "Slope, per period", "ar": "AR(1)", "regression": "Regressors' effect"}


@dataclass(frozen=True, repr=False, eq=False)
class TrendReport(Report):
    """A structural time series model. With several series, columns are (component, series).

    Attributes:
        log_likelihood: Durbin and Koopman's exact diffuse one.
        components: By date, the `observed` values and each smoothed component. `trend` includes
            level shifts, and `signal` is everything but the `irregular`.
        std_errors: The components' root mean square errors.
        residuals: The standardised `innovation`, and the auxiliary residuals: t-ratios of an
            outlier (`irregular`) or of a break in the `level` or `slope` at each date.
        autocorrelations: Of the innovations, by lag.
        diagnostics: A row for each series.
    """

    title: str
    notes: Sequence[str]
    log_likelihood: float
    estimates: pd.DataFrame
    components: pd.DataFrame
    std_errors: pd.DataFrame
    residuals: pd.DataFrame
    autocorrelations: pd.DataFrame
    diagnostics: pd.DataFrame
    labels: Sequence[str]
    log: bool
    level: float

    def tidy(self) -> pd.DataFrame:
        """The variances, and each intervention and regressor with its t-ratio."""
        return self.estimates.copy()

    def _display(self) -> pd.DataFrame:
        table = self.tidy().dropna(axis=1, how="all")
        # Four decimals would hide most of a variance.
        return table.assign(estimate=[f"{value:.5g}" for value in table["estimate"]])

    def plot(self, ax: "Axes | None" = None, *, series: Any = None) -> Any:
        """The components of one series with their bands; for several, their indexed trends."""
        if series is None and len(self.labels) > 1:
            return self.plot_trends(ax)
        estimates, errors = (self._of(x, series) for x in (self.components, self.std_errors))
        names = [name for name in errors.columns if name != "signal"]
        panels = new_panels(ax, len(names), size=(6.8, 1 + 1.6 * len(names)), sharex=True)
        for panel, name in zip(panels, names, strict=True):
            data = estimates["observed"] - estimates.get("regression", 0)
            shown = data if name == "trend" else None
            draw_band(panel, estimates[name], errors[name], self.level, data=shown)
            panel.set_ylabel(_NAMES.get(name, name.capitalize()))
            panel.set_xlabel(panel.get_xlabel() if panel is panels[-1] else "")
            reference_line(panel, y=None if name == "trend" else 0)
        label = "log " * self.log + self.labels[self._position(series)]
        panels[0].set_ylabel(plain(f"Trend of {label}"))
        add_legend(panels[0])
        return panels

    def plot_trends(self, ax: "Axes | None" = None) -> "Axes":
        """Each trend, indexed to zero at the first observed date."""
        ax, trends = new_axes(ax), self._part(self.components, "trend")[self._span()]
        dates = self.components.index[self._span()]
        for i, label in enumerate(self.labels):
            style = series_style(i, markers=True) | {"markevery": 0.15, "markersize": 4}
            change = trends[:, i] - trends[0, i]
            ax.plot(date_positions(dates), change, label=plain(label), **style)
        reference_line(ax, y=0)
        label_dates(ax, dates)
        units = "logarithms" if self.log else "units of the data"
        ax.set_ylabel(f"Trend less its value in {dates[0]} ({units})")
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, reverse=True)
        return ax

    def plot_diagnostics(self, ax: "Axes | None" = None, *, series: Any = None) -> "list[Axes]":
        """Innovations, their correlogram and normal quantiles, and the auxiliary residuals."""
        residuals = self._of(self.residuals, series)
        path, lags, normal, breaks = panels = new_panels(ax, 4, columns=2, size=(8, 5.8))
        x, ordered = date_positions(residuals.index), np.sort(residuals["innovation"].dropna())
        path.plot(x, residuals["innovation"], marker=".", linewidth=0.8, **series_style(0))
        path.set_ylabel("Innovation (standard deviations)")
        correlations = self.autocorrelations.iloc[:, self._position(series)]
        lags.bar(correlations.index, correlations, color=series_style(0)["color"], width=0.5)
        lags.set(xlabel="Lag (periods)", ylabel="Autocorrelation of innovations")
        lags.locator_params(axis="x", integer=True)
        points = [NormalDist().inv_cdf((i + 0.5) / len(ordered)) for i in range(len(ordered))]
        normal.plot(points, ordered, ".", color=series_style(0)["color"])
        normal.axline((0, 0), slope=1, color="0.55", linewidth=0.8, zorder=0)
        normal.set(xlabel="Normal quantile", ylabel="Ordered innovation")
        for i, (name, label) in enumerate({"level": "Level break", "irregular": "Outlier"}.items()):
            breaks.plot(x, residuals[name], label=label, linewidth=1, **series_style(i))
        breaks.set_ylabel("Auxiliary residual (t-ratio)")
        add_legend(breaks)
        bound = NormalDist().inv_cdf((1 + self.level) / 2)
        for panel, scale in ((path, 1), (lags, max(len(ordered), 1) ** -0.5), (breaks, 1)):
            for side in (-1, 1):
                reference_line(panel, y=side * bound * scale)
        for panel in (path, breaks):
            label_dates(panel, residuals.index)
        return panels

    def _part(self, table: pd.DataFrame, name: str) -> np.ndarray:
        return table[name].to_numpy().reshape(len(table), -1)

    def _span(self) -> slice:
        """The rows from the first observed value to the last."""
        seen = np.flatnonzero(~np.isnan(self._part(self.components, "observed")).all(axis=1))
        return slice(seen[0], seen[-1] + 1)

    def _position(self, series: Any) -> int:
        for names in (list(self.diagnostics.index), list(self.labels)):
            if series in names:
                return names.index(series)
        if series is None and len(self.labels) == 1:
            return 0
        raise InputError(f"series={series!r} must name a series. {suggest(series, self.labels)}")

    def _of(self, table: pd.DataFrame, series: Any) -> Any:
        """One series' columns, over the observed span."""
        own = table.iloc[self._span(), self._position(series) :: len(self.labels)]
        return own.set_axis(own.columns.get_level_values(0), axis=1)
