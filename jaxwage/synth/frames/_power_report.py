"""The report of a power analysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.reports.figures import new_axes, plain, reference_line, series_style
from jaxwage.reports.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class PowerAnalysis(Report):
    """What `analyze_power` returns.

    Attributes:
        outcome: The outcome's name.
        power: The power that makes an elasticity detectable.
        level: One minus the test's nominal size.
        estimates: What `tidy()` gives.
        curve: The `rejection_rate`, with its `mc_error`, at each injected `elasticity`.
    """

    title: str
    notes: Sequence[str]
    outcome: str
    power: float
    level: float
    estimates: pd.DataFrame
    curve: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        """The smallest detectable elasticities and the size, with their Monte Carlo errors."""
        return self.estimates.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The power curve."""
        ax, style = new_axes(ax), series_style(0)
        x, rate, error = self.curve.sort_values("elasticity").to_numpy().T
        ax.plot(x, rate, label="power, ±2 Monte Carlo errors", **style)
        band = {"color": style["color"], "alpha": 0.2, "linewidth": 0}
        ax.fill_between(x, rate - 2 * error, rate + 2 * error, **band)
        smallest = self.estimates["estimate"].to_numpy()[:2]
        if np.isfinite(smallest).all():
            marks: dict[str, Any] = series_style(1, markers=True) | {"linestyle": "none"}
            ax.plot(smallest, [self.power] * 2, label="smallest detectable", **marks)
        reference_line(ax, y=self.power, x=0)
        reference_line(ax, y=1 - self.level)
        ax.set_xlabel(f"Injected elasticity of {plain(self.outcome)}")
        ax.set(ylabel="Rejections, share of placebo studies", ylim=(0, 1.02))
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
        return ax
