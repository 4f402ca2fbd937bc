"""What `fit_trend` returns: a report that can answer further questions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxwage import statespace
from jaxwage.errors import InputError, check_choice, check_count, check_limit, suggest
from jaxwage.frames.calls import key_from, raise_unless_ok, takes_tables
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import run
from jaxwage.reports.report import Report
from jaxwage.statespace._model import homogeneous, without
from jaxwage.statespace.frames import _figures
from jaxwage.statespace.frames._caveats import (
    misfit_caveats,
    passing_noise_caveats,
    short_sample_caveats,
)
from jaxwage.statespace.frames._contrasts import contrast_weights
from jaxwage.statespace.frames._problem import TrendProblem, read_regressors
from jaxwage.statespace.frames._rows import ALPHA
from jaxwage.statespace.frames._series import dates_from, position
from jaxwage.statespace.frames._tables import inference as infer
from jaxwage.statespace.frames._tables import interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_HORIZON = 1000


@dataclass(frozen=True, repr=False, eq=False)
class TrendFit(Report):
    """The report of `fit_trend`. With several series, columns are (component, series).

    Attributes:
        log_likelihood: Durbin and Koopman's exact diffuse one.
        components: By date, the `observed` values and each smoothed component. `trend` includes
            level shifts, and `signal` is everything but the `irregular`.
        std_errors: The components' root mean square errors.
        residuals: The standardised `innovation`, and the auxiliary residuals: t-ratios of an
            outlier (`irregular`) or of a break in the `level` or `slope` at each date.
        autocorrelations: Of the innovations, by lag.
        diagnostics: A row for each series.
        parameters: With `model`, what the array functions take.
    """

    title: str
    notes: Sequence[str]
    log_likelihood: float
    estimates: pd.DataFrame
    components: pd.DataFrame
    std_errors: pd.DataFrame
    residuals: pd.DataFrame
    autocorrelations: pd.DataFrame
    diagnostics: pd.DataFrame
    labels: Sequence[str]
    log: bool
    level: float
    parameters: statespace.Parameters
    _problem: TrendProblem
    _trend_covariance: np.ndarray

    def tidy(self) -> pd.DataFrame:
        """The variances, and each intervention and regressor with its t-ratio."""
        return self.estimates.copy()

    def _display(self) -> pd.DataFrame:
        table = self.tidy().dropna(axis=1, how="all")
        # Four decimals would hide most of a variance.
        return table.assign(estimate=[f"{value:.5g}" for value in table["estimate"]])

    @property
    def model(self) -> statespace.Structural:
        return self._problem.model

    @property
    def variances(self) -> pd.Series | dict[str, pd.DataFrame]:
        """Each disturbance's variance; for several series, its covariance matrix."""
        given, names = self.parameters.variances, self._problem.table.columns
        if len(names) == 1:
            return pd.Series({name: given[name].item() for name in self.model.components})
        return {name: self._problem.by_series(given[name], names) for name in self.model.components}

    @in_float64
    def contrast(self, start: Any = None, end: Any = None) -> pd.Series | pd.DataFrame:
        """The change in the trend, with its exact error; by default over the observed span.

        Several series give a row each.
        """
        table = self._problem.table
        seen = table.dropna(how="all").index
        first = position(seen[0] if start is None else start, table.index, "start")
        last = position(seen[-1] if end is None else end, table.index, "end")
        found = self._run(statespace.level_contrast, start=np.array(first), end=np.array(last))
        pairs = zip(found.estimate, found.std_error, strict=True)
        rows = pd.DataFrame([infer(*pair, self.level) for pair in pairs], table.columns)
        name = f"{table.index[first]} to {table.index[last]}"
        return rows.iloc[0].rename(name) if len(rows) == 1 else rows

    @in_float64
    def weights(self, date: Any) -> pd.Series | pd.DataFrame:
        """The weight of each value in the trend at `date`.

        With several series, the columns name the trend and then the series weighted.
        """
        table = self._problem.table
        row = np.array(position(date, table.index, "date"))
        found = self._run(statespace.smoother_weights, date=row).weights
        if table.shape[1] == 1:
            return pd.Series(np.array(found[: len(table), 0, 0]), table.index, name="weight")
        return self._problem.by_date({name: found[..., i] for i, name in enumerate(table.columns)})

    @takes_tables
    @in_float64
    def forecast(
        self, horizon: int, *, regressors: pd.Series | pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """The series and its trend at the next dates. `regressors` gives their future values."""
        check_count("horizon", horizon)
        check_limit("dates ahead", horizon, MOST_HORIZON, "These models suit short forecasts.")
        problem = self._problem
        dates = dates_from(problem.table.index, len(problem.table) + np.arange(horizon))
        future = read_regressors(regressors, pd.DataFrame(index=dates), None, dates)
        future = future.reindex(columns=problem.regressors.columns)
        if (lacking := future.isna()).to_numpy().any():
            raise InputError(
                f"The forecast needs {lacking.any().idxmax()!r} from {dates[0]} to {dates[-1]}. "
                "Pass regressors=, indexed by date."
            )
        matrix = np.vstack([problem.regressors.to_numpy(float), future.to_numpy(float)])
        y = problem.table.to_numpy()
        found = self._run(statespace.forecast, y=y, regressors=matrix, horizon=int(horizon))
        paths = interval(found.estimate, found.std_error, self.level)
        paths |= {"trend": found.trend, "trend_error": found.trend_error}
        return pd.DataFrame(problem.by_date(paths, dates)[list(paths)])

    @in_float64
    def principal_components(self, component: str | None = None) -> pd.DataFrame:
        """Each principal component's variance, share and loadings; by default of the trend's."""
        names = self.model.components
        if component is None:
            component = next((name for name in ("slope", "level") if name in names), names[0])
        check_choice("component", component, names)
        matrix = self.parameters.variances[component]
        found = run(statespace.principal_components, matrix, light=True)
        raise_unless_ok(found, f"The {component}'s covariance")
        values = np.column_stack([found.variances, found.shares, found.loadings.T])
        index = pd.RangeIndex(1, len(values) + 1, name="component")
        return pd.DataFrame(values, index, ["variance", "share", *self._problem.table.columns])

    @in_float64
    def test_variance(
        self, component: str, *, inference: str = "simulated", draws: int = 999, seed: int = 0
    ) -> pd.Series:
        """The likelihood-ratio test that a component's variance is zero."""
        null = without(self.model, component)
        found = self._compare(null, inference, draws, seed)
        if found["p_value"] <= ALPHA:
            rivalled = component in ("level", "slope") and not self.model.ar
            if not (rivalled and passing_noise_caveats(self._problem, null, self.log_likelihood)):
                misfit_caveats(self._problem, self.diagnostics)
        return found

    @in_float64
    def test_homogeneity(
        self, *, inference: str = "asymptotic", draws: int = 999, seed: int = 0
    ) -> pd.Series:
        """The likelihood-ratio test that all covariance matrices are proportional."""
        if len(self.labels) == 1 or set(self.model.forms) != {"unrestricted"}:
            raise InputError("Homogeneity is tested on several series, fitted 'unrestricted'.")
        found = self._compare(homogeneous(self.model), inference, draws, seed)
        if found["p_value"] <= ALPHA:
            misfit_caveats(self._problem, self.diagnostics)
            if inference == "asymptotic":
                short_sample_caveats(self._problem, *found[["statistic", "degrees_of_freedom"]])
        return found

    def plot(self, ax: "Axes | None" = None, *, series: Any = None) -> Any:
        """The components of one series with their bands; for several, their indexed trends."""
        if series is None and len(self.labels) > 1:
            return self.plot_trends(ax)
        estimates, errors = (self._of(x, series) for x in (self.components, self.std_errors))
        label = "log " * self.log + self.labels[self._position(series)]
        return _figures.draw_components(ax, estimates, errors, self.level, label)

    def plot_trends(self, ax: "Axes | None" = None) -> "Axes":
        """Each trend, indexed to zero at the first observed date."""
        trends = self._part(self.components, "trend")[self._span()]
        dates = self.components.index[self._span()]
        return _figures.draw_trends(ax, dates, trends, self.labels, self.log)

    def plot_diagnostics(self, ax: "Axes | None" = None, *, series: Any = None) -> "list[Axes]":
        """Innovations, their correlogram and normal quantiles, and the auxiliary residuals."""
        residuals = self._of(self.residuals, series)
        correlations = self.autocorrelations.iloc[:, self._position(series)]
        return _figures.draw_diagnostics(ax, residuals, correlations, self.level)

    def plot_ratios(
        self, ax: "Axes | None" = None, *, contrasts: Any = "ratios", antilog: bool | None = None
    ) -> "list[Axes]":
        """The trend of each contrast with its band. With `antilog`, the default after `log=True`,
        differences of logarithms are shown as ratios.
        """
        weights = contrast_weights(self._problem.table, contrasts)
        matrix, span = weights.to_numpy(), self._span()
        variance = np.einsum("ci,tij,cj->tc", matrix, self._trend_covariance, matrix)
        table = self._problem.table
        observed = np.where(matrix == 0, 0, table.to_numpy()[:, None] * matrix).sum(axis=2)
        paths = observed, self._part(self.components, "trend") @ matrix.T, variance.clip(0) ** 0.5
        frames = [pd.DataFrame(np.asarray(x), table.index, weights.index)[span] for x in paths]
        return _figures.draw_ratios(
            ax, frames, self.level, self.log if antilog is None else antilog
        )

    def _run(self, function: Any, **options: Any) -> Any:
        arguments = self._problem.arrays() | options
        found = run(function, self.model, self.parameters, light=True, **arguments)
        raise_unless_ok(found, function.__name__)
        return found

    def _compare(self, null: Any, inference: str, draws: int, seed: int) -> pd.Series:
        arguments = self._problem.arrays(refitted=inference != "asymptotic")
        arguments |= {"inference": inference, "draws": draws}
        found = run(statespace.likelihood_ratio_test, key_from(seed), null, self.model, **arguments)
        raise_unless_ok(found, "The likelihood-ratio test")
        names = (
            "statistic",
            "degrees_of_freedom",
            "p_value",
            "null_log_likelihood",
            "log_likelihood",
        )
        return pd.Series({name: float(getattr(found, name)) for name in names}, name=inference)

    def _part(self, table: pd.DataFrame, name: str) -> np.ndarray:
        return table[name].to_numpy().reshape(len(table), -1)

    def _span(self) -> slice:
        """The rows from the first observed value to the last."""
        seen = np.flatnonzero(~np.isnan(self._part(self.components, "observed")).all(axis=1))
        return slice(seen[0], seen[-1] + 1)

    def _position(self, series: Any) -> int:
        for names in (list(self.diagnostics.index), list(self.labels)):
            if series in names:
                return names.index(series)
        if series is None and len(self.labels) == 1:
            return 0
        raise InputError(f"series={series!r} must name a series. {suggest(series, self.labels)}")

    def _of(self, table: pd.DataFrame, series: Any) -> Any:
        """One series' columns, over the observed span."""
        own = table.iloc[self._span(), self._position(series) :: len(self.labels)]
        return own.set_axis(own.columns.get_level_values(0), axis=1)
