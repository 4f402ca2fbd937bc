"""Checks of a fit's residuals: whether its one spike fits, and whether workers are independent."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from jaxwage.frames.calls import key_from, warn
from jaxwage.hazard import Counts, Design, Fit, Grid, cell_hazards
from jaxwage.hazard._dispersion import MOST_SETS, dispersion
from jaxwage.hazard._spike import Residuals, check_fit
from jaxwage.hazard.frames._sample import Groups
from jaxwage.hazard.frames._solving import SPIKE_DRAWS, FittedCells
from jaxwage.numerics.padding import pad_to
from jaxwage.programs.running import run
from jaxwage.reports.figures import new_panels, reference_line, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A check warns at this level, so that a model which fits seldom gets a warning.
_LEVEL = 0.01


@dataclass(frozen=True)
class SpikeCheck:
    """The test of the spike, and its `observed` and `fitted` hazard by real `minimum_wage`."""

    statistic: float
    p_value: float
    levels: pd.DataFrame

    def plot(self, ax: Any) -> "list[Axes]":
        """The two hazards, and the gap between them. A point's area follows its workers."""
        table = self.levels
        known = bool(table["observed"].notna().any())
        panels = new_panels(ax, 1 + known, sharex=True)
        x, area = table["minimum_wage"], 8 + 70 * table["at_risk"] / table["at_risk"].max()
        fitted, observed = series_style(0)["color"], series_style(1)["color"]
        panels[0].scatter(x, 100 * table["fitted"], 60, fitted, marker="_", label="Fitted")
        panels[0].set_ylabel("Hazard in the\nminimum's band (%)")
        if known:
            dots = {"s": area, "color": observed, "alpha": 0.75, "linewidths": 0}
            panels[0].scatter(x, 100 * table["observed"], label="Observed", zorder=0.9, **dots)
            panels[1].scatter(x, 100 * (table["observed"] - table["fitted"]), **dots)
            panels[1].set_ylabel("Observed less fitted\n(percentage points)")
            reference_line(panels[1], y=0)
        if np.isfinite(self.p_value):
            panels[0].set_title(f"Test that the spike fits: {_p(self.p_value)}", fontsize=10)
        panels[0].legend(frameon=False)
        panels[-1].set_xlabel("Real minimum wage")
        return panels


def check_residuals(
    grid: Grid, cells: FittedCells, groups: Groups, seed: int
) -> tuple[SpikeCheck | None, list[str]]:
    """The check of the spike, if the model has one, and the warnings."""
    design, counts, fitted, _ = cells
    if design._spike == len(design._cuts):
        return None, []
    test, residuals = run(check_fit, key_from(seed), design, counts, fitted, SPIKE_DRAWS)
    sums = (residuals.at_risk, residuals.events, residuals.expected)
    check = SpikeCheck(float(test.statistic), float(test.p_value), _levels(grid, groups, *sums))
    if check.p_value <= _LEVEL and design.spike_reference is None:
        message = (
            f"One spike does not fit minimums at every level ({_p(check.p_value)}; see "
            ".plot_spike()). The misfit can pass for a spillover in the bands above. Pass "
            "spike='varying' to let the spike vary with the minimum."
        )
        return check, [warn(message)]
    if np.isfinite(fitted.degrees_of_freedom):
        return check, []
    return check, _shared_shock_notes(design, counts, fitted, residuals, groups)


def fitted_spike(design: Design, fitted: Fit, groups: Groups) -> SpikeCheck:
    """The fitted side alone, for a report that was saved without its residuals."""
    hazards = run(cell_hazards, design, fitted._optimum.parameters, light=True)[:, : len(groups)]
    at_risk = groups.sizes * np.cumprod(np.vstack([np.ones(len(groups)), 1 - hazards[:-1]]), axis=0)
    distance = np.array(design.grid._cents)[:, None] - _minimum_edges(design.grid, groups)[None]
    at_risk *= np.searchsorted(design._cuts, distance, side="right") == design._spike
    sums = (at_risk.sum(axis=0), np.full(len(groups), np.nan), (at_risk * hazards).sum(axis=0))
    return SpikeCheck(np.nan, np.nan, _levels(design.grid, groups, *sums))


def _p(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def _minimum_edges(grid: Grid, groups: Groups) -> np.ndarray:
    edges = np.array(grid._cents)
    return edges[np.searchsorted(edges, np.round(100 * (groups.minimum_wage / groups.deflator)))]


def _levels(grid: Grid, groups: Groups, *sums: Any) -> pd.DataFrame:
    """The groups' weights at risk, events and expected events, as hazards by the minimum's bin."""
    edges, level = np.unique(_minimum_edges(grid, groups), return_inverse=True)
    totals = np.array([np.bincount(level, part[: len(groups)]) for part in sums])
    (at_risk, events, expected), edges = totals[:, totals[0] > 0], edges[totals[0] > 0]
    hazards = {"observed": events / at_risk, "fitted": expected / at_risk}
    return pd.DataFrame({"minimum_wage": edges / 100, "at_risk": at_risk, **hazards})


def _laws(groups: Groups) -> np.ndarray:
    """A number for each minimum and, if some covariate looks like the regions, for each of those.

    That is the one with the most levels, of those whose levels each meet few of the minimums.
    """
    minimums, level = np.unique(groups.minimum_wage, return_inverse=True)
    laws, most = level, 1
    for _, column in groups.columns.items():
        codes, values = pd.factorize(column, sort=True)
        pairs, law = np.unique(codes * len(minimums) + level, return_inverse=True)
        is_minimum = len(pairs) == len(values) == len(minimums)
        if most < len(values) and len(pairs) <= len(values) * len(minimums) / 2 and not is_minimum:
            laws, most = law, len(values)
    return laws


def _shared_shock_notes(
    design: Design, counts: Counts, fitted: Fit, residuals: Residuals, groups: Groups
) -> list[str]:
    """Warn if the workers under one nominal minimum err together. Many sets are pooled."""
    level = _laws(groups)
    sets = pad_to(level * MOST_SETS // (level.max() + 1), design.groups)
    pearson, freedom = map(float, run(dispersion, design, counts, fitted, residuals, sets))
    if freedom < 1 or not special.chdtrc(freedom, pearson) <= _LEVEL:
        return []
    return [
        warn(
            "The errors treat workers as independent, but those under one minimum depart from the "
            f"model together: the variance of their residuals is {pearson / freedom:.1f} times "
            "what chance gives. So the intervals are too narrow, and placebo laws would be "
            "significant. Pass cluster=, with the regions that set the minimum."
        )
    ]
