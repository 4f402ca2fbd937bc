"""The report of `choose_predictors`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxwage.reports.figures import new_axes, plain, series_style
from jaxwage.reports.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class PredictorChoice(Report):
    """Predictor sets, judged by the donors' errors.

    Attributes:
        best: The name of the set with the least error after the start.
        studies: The pooled study of each set, by name.
    """

    title: str
    notes: Sequence[str]
    outcome: Hashable
    scores: pd.DataFrame
    best: Any
    studies: Mapping[Any, Any]

    def tidy(self) -> pd.DataFrame:
        """One row a set: the donors' errors, and the Hodges-Lehmann `estimate` that it gives."""
        return self.scores.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The donors' errors before and after the start."""
        ax, places = new_axes(ax), range(len(self.scores))
        labels = {"post_rmspe": "After the start (validation)", "pre_rmspe": "Before (training)"}
        for number, (column, label) in enumerate(labels.items()):
            style: dict[str, Any] = series_style(number, markers=True) | {"linestyle": "none"}
            ax.plot(places, self.scores[column], label=label, **style)
        ax.set_xticks(places, [plain(name) for name in self.scores["term"]])
        ax.set(xlabel="Predictor set", ylabel=plain(f"Donors' RMSPE of {self.outcome}"))
        ax.margins(0.15)
        ax.legend(frameon=False)
        return ax
