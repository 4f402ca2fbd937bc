"""`fit_trend`: a structural time series model of a Series or a DataFrame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import jaxwage.statespace.frames._tables as tables
from jaxwage import statespace
from jaxwage.errors import InputError, check_count, check_level, check_limit
from jaxwage.frames.calls import raise_unless_ok, takes_tables, warn
from jaxwage.frames.columns import Names
from jaxwage.frames.quantile_labels import probabilities, shown
from jaxwage.numerics.padding import size_class
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import collect, launch, prepare
from jaxwage.statespace._diagnostics import usual_lags
from jaxwage.statespace._examine import examine
from jaxwage.statespace.frames._caveats import coefficient_caveats
from jaxwage.statespace.frames._fitted import TrendFit
from jaxwage.statespace.frames._problem import TrendProblem, read_interventions, read_regressors
from jaxwage.statespace.frames._series import check_variation, read_series

MOST_STATES = 400


@takes_tables
@in_float64
def fit_trend(
    data: pd.Series | pd.DataFrame,
    columns: Names | None = None,
    *,
    time: Names | None = None,
    trend: str = "smooth",
    seasonal: float | None = None,
    stochastic_seasonal: bool = True,
    cycle: bool = False,
    ar: bool = False,
    irregular: bool = True,
    interventions: Any = None,
    regressors: Names | pd.Series | pd.DataFrame | None = None,
    covariance: str | Mapping[str, str | int] = "unrestricted",
    common_trends: int | None = None,
    log: bool = False,
    lags: int | None = None,
    level: float = 0.95,
) -> TrendFit:
    """Fit a trend and other unobserved components by exact maximum likelihood.

    Args:
        data: One series, or one row a date and a column for each of several, fitted jointly.
            A skipped date is a missing value.
        columns: The series; by default every column but `time` and `regressors`.
        time: The column of dates, or two such as `["year", "quarter"]`; by default the index.
        trend: `level`, `drift`, `smooth`, `local_linear`, or the fixed `constant` and `linear`.
        seasonal: The period of a trigonometric seasonal, such as 4.
        stochastic_seasonal: Whether the seasonal pattern evolves.
        cycle: Add a damped stochastic cycle.
        ar: Add an AR(1) component.
        irregular: Add white noise.
        interventions: The dates from which the level shifts.
        regressors: Columns of `data`, or a Series or DataFrame indexed by date.
        covariance: For several series: `unrestricted`, `homogeneous`, `diagonal`,
            `equal_variance` or `distance`; or a mapping from components to forms or ranks.
        common_trends: The rank of the trend's covariance.
        log: Take logarithms of the series first.
        lags: The number of autocorrelations in the Box-Ljung test.
        level: Of the intervals and the bands.
    """
    check_level(level)
    named = None if isinstance(regressors, pd.Series | pd.DataFrame | np.ndarray) else regressors
    series = read_series(data, columns, time, log, besides=named)
    explanatory = read_regressors(regressors, data, time, series.table.index)
    table, notes = _drop_dates_without_regressors(series.table, explanatory)
    model = statespace.Structural(
        trend,
        seasonal=seasonal,
        stochastic_seasonal=stochastic_seasonal,
        cycle=cycle,
        ar=ar,
        irregular=irregular,
        covariance=covariance,
        common_trends=common_trends,
        positions=probabilities(table.columns) if "distance" in str(covariance) else None,
    )
    problem = TrendProblem(model, table, explanatory, read_interventions(interventions, table))
    lags = _check(problem, lags)
    arrays, both_lags = problem.arrays(), (size_class(lags, (32,)), np.int32(lags))

    def examiner(fitted: statespace.Fit) -> Any:
        return prepare(examine, model, fitted.parameters, *both_lags, light=True, **arrays)

    found = launch(statespace.fit, model, light=problem.is_quick, meanwhile=examiner, **arrays)
    examined = examiner(found)()
    found, (parts, checks) = collect((found, examined), "fit")
    raise_unless_ok(found, f"The fit of {', '.join(map(shown, table.columns))}")
    raise_unless_ok(parts, "The smoother")
    if not checks.ok:
        notes.append(warn(f"No diagnostics: {checks.message}"))
    estimates = tables.estimates(problem, found.parameters, parts, level)
    diagnostics = tables.diagnostics(problem, checks)
    if problem.terms:
        notes += coefficient_caveats(problem, found.parameters, estimates, diagnostics)
    return TrendFit(
        title=tables.title(problem, log),
        notes=[*tables.summary(problem, found, checks, lags), *series.notes, *notes],
        log_likelihood=float(found.log_likelihood),
        estimates=estimates,
        components=problem.by_date({"observed": table.to_numpy(), **parts.estimates}),
        std_errors=problem.by_date(parts.std_errors),
        residuals=problem.by_date({"innovation": checks.residuals, **checks.auxiliary}),
        autocorrelations=problem.by_series(checks.autocorrelations, pd.RangeIndex(1, lags + 1)),
        diagnostics=diagnostics,
        labels=[shown(name) for name in table.columns],
        log=log,
        level=level,
        parameters=found.parameters,
        _problem=problem,
        _trend_covariance=parts.trend_covariance[: len(table)],
    )


def _drop_dates_without_regressors(
    table: pd.DataFrame, regressors: pd.DataFrame
) -> tuple[pd.DataFrame, list[str]]:
    lost = np.isnan(regressors.to_numpy(float)).any(axis=1) & _has_value(table)
    if not lost.any():
        return table, []
    note = (
        f"Dates left out for a missing regressor: {lost.sum():,}, the first {table.index[lost][0]}."
    )
    return table.loc[~lost].reindex(table.index), [note]


def _has_value(table: pd.DataFrame) -> np.ndarray:
    return np.sum(~np.isnan(table.to_numpy()), axis=1) > 0


def _check(problem: TrendProblem, lags: int | None) -> int:
    """Refuse what cannot be fitted, and settle the number of lags."""
    model, table = problem.model, problem.table
    count, terms = table.shape[1], len(problem.terms)
    states = count * (len(model.states) + terms)
    check_limit("states", states, MOST_STATES, "Use fewer series, seasons or regressors.")
    least = model.diffuse_states + terms + model.count_parameters() + count
    check_variation(table, least, "this model")
    check_variation(problem.regressors.loc[_has_value(table)], 2, "a regressor")
    residuals = int(problem.counts.min()) - model.diffuse_states - terms
    if lags is None:
        return usual_lags(model, residuals)
    check_count("lags", lags)
    if lags >= residuals:
        raise InputError(f"lags={lags} must be below the number of residuals, {residuals}.")
    return int(lags)
