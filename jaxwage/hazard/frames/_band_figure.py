"""The figure of a wage hazard's effects by band."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.reports.figures import new_axes, plain, reference_line, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_bands(
    ax: "Axes | None", series: Mapping[str, pd.DataFrame], intervals: str, *, percent: bool
) -> "Axes":
    """Each series' estimates and intervals, side by side within each band."""
    if len(series) > 12:
        raise InputError(f"{len(series)} series are too many for one figure. Plot from tidy().")
    axes = new_axes(ax)
    bands = sorted({ends for t in series.values() for ends in zip(t.low, t.high, strict=True)})
    for number, (label, table) in enumerate(series.items()):
        x = np.array([bands.index(ends) for ends in zip(table.low, table.high, strict=True)], float)
        x += (number - (len(series) - 1) / 2) * min(0.18, 0.7 / len(series))
        values = table[["estimate", "conf_low", "conf_high"]].to_numpy().T
        estimate, low, high = 100 * np.expm1(values) if percent else values
        style: dict[str, Any] = series_style(number, markers=True) | {"linestyle": "none"}
        # An interval without an end runs to the edge of the figure.
        for place in x[np.isinf(values[1:]).any(axis=0)]:
            axes.axvline(place, color=style["color"], linewidth=1.2, linestyle=":")
        finite = np.isfinite(low + high)
        axes.vlines(x[finite], low[finite], high[finite], color=style["color"], linewidth=1.2)
        axes.plot(x, estimate, label=plain(label), markersize=5, **style)
    reference_line(axes, y=0)
    for place, (low, high) in enumerate(bands):
        if low <= 0 < high:
            axes.axvspan(place - 0.5, place + 0.5, color="0.92", linewidth=0, zorder=-1)
    ticks = [f"below\n{b:g}" if a == -np.inf else f"{a:g}\nto {b:g}" for a, b in bands]
    axes.set_xticks(range(len(bands)), ticks, fontsize=min(9, 110 / len(bands)))
    axes.set_xlabel("Distance from the minimum wage (real currency units; its own band shaded)")
    axes.set_ylabel(f"Effect on the hazard ({'%' if percent else 'log points'})\nwith {intervals}")
    if len(series) > 1:
        axes.legend(frameon=False)
    return axes
