"""The report of `estimate_spillovers` and `estimate_quantile_effects`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.quantiles.frames._figure import add_legend, draw_effects
from jaxwage.quantiles.frames._words import describe, heading, ordinal
from jaxwage.reports.figures import new_panels
from jaxwage.reports.report import Report
from jaxwage.reports.tables import html_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIDY = ["quantile", "estimate", "std_error", "p_value", "conf_low", "conf_high"]
_MOST_PANELS = 60


@dataclass(frozen=True, repr=False, eq=False)
class QuantileReport(Report):
    """Effects on wage percentiles, for each *variant*: a rise, method, comparator and inference.

    Attributes:
        estimates: Every estimate. Beyond the tidy columns it has the band (`band_low`,
            `band_high`), `adjusted_p_value`, and the percentiles under the new minimum; `listed`
            marks the rows of `tidy()` and `tested` those of the joint test.
        joint_tests: One row a variant: the largest t-ratio (`statistic`), its `p_value`, the
            band's `critical_value`, and `reach`, the highest quantile with a significant positive
            effect (NaN if none has one).
        percentiles: The wages at each percentile before and after. For spillovers, also the
            new `minimum_wage`, the `change` in logs, and the change that `compliance` alone would
            cause.
        level: Of the intervals, the band and the reach.
    """

    title: str
    notes: Sequence[str]
    estimates: pd.DataFrame
    joint_tests: pd.DataFrame
    percentiles: pd.DataFrame
    level: float

    @property
    def joint_p_value(self) -> float:
        """For the hypothesis of no positive effect at any tested percentile."""
        return self._only("p_value")

    @property
    def reach(self) -> float:
        """The highest quantile at which the joint test finds a positive effect, or else NaN."""
        return self._only("reach")

    def tidy(self) -> pd.DataFrame:
        """One row a percentile, after a column for whatever differs between variants."""
        rows = np.flatnonzero(self.estimates["listed"].to_numpy())
        names = self._varying() + _TIDY
        return pd.DataFrame({name: self.estimates[name].array[rows] for name in names})

    def side_by_side(self) -> pd.DataFrame:
        """Standard errors in columns, as in Stewart's Table 2, or comparators, as in Table 3."""
        table, varying = self.tidy(), self._varying()
        across = next((k for k in ("inference", "comparator", "method") if k in varying), None)
        if across is None:
            return table
        shared = [key for key in varying if key != across] + ["quantile"]
        shared += ["estimate"] * (across == "inference")
        own = ["std_error" if across == "inference" else "estimate", "p_value"]
        groups = list(table.groupby(across, sort=False, dropna=False))
        wide = groups[0][1].loc[:, shared].reset_index(drop=True)
        for value, group in groups:
            for column in own:
                wide[f"{column}_{'none' if value != value else value}"] = group[column].to_numpy()
        return wide

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None, *, band: bool = True) -> Any:
        """Effects by percentile with their intervals, as in Stewart's Figures 1 to 3.

        Each rise, method and comparator has a panel, drawn with the first inference asked for.
        Returns the axes, or an array of them if there are several.
        """
        first = self.estimates[self.estimates["inference"] == self.estimates["inference"].iloc[0]]
        keys = [key for key in self._varying() if key != "inference"]
        groups = [group for _, group in first.groupby(keys or "after", sort=False, dropna=False)]
        if len(groups) > _MOST_PANELS:
            raise InputError(f"{len(groups)} panels are too many to read. Estimate fewer at once.")
        columns = 2 if len(groups) == 4 else min(len(groups), 3)
        rows = -(-len(groups) // columns)
        size = (6.8, 4.4) if len(groups) == 1 else (3.9 * columns, 0.9 + 2.7 * rows)
        panels = new_panels(ax, len(groups), columns=columns, size=size, sharey=True)
        for number, (panel, group) in enumerate(zip(panels, groups, strict=True)):
            variant = group.iloc[0]
            rise = self.percentiles["before"] == variant["before"]
            rise &= self.percentiles["after"] == variant["after"]
            named = keys or [k for k in ("before", "after", "method", "comparator") if k in group]
            title = describe({key: variant[key] for key in named})
            draw_effects(panel, group, self.percentiles[rise], title, self.level, band=band)
            panel.set_ylabel("" if number % columns else "Effect on the wage (log points)")
        add_legend(panels, own_figure=ax is None)
        return panels[0] if len(panels) == 1 else np.array(panels, dtype=object)

    def _display(self) -> pd.DataFrame:
        """With a short heading for each standard error, so that Table 2 fits a page."""
        table = self.side_by_side()
        return table.rename(columns=heading) if "std_error" not in table else table

    def _varying(self) -> list[str]:
        tests = self.joint_tests
        if len(tests) == 1:
            return []
        rises = ["before", "after"] * (len(tests[["before", "after"]].drop_duplicates()) > 1)
        others = [key for key in ("method", "comparator", "inference") if key in tests]
        return rises + [key for key in others if tests[key].nunique(dropna=False) > 1]

    def _only(self, column: str) -> float:
        if len(self.joint_tests) > 1:
            raise InputError(
                f"This report has {len(self.joint_tests)} joint tests. Read them in .joint_tests."
            )
        return float(self.joint_tests[column].iloc[0])

    def _verdicts(self) -> list[str]:
        lines, keys = [], self._varying()
        for test in self.joint_tests.to_dict("records"):
            name = f" ({describe({key: test[key] for key in keys})})" if keys else ""
            found = "no percentile can be tested"
            if not np.isnan(test["p_value"]):
                # The simulated p-value has a floor.
                found = "p < 0.001" if test["p_value"] < 0.001 else f"p = {test['p_value']:.3f}"
            if not np.isnan(test["reach"]):
                found += f"; effects reach the {ordinal(test['reach'])} percentile"
            lines.append(f"Joint test of no positive effect{name}: {found}.")
        return lines

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self._verdicts()])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + "".join(html_text(line, "div") for line in self._verdicts())
