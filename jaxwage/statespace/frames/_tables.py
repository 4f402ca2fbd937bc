"""The tables and sentences of a fitted trend."""

from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxwage import statespace
from jaxwage.frames.quantile_labels import shown
from jaxwage.statespace._diagnostics import box_ljung_degrees
from jaxwage.statespace.frames._problem import TrendProblem

_TRENDS = {
    "level": "Local level",
    "drift": "Random walk with drift",
    "smooth": "Smooth trend",
    "local_linear": "Local linear trend",
    "constant": "Constant level",
    "linear": "Linear trend",
}


def title(problem: TrendProblem, log: bool) -> str:
    model, table = problem.model, problem.table
    seasonal = "seasonal" if model.stochastic_seasonal else "fixed seasonal"
    parts = {seasonal: model.seasonal, "cycle": model.cycle, "AR(1)": model.ar}
    names = [_TRENDS[model.trend], *(name for name, used in parts.items() if used)]
    subject = "log " * log + ", ".join(map(shown, table.columns))
    return f"{' + '.join(names)} of {subject}, {table.index[0]} to {table.index[-1]}"


def summary(
    problem: TrendProblem, found: statespace.Fit, checks: statespace.Diagnostics, lags: int
) -> list[str]:
    count = problem.model.count_parameters(problem.table.shape[1])
    values = int(problem.counts.sum())
    lines = [f"Log-likelihood {found.log_likelihood:.4f}; {values:,} values, {count} parameters."]
    if problem.table.shape[1] > 1:
        forms = zip(problem.model.components, problem.model.forms, strict=True)
        named = [f"{name} {'of rank ' * isinstance(form, int)}{form}" for name, form in forms]
        return [*lines, f"Covariances: {', '.join(named)}. See .variances and .diagnostics."]
    if checks.ok:
        row = {name: column[0] for name, column in _diagnostic_columns(checks).items()}
        names = {
            "box_ljung": f"Box-Ljung Q({lags}, {box_ljung_degrees(problem.model, lags)})",
            "bowman_shenton": "Bowman-Shenton",
            "seasonal": "seasonal chi-squared",
        }
        tests = [
            f"{names[n]} {row[n]:.2f} (p = {row[f'{n}_p_value']:.3f})" for n in names if n in row
        ]
        error, first_lag = row["prediction_error"], row["r1"]
        lines.append(f"Prediction standard error {error:.4g}; r(1) {first_lag:.3f}.")
        lines.append("; ".join(tests) + ".")
    return lines


def diagnostics(problem: TrendProblem, checks: statespace.Diagnostics) -> pd.DataFrame:
    return pd.DataFrame(_diagnostic_columns(checks), problem.table.columns.rename("series"))


def _diagnostic_columns(checks: statespace.Diagnostics) -> dict[str, Any]:
    columns = {"prediction_error": checks.prediction_error, "r1": checks.autocorrelations[0]}
    for name in ("box_ljung", *dict(checks.degrees_of_freedom)):
        columns |= {name: checks.statistics[name], f"{name}_p_value": checks.p_values[name]}
    return columns


def interval(estimate: Any, std_error: Any, level: float) -> dict[str, Any]:
    """An estimate with its normal interval."""
    half_width = NormalDist().inv_cdf((1 + level) / 2) * std_error
    bounds = {"conf_low": estimate - half_width, "conf_high": estimate + half_width}
    return {"estimate": estimate, "std_error": std_error, **bounds}


def inference(estimate: float, std_error: float, level: float) -> dict[str, float]:
    """An estimate with its t-ratio, two-sided p-value and interval."""
    ratio = estimate / std_error if std_error else 0.0
    test = {"t_ratio": ratio, "p_value": 2 * NormalDist().cdf(-abs(ratio))}
    bounds = interval(estimate, std_error, level)
    return {"estimate": estimate, "std_error": std_error} | test | bounds


def estimates(
    problem: TrendProblem, parameters: Any, parts: statespace.Decomposition, level: float
) -> pd.DataFrame:
    """Variances, shape parameters and coefficients. Only the last have standard errors."""
    rows: list[dict[str, Any]] = []
    for i, series in enumerate(problem.table.columns):
        for name in problem.model.components:
            variance = parameters.variances[name][i, i]
            rows.append({"series": series, "term": f"var({name})", "estimate": variance})
        for j, term in enumerate(problem.terms):
            pair = float(parts.coefficients[j, i]), float(parts.coefficient_errors[j, i])
            rows.append({"series": series, "term": term, **inference(*pair, level)})
    for name in ("ar_coefficient", "cycle_damping", "cycle_period"):
        if (value := getattr(parameters, name)) is not None:
            rows.append({"series": "all", "term": name, "estimate": float(value)})
    names = ["series"] * (problem.table.shape[1] > 1) + ["term", *inference(np.nan, 1, level)]
    return pd.DataFrame({name: [row.get(name, np.nan) for row in rows] for name in names})
