"""The coefficients of a wage hazard, and the figure of its bands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.reports._figures import new_axes, plain, reference_line, series_style
from jaxwage.reports._report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

EFFECTS = ("bands", "band_interactions", "heaping", "coming_bands")
_TIDY = ["term", "estimate", "std_error", "p_value", "conf_low", "conf_high"]


@dataclass(frozen=True, repr=False, eq=False)
class EffectsReport(Report):
    """The estimates of a wage hazard.

    Attributes:
        estimates: Every coefficient, with its `kind`, a band's distances `low` and `high`, and the
            `reason` if it has no estimate.
        level: The confidence level.
        log_likelihood: The weighted log-likelihood of the workers' bins.
        workers: The number of workers.
        formulas: The formulas, by their arguments.
    """

    title: str
    notes: Sequence[str]
    estimates: pd.DataFrame
    level: float
    log_likelihood: float
    workers: float
    formulas: Mapping[str, str]

    @property
    def omitted(self) -> pd.DataFrame:
        """The terms without an estimate: `empty`, `collinear` or `unbounded`."""
        lost = self.estimates["reason"] != ""
        return self.estimates.loc[lost, ["term", "reason"]].reset_index(drop=True)

    def tidy(self, *, controls: bool = False) -> pd.DataFrame:
        """The bands, lowest first, and the other effects; with `controls`, then all the rest."""
        effect = self.estimates["kind"].isin(EFFECTS)
        parts = [self.estimates.loc[rows, _TIDY] for rows in (effect, ~effect)[: 1 + controls]]
        return pd.concat(parts, ignore_index=True)

    def plot(self, ax: "Axes | None" = None, *, percent: bool = False) -> Any:
        """The effects by band with their intervals, as in Figure 1 of Brochu et al.

        With `percent`, as changes of the integrated hazard, as in their Figure 2.
        """
        table = self.estimates[self.estimates["low"].notna()]
        names = table["term"].str.extract(r"\d\)?:(.*)$", expand=False)
        labels = ("Shift with " + names).where(table["kind"] == "band_interactions", table["kind"])
        labels = labels.replace({"bands": "Minimum", "coming_bands": "Coming minimum"})
        series = {str(label): rows for label, rows in table.groupby(labels, sort=False)}
        return draw_bands(ax, series, f"{100 * self.level:g}% intervals", percent=percent)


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
