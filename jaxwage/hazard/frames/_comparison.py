"""Several fits of the wage hazard in one table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage.hazard.frames._band_figure import draw_bands
from jaxwage.hazard.frames._model import EFFECTS
from jaxwage.hazard.frames._result import WageHazard
from jaxwage.reports.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class HazardComparison(Report):
    """The report of `compare_wage_hazards`."""

    title: str
    notes: Sequence[str]
    models: Mapping[str, WageHazard]

    def tidy(self) -> pd.DataFrame:
        """Each model's tidy table, after a column `model`."""
        tables = {name: model.tidy() for name, model in self.models.items()}
        return pd.concat(tables, names=["model"]).reset_index(level=0).reset_index(drop=True)

    def side_by_side(self) -> pd.DataFrame:
        """A column of text for each model: its effects and errors, its size and its formulas."""
        terms = pd.concat([model.estimates for model in self.models.values()])
        terms = terms[terms["kind"].isin(EFFECTS)].drop_duplicates("term")
        terms = terms.assign(kind=terms["kind"].map(EFFECTS.index), by=_modifiers(terms))
        effects = terms.sort_values(["kind", "by", "low", "high"], kind="stable")["term"]
        columns = {name: _column(model) for name, model in self.models.items()}
        rows = dict.fromkeys([*effects, *(row for cells in columns.values() for row in cells)])
        body = [[row, *(cells.get(row, "") for cells in columns.values())] for row in rows]
        return pd.DataFrame(body, columns=["term", *columns])

    def plot(self, ax: "Axes | None" = None, *, percent: bool = False) -> Any:
        """Each model's effects by band, with their intervals."""
        series = {n: m.estimates[m.estimates["kind"] == "bands"] for n, m in self.models.items()}
        levels = "/".join(dict.fromkeys(f"{100 * m.level:g}" for m in self.models.values()))
        return draw_bands(ax, series, f"{levels}% intervals", percent=percent)

    def _display(self) -> pd.DataFrame:
        return self.side_by_side()


def _modifiers(terms: pd.DataFrame) -> np.ndarray:
    return pd.factorize(terms["term"].str.partition(":")[2])[0]


def _column(model: WageHazard) -> dict[str, str]:
    table = model.tidy().dropna(subset="estimate")
    estimates = zip(table["term"], table["estimate"], table["std_error"], strict=True)
    cells = {term: f"{estimate:.3f} ({error:.3f})" for term, estimate, error in estimates}
    cells["Workers"] = f"{model.workers:,.0f}"
    cells["Coefficients"] = f"{model.estimates['estimate'].count():,}"
    cells["Log-likelihood"] = f"{model.log_likelihood:,.0f}"
    return cells | {f"{argument}: {text}": "yes" for argument, text in model.formulas.items()}
