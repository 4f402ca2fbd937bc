"""Effects by percentile, with pointwise intervals and the joint band."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxwage.reports.figures import plain, reference_line, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_effects(
    ax: "Axes",
    estimates: pd.DataFrame,
    percentiles: pd.DataFrame,
    title: str,
    level: float,
    *,
    band: bool,
) -> None:
    """One variant. Where a minimum is known, mark the first percentile above it."""
    rows = estimates.sort_values("quantile")
    x, percent, style = 100 * rows["quantile"], f"{100 * level:g}%", series_style(0, markers=True)
    reference_line(ax, y=0)
    if band and rows["band_low"].notna().any():
        label = f"{percent} joint band"
        low, high = rows["band_low"], rows["band_high"]
        ax.fill_between(x, low, high, color="0.86", lw=0, label=label, zorder=-1)
    label = f"{percent} interval"
    ax.vlines(x, rows["conf_low"], rows["conf_high"], color=style["color"], lw=1, label=label)
    ax.plot(x, rows["estimate"], **style, markersize=3.5, linewidth=1.2, label="Estimate")
    if "compliance" in percentiles and percentiles["compliance"].notna().any():
        # On the scale of the effects: how far the counterfactual wage falls short of the minimum.
        table = percentiles.sort_values("quantile")
        later = table["wage_after"].where(table["wage_after"] > 0)
        gap = np.log((table["minimum_wage"] / later).to_numpy())
        shortfall = np.maximum(gap + rows["estimate"].to_numpy(), 0)
        ax.plot(x, shortfall, **series_style(1), linewidth=1.2, label="Compliance alone")
        if rows["tested"].any():
            label = "First above the minimum"
            ax.axvline(x[rows["tested"]].min(), color="0.2", lw=1, linestyle=":", label=label)
    ax.set_xlabel("Percentile of the wage distribution")
    ax.set_title(plain(title), fontsize="medium")


def add_legend(panels: Sequence["Axes"], *, own_figure: bool) -> None:
    """Under a figure of our own, where it hides nothing; else inside the user's first axes."""
    entries = {}
    for panel in panels:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    owner, place = (panels[0].figure, "outside lower center") if own_figure else (panels[0], "best")
    owner.legend(
        list(entries.values()),
        list(entries),
        loc=place,
        ncols=3 if own_figure else 1,
        frameon=False,
        fontsize="small",
    )
