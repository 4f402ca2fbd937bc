"""The figures of trends, and the pieces that they share."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.reports.figures import (
    date_positions,
    new_axes,
    new_panels,
    plain,
    reference_line,
    series_style,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMES = {"slope": "Slope, per period", "ar": "AR(1)", "regression": "Regressors' effect"}


def label_dates(ax: "Axes", dates: pd.Index) -> None:
    """Name the time axis, with few enough ticks for a narrow panel."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    ax.set_xlabel(plain(dates.name or "date").capitalize())
    if isinstance(dates, pd.PeriodIndex):
        locator = AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))


def draw_band(
    ax: "Axes", estimate: Any, error: Any, level: float, *, data: Any = None, antilog: bool = False
) -> None:
    """A smoothed component with its pointwise band, over the data if they are given."""
    shown = np.exp if antilog else np.asarray
    x, half_width = date_positions(estimate.index), NormalDist().inv_cdf((1 + level) / 2) * error
    low, high = shown(estimate - half_width), shown(estimate + half_width)
    ax.fill_between(x, low, high, color="#c3d3de", linewidth=0, label=f"{100 * level:g}% band")
    if data is not None:
        ax.plot(x, shown(data), ".", color="0.35", markersize=3, label="Observed")
    ax.plot(x, shown(estimate), label="Smoothed", **series_style(0))
    label_dates(ax, estimate.index)


def small_multiples(ax: Any, count: int) -> "list[Axes]":
    columns = 1 if count == 1 else 2 if count <= 8 else 3
    size = (max(3.6 * columns, 6.8), 1.4 + 1.9 * -(-count // columns))
    return new_panels(ax, count, columns=columns, size=size)


def add_legend(panel: "Axes") -> None:
    """In one row above a panel, where it hides no data."""
    place: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    panel.legend(ncols=3, frameon=False, fontsize="small", columnspacing=0.8, **place)


def draw_ratios(ax: Any, paths: Sequence[Any], level: float, antilog: bool) -> "list[Axes]":
    """A panel for each column of the data, their trends and the trends' errors."""
    observed, trends, errors = paths
    panels = small_multiples(ax, trends.shape[1])
    for panel, name in zip(panels, trends.columns, strict=True):
        draw_band(panel, trends[name], errors[name], level, data=observed[name], antilog=antilog)
        ratio = name.replace("-", " / ") if name.count("-") == 1 else f"exp({name})"
        panel.set_ylabel(plain(ratio if antilog else name))
    add_legend(panels[0])
    return panels


def draw_components(ax: Any, estimates: Any, errors: Any, level: float, label: str) -> "list[Axes]":
    """A panel for each component of one series."""
    names = [name for name in errors.columns if name != "signal"]
    panels = new_panels(ax, len(names), size=(6.8, 1 + 1.6 * len(names)), sharex=True)
    for panel, name in zip(panels, names, strict=True):
        data = estimates["observed"] - estimates.get("regression", 0)
        shown = data if name == "trend" else None
        draw_band(panel, estimates[name], errors[name], level, data=shown)
        panel.set_ylabel(_NAMES.get(name, name.capitalize()))
        panel.set_xlabel(panel.get_xlabel() if panel is panels[-1] else "")
        reference_line(panel, y=None if name == "trend" else 0)
    panels[0].set_ylabel(plain(f"Trend of {label}"))
    add_legend(panels[0])
    return panels


def draw_trends(
    ax: Any, dates: pd.Index, trends: np.ndarray, labels: Sequence[str], log: bool
) -> "Axes":
    """Each series' trend less its first value."""
    ax = new_axes(ax)
    for i, label in enumerate(labels):
        style = series_style(i, markers=True) | {"markevery": 0.15, "markersize": 4}
        change = trends[:, i] - trends[0, i]
        ax.plot(date_positions(dates), change, label=plain(label), **style)
    reference_line(ax, y=0)
    label_dates(ax, dates)
    units = "logarithms" if log else "units of the data"
    ax.set_ylabel(f"Trend less its value in {dates[0]} ({units})")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, reverse=True)
    return ax


def draw_diagnostics(ax: Any, residuals: Any, correlations: Any, level: float) -> "list[Axes]":
    """Four panels on the residuals of one series."""
    path, lags, normal, breaks = panels = new_panels(ax, 4, columns=2, size=(8, 5.8))
    x, ordered = date_positions(residuals.index), np.sort(residuals["innovation"].dropna())
    path.plot(x, residuals["innovation"], marker=".", linewidth=0.8, **series_style(0))
    path.set_ylabel("Innovation (standard deviations)")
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
    bound = NormalDist().inv_cdf((1 + level) / 2)
    for panel, scale in ((path, 1), (lags, max(len(ordered), 1) ** -0.5), (breaks, 1)):
        for side in (-1, 1):
            reference_line(panel, y=side * bound * scale)
    for panel in (path, breaks):
        label_dates(panel, residuals.index)
    return panels
