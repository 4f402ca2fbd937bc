"""The pieces that the figures of trends share."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.reports._figures import date_positions, new_panels, plain, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    x, reach = date_positions(estimate.index), NormalDist().inv_cdf((1 + level) / 2) * error
    low, high = shown(estimate - reach), shown(estimate + reach)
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
