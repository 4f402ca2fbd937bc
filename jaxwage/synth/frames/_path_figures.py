"""Figures of one event by date."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxwage.reports.figures import date_positions, new_axes, plain, reference_line, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_path(
    ax: "Axes | None", path: pd.DataFrame, unit: Hashable, start: Any, outcome: Hashable
) -> "Axes":
    """The actual and the synthetic outcome."""
    ax, dates = new_axes(ax), date_positions(path.index)
    ax.plot(dates, path["actual"], label=plain(unit), **series_style(0))
    ax.plot(dates, path["synthetic"], label=plain(f"Synthetic {unit}"), **series_style(1))
    return _finish(ax, start, plain(outcome))


def draw_gaps(
    ax: "Axes | None",
    gap: pd.Series,
    placebos: pd.DataFrame,
    unit: Hashable,
    start: Any,
    outcome: Hashable,
) -> "Axes":
    """The treated unit's gap over those of any placebos."""
    ax, dates = new_axes(ax), date_positions(gap.index)
    reference_line(ax, y=0)
    if placebos.shape[1]:
        lines = ax.plot(dates, placebos.to_numpy(), color="0.72", linewidth=0.7)
        lines[0].set_label(f"{placebos.shape[1]:,} placebos")
    ax.plot(dates, gap, label=plain(unit), linewidth=2.2, **series_style(0))
    return _finish(ax, start, plain(f"{outcome}, actual less synthetic"))


def _finish(ax: "Axes", start: Any, label: str) -> "Axes":
    from matplotlib.ticker import MaxNLocator

    reference_line(ax, x=date_positions([start])[0])
    if not isinstance(start, pd.Period):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel=f"Date (treated from {start})", ylabel=label)
    ax.legend(frameon=False)
    return ax
