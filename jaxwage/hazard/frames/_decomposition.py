"""The parts of a change in the wage distribution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxwage.reports.figures import new_axes, reference_line, series_style
from jaxwage.reports.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "total": "Total",
    "turnover": "Turnover: joiners less leavers",
    "joiner_wages": "Joiners' wages",
    "stayer_wages": "Stayers' wages",
    "joiner_share": "Joiners' share",
    "stayer_share": "Stayers' share",
}
_PRINTED_ROWS = 20


@dataclass(frozen=True, repr=False, eq=False)
class TurnoverDecomposition(Report):
    """The report of `decompose_wage_change`.

    Attributes:
        parts: One row a `wage`, with the `total` change and a column for each of its parts.
        shares: The movers' shares of employment, before and after.
    """

    title: str
    notes: Sequence[str]
    parts: pd.DataFrame
    shares: Mapping[str, float]

    def tidy(self) -> pd.DataFrame:
        """One row for each `wage` and `term`."""
        return self.parts.melt("wage", var_name="term", value_name="estimate")

    def plot(self, ax: "Axes | None" = None) -> Any:
        """The total change and its parts, by wage."""
        axes, wages = new_axes(ax), self.parts["wage"]
        total = 100 * self.parts["total"]
        axes.fill_between(wages, total, color="0.85", linewidth=0, label=_LABELS["total"])
        for number, name in enumerate(self.parts.columns[2:]):
            axes.plot(wages, 100 * self.parts[name], label=_LABELS[name], **series_style(number))
        reference_line(axes, y=0)
        axes.set_xlabel("Real wage (currency units)")
        axes.set_ylabel("Change in the share at or below\n(percentage points)")
        axes.legend(frameon=False)
        return axes

    def _display(self) -> pd.DataFrame:
        return self.parts.iloc[:: -(-len(self.parts) // _PRINTED_ROWS)]
