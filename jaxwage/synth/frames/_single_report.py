"""The report of `fit_synthetic_control`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxwage.errors import InputError, check_number
from jaxwage.reports.report import Report
from jaxwage.synth.frames._path_figures import draw_gaps, draw_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class SyntheticControl(Report):
    """One treated unit against its synthetic control.

    Attributes:
        weights: Every donor's weight, zeros included.
        predictor_weights: Those of the standardised predictors; `None` without predictors.
        balance: Each predictor for the treated unit, its synthetic control and the mean donor.
        pre_mspe: The mean squared gap over the dates fitted.
        lower_bound: The least that any donor weights could reach.
        path: The `actual` and `synthetic` outcome and their `gap`, by date.
        placebos: One row a donor, with its effects and errors as if it had been treated.
        placebo_gaps: Their gaps, dates by donors.
    """

    title: str
    notes: Sequence[str]
    outcome: Hashable
    treated: Hashable
    start: Any
    estimates: pd.DataFrame
    weights: pd.Series
    predictor_weights: pd.Series | None
    balance: pd.DataFrame | None
    pre_mspe: float
    lower_bound: float
    path: pd.DataFrame
    placebos: pd.DataFrame
    placebo_gaps: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        """The mean gap from the start on, that gap as a share, and the ratio of errors.

        The first two have two-sided p-values and intervals from their percentile `rank` among the
        placebos. The p-value of `mspe_ratio` is the share of units with a ratio as large.
        """
        return self.estimates.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The actual and the synthetic outcome."""
        return draw_path(ax, self.path, self.treated, self.start, self.outcome)

    def plot_gap(self, ax: "Axes | None" = None) -> "Axes":
        """The actual less the synthetic outcome."""
        return self._draw_gaps(ax, self.placebo_gaps.iloc[:, :0])

    def plot_placebos(self, ax: "Axes | None" = None, *, ratio: float | None = None) -> "Axes":
        """The gap among the placebos'; with `ratio`, those within that multiple of its MSPE."""
        if self.placebos.empty:
            raise InputError("No placebos were fitted. Fit again with placebos=True.")
        if ratio is None:
            return self._draw_gaps(ax, self.placebo_gaps)
        check_number("ratio", ratio, lambda x: x > 0, "a number above 0")
        close = self.placebos["pre_mspe"].to_numpy() < ratio * self.pre_mspe
        return self._draw_gaps(ax, self.placebo_gaps.take(close.nonzero()[0], axis=1))

    def _draw_gaps(self, ax: "Axes | None", placebos: pd.DataFrame) -> "Axes":
        return draw_gaps(ax, self.path["gap"], placebos, self.treated, self.start, self.outcome)
