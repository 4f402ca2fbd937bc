"""Simulated rates with their Monte Carlo errors, in a grid of panels."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.reports.figures import new_panels, plain, reference_line, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {"coverage": "Coverage", "rejection_rate": "Rejection rate"}


def plot_rates(
    table: pd.DataFrame,
    ax: "Axes | None",
    *,
    x: tuple[str, str],
    line: str,
    panel: Mapping[str, str],
    nominal: float,
) -> "list[Axes]":
    """Coverage or rejection rates against the column `x[0]`, whose label is `x[1]`.

    `panel` maps columns to the formats of their values in the titles. Its last column runs
    across the page. Names on the horizontal axis get points and no lines.
    """
    y = next(name for name in _LABELS if name in table)
    parts = list(table.groupby(list(panel), sort=False, dropna=False))
    columns = table[list(panel)[-1]].nunique(dropna=False)
    size = max(3.5 * columns, 6.8), 1.3 + 2.5 * -(-len(parts) // columns)
    panels = new_panels(ax, len(parts), columns=columns, size=size, sharex=True, sharey=True)
    lines = list(table[line].unique())
    for number, (axes, (values, rows)) in enumerate(zip(panels, parts, strict=True)):
        _draw(axes, rows, x[0], y, line, lines)
        reference_line(axes, y=nominal)
        titles = (form.format(v) for form, v in zip(panel.values(), values, strict=True))  # pyright: ignore
        axes.set_title(plain(", ".join(titles)), fontsize="medium")
        if number >= len(parts) - columns:
            axes.set_xlabel(x[1])
        if number % columns == 0:
            axes.set_ylabel(f"{_LABELS[y]}, share\n(grey line: nominal {nominal:g})")
    legend: dict[str, Any] = {"frameon": False, "title": "Bars: ±2 Monte Carlo errors"}
    if ax is None:
        handles = panels[0].get_legend_handles_labels()
        panels[0].figure.legend(*handles, loc="outside lower center", ncols=len(lines), **legend)
    else:
        panels[-1].legend(fontsize="small", **legend)
    return panels


def _draw(ax: "Axes", rows: pd.DataFrame, x: str, y: str, line: str, lines: list[Any]) -> None:
    ticks = list(rows[x].unique())
    named = not pd.api.types.is_numeric_dtype(rows[x])
    for number, name in enumerate(lines):
        own = rows.loc[rows[line] == name]
        style, at = series_style(number, markers=True), np.asarray(own[x])
        if named:
            at = np.array([ticks.index(v) for v in at]) + 0.14 * (number - (len(lines) - 1) / 2)
            style["linestyle"] = "none"
        bars = 2 * own["mc_error"].fillna(0)
        ax.errorbar(at, own[y], bars, label=plain(name), markersize=5, elinewidth=0.8, **style)
    labels = [plain(tick) if named else f"{tick:g}" for tick in ticks]
    ax.set_xticks(range(len(ticks)) if named else ticks, labels)
