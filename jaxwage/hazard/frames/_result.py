"""A fitted wage hazard, and what can be read off it."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxwage.errors import EstimationError, InputError, suggest
from jaxwage.frames.calls import raise_unless_ok, takes_tables, warn
from jaxwage.hazard import Fit
from jaxwage.hazard.frames._band_figure import draw_bands
from jaxwage.hazard.frames._checks import SpikeCheck, fitted_spike
from jaxwage.hazard.frames._distributions import (
    CounterfactualReport,
    DistributionReport,
    ReachReport,
)
from jaxwage.hazard.frames._inference import Inference
from jaxwage.hazard.frames._model import EFFECTS, Model
from jaxwage.hazard.frames._notes import listing
from jaxwage.hazard.frames._predict import Prediction
from jaxwage.hazard.frames._sample import Groups
from jaxwage.programs.host import in_float64
from jaxwage.reports.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIDY = ["term", "estimate", "std_error", "p_value", "conf_low", "conf_high"]
Group = Mapping[Hashable, Any] | pd.DataFrame | None


class WaldTest(NamedTuple):
    """The Wald statistic over the number of restrictions, its p-value and the terms tested."""

    statistic: float
    p_value: float
    terms: tuple[str, ...]


@dataclass(frozen=True, repr=False, eq=False)
class WageHazard(Report):
    """The report of `fit_wage_hazard`.

    Where a method takes a `group`, `None` means all workers of the fit; a dict such as
    `{"educ": [1, 2], "year": 2023}` picks among them by columns of the model; and a DataFrame
    holds any workers, real or made up, with those columns. It needs no wage.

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
    _model: Model
    _groups: Groups
    _fitted: Fit
    _inference: Inference
    _spike: SpikeCheck | None = None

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
        table = table[table["kind"] != "spike_slopes"]
        names = table["term"].str.extract(r"\d\)?:(.*)$", expand=False)
        labels = ("Shift with " + names).where(table["kind"] == "band_interactions", table["kind"])
        labels = labels.replace({"bands": "Minimum", "coming_bands": "Coming minimum"})
        series = {str(label): rows for label, rows in table.groupby(labels, sort=False)}
        return draw_bands(ax, series, f"{100 * self.level:g}% intervals", percent=percent)

    @property
    def bins(self) -> np.ndarray:
        """The bins' upper edges."""
        return self._model.grid.edges

    @property
    def segments(self) -> np.ndarray:
        """The real wages at which the effects of covariates change."""
        return self.bins[np.array(self._model.grid._stops[:-1], dtype=int) - 1]

    @property
    def covariance(self) -> pd.DataFrame:
        """The analytic covariance of all coefficients."""
        names = pd.Index(self.estimates["term"])
        return pd.DataFrame(np.array(self._fitted.covariance), index=names, columns=names)

    @in_float64
    def joint_test(self, terms: str | Sequence[str] = "spillovers") -> WaldTest:
        """Test that several coefficients are all zero, by the inference of the fit.

        Args:
            terms: Names from `tidy()`, or the sets `"spillovers"` (the bands above the minimum),
                `"bands"`, `"band_interactions"`, `"spike_slopes"`, `"heaping"` and
                `"coming_bands"`.
        """
        table = self.estimates
        chosen = table.iloc[self._positions([terms] if isinstance(terms, str) else terms)]
        if lost := chosen["term"][chosen["reason"] != ""].tolist():
            raise EstimationError(f"No estimate of {listing(lost)}. Name the other terms to test.")
        test = self._inference.test(self._fitted, chosen.index.to_numpy())
        raise_unless_ok(test, f"The joint test of {len(chosen)} terms")
        return WaldTest(float(test.statistic), float(test.p_value), tuple(chosen["term"]))

    @in_float64
    def spike_test(self) -> WaldTest:
        """The score test that the spike fits minimums at every level.

        The alternative is a spike that varies with the log of the real minimum or, under
        `spike="varying"`, with its square too. The test is NaN if the model leaves nothing to
        test, as with a single level of the minimum.
        """
        check, bands = self._spike_check(), self.estimates[self.estimates["kind"] == "bands"]
        power = "" if self._model.spike_reference is None else " squared"
        term = f"{bands['term'][bands['high'] > 0].iloc[0]}:log minimum{power}"
        return WaldTest(check.statistic, check.p_value, (term,))

    @in_float64
    def plot_spike(self, ax: Any = None) -> Any:
        """The observed and the fitted spike at each level of the minimum, in two panels."""
        return self._spike_check().plot(ax)

    def _spike_check(self) -> SpikeCheck:
        if self._spike is not None:
            return self._spike
        if self._model.bands[-1] <= 0:
            raise InputError("No band holds the minimum, so there is no spike. Add a cut above 0.")
        warn("This report was saved without the observed spike. Fit it again to test and see it.")
        design = self._model.design(self._groups, len(self._fitted._optimum.weights))
        return fitted_spike(design, self._fitted, self._groups)

    @takes_tables
    @in_float64
    def distribution(
        self,
        group: Group = None,
        *,
        quantiles: Iterable[float] | None = None,
        relative: bool = False,
    ) -> DistributionReport:
        """The fitted distribution function, density, hazard and quantiles of real wages.

        Args:
            group: Whose distribution.
            quantiles: Probabilities. By default the multiples of 0.05 that lie within the bins.
            relative: Measure each wage from the minimum of its own group.
        """
        return self._predict(group).distribution(quantiles, relative)

    @takes_tables
    @in_float64
    def counterfactual(
        self,
        group: Group = None,
        *,
        minimum_wage: float | Callable[[np.ndarray], Any] | None = None,
        quantiles: Iterable[float] | None = None,
        relative: bool = False,
    ) -> CounterfactualReport:
        """The distribution without a minimum, or under another, beside the fitted one.

        Args:
            group: Whose distribution.
            minimum_wage: `None` for no minimum, a nominal amount for all, or a function of the
                actual minimums, such as `lambda old: np.maximum(old, 15)`.
            quantiles: As in `distribution`.
            relative: Measure each wage from the actual minimum of its own group.
        """
        return self._predict(group).counterfactual(minimum_wage, quantiles, relative)

    @takes_tables
    @in_float64
    def spillover_reach(self, group: Group = None) -> ReachReport:
        """The percentile at the top of each band above the minimum, and how far effects go."""
        return self._predict(group).reach(self.estimates.iloc[self._positions(["spillovers"])])

    def _predict(self, group: Group) -> Prediction:
        return Prediction.of(self._model, self._fitted, self._groups, group, self.level)

    def _positions(self, names: Iterable[str]) -> np.ndarray:
        table = self.estimates
        sets = {kind: table["kind"] == kind for kind in table["kind"].unique()}
        if (above := sets["bands"] & (table["low"] > 0)).any():
            sets["spillovers"] = above
        chosen = np.zeros(len(table), bool)
        for name in names:
            found = sets.get(name, table["term"] == name).to_numpy()
            if not found.any():
                hint = suggest(name, [*sets, *table["term"][::-1]])
                raise InputError(f"This model has no terms {name!r}. {hint}")
            chosen |= found
        if not chosen.any():
            raise InputError("terms is empty. Name at least one, as in terms='spillovers'.")
        return np.flatnonzero(chosen)
