"""Plots of the error in rejection probability, as in Trede's figures 5.2 to 5.6."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxwage.reports.figures import new_panels, reference_line, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_size_errors(table: pd.DataFrame, ax: "Axes | None") -> "list[Axes]":
    """A panel for each method, and a line for each sample size and way of resampling."""
    methods = list(table["method"].unique())
    panels = new_panels(ax, len(methods), columns=3, size=(10.5, 6.4), sharex=True, sharey=True)
    cells = list(table.groupby(["n", "under_null"]).groups)
    for number, (panel, method) in enumerate(zip(panels, methods, strict=True)):
        rows = table[table["method"] == method]
        if method == "normal":  # It does not resample, so one line for each size is enough.
            rows = rows[rows["under_null"] == rows["under_null"].min()]
        for cell, line in rows.groupby(["n", "under_null"]):
            size, under_null = cell  # pyright: ignore[reportGeneralTypeIssues]
            style = series_style(cells.index(cell))
            label = f"n = {size}" + (", under the null" if under_null else "")
            error, band = line["rejection_rate"] - line["alpha"], 2 * line["mc_error"]
            panel.plot(line["alpha"], error, label=label, linewidth=1.4, **style)
            shade = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
            panel.fill_between(line["alpha"], error - band, error + band, **shade)
        reference_line(panel, y=0, x=0.05)
        reference_line(panel, x=0.1)
        panel.set(title=method, xlim=(0, 1))
        if number >= len(methods) - 3:
            panel.set_xlabel("Nominal level (dotted: 0.05 and 0.1)")
        if number % 3 == 0:
            panel.set_ylabel("Rejection rate minus nominal level\n(shaded: ±2 Monte Carlo errors)")
    panels[-1].legend(frameon=False, fontsize="small")
    return panels
