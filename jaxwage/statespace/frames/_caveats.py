"""Warnings that a fitted trend's rejection may come from its model rather than from the data."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, stdtr

from jaxwage import statespace
from jaxwage.frames.calls import warn
from jaxwage.frames.quantile_labels import shown
from jaxwage.programs.running import run
from jaxwage.statespace._model import with_autoregression
from jaxwage.statespace._other_trends import other_trends
from jaxwage.statespace.frames._problem import TrendProblem
from jaxwage.statespace.frames._rows import ALPHA, some_of
from jaxwage.statespace.frames._seasons import seasonal_warning

MISFIT_P_VALUE = 0.01
PASSING_COEFFICIENT = 0.95  # a larger one counts as a trend


def coefficient_caveats(
    problem: TrendProblem,
    parameters: statespace.Parameters,
    estimates: pd.DataFrame,
    diagnostics: pd.DataFrame,
) -> list[str]:
    """Check each significant intervention and regressor against other variances and trends."""
    names, arrays = problem.table.columns, problem.arrays()
    tested = estimates["p_value"].to_numpy()[estimates["term"].isin(problem.terms).to_numpy()]
    if len(tested) != len(names) * len(problem.terms):
        return []
    tested = tested.reshape(len(names), -1)
    rejects, fragile = tested <= ALPHA, []
    for i in np.flatnonzero(rejects.any(axis=1)).tolist():
        variances = {name: np.asarray(own[i, i]) for name, own in parameters.variances.items()}
        own = replace(parameters, variances=variances)
        found = run(other_trends, problem.model, own, **arrays | {"y": arrays["y"][:, i]})
        p_values = found.weights @ (2 * stdtr(found.degrees_of_freedom, -np.abs(found.t_ratios)))
        series = f" of {shown(names[i])}" * (len(names) > 1)
        fragile += [
            f"{problem.terms[j]}{series} (p = {p_values[j]:.2g})"
            for j in np.flatnonzero(
                rejects[i] & (p_values > np.where(tested[i] <= 0.01, 0.01, ALPHA))
            )
        ]
    notes = misfit_caveats(problem, diagnostics[rejects.any(axis=1)]) if rejects.any() else []
    if fragile:
        wider = "local_linear" if "slope" in problem.model.states else "level"
        advice = f", and compare trend={wider!r}" * (problem.model.trend != wider)
        message = (
            "The t-ratios take the fitted variances as known. Averaged over the variances and "
            f"trends that fit the data, these lose their significance at 1% or 5%: "
            f"{some_of(fragile)}. Report those p-values too{advice}."
        )
        notes.append(warn(message))
    return notes


def misfit_caveats(problem: TrendProblem, diagnostics: pd.DataFrame) -> list[str]:
    """Warn of a seasonal that the model lacks, or else of autocorrelated innovations."""
    if problem.model.seasonal is None and (notes := seasonal_warning(problem.table)):
        return notes
    p_values = diagnostics["box_ljung_p_value"].dropna()
    if not p_values.min() * len(p_values) < MISFIT_P_VALUE:
        return []
    message = (
        f"The innovations of {shown(p_values.idxmin())} are autocorrelated (Box-Ljung p = "
        f"{p_values.min():.2g}), so this model's tests can reject too often. Try another trend, "
        "ar=True or a seasonal, and see plot_diagnostics()."
    )
    return [warn(message)]


def short_sample_caveats(problem: TrendProblem, statistic: float, degrees: float) -> list[str]:
    """Warn of a chi-squared rejection that the shortness of the sample could explain.

    With 3 series of 64 dates, the statistic's 5% point was about 1.35 times chi-squared's. The
    allowance is a rule of thumb on the safe side of that.
    """
    series, dates = problem.table.shape[1], int(problem.table.count().min())
    if chdtrc(degrees, statistic / (1 + 10 * series / dates)) <= ALPHA:
        return []
    message = (
        f"With {series} series of {dates:,} dates the chi-squared law rejects too often, and this "
        "statistic is not large enough to be safe. Confirm it with inference='simulated'."
    )
    return [warn(message)]


def passing_noise_caveats(
    problem: TrendProblem, null: statespace.Structural, log_likelihood: float
) -> list[str]:
    """Warn if an AR(1) that dies out fits better than the trend's variance that was found."""
    rival = run(statespace.fit, with_autoregression(null), **problem.arrays())
    coefficient = float(rival.parameters.ar_coefficient)
    if not (rival.log_likelihood > log_likelihood and coefficient < PASSING_COEFFICIENT):
        return []
    message = (
        f"Stationary AR(1) noise with a coefficient of {coefficient:.2f} fits better than this "
        "variance does, and the test rejects too often under such noise. Fit with ar=True, and "
        "test again."
    )
    return [warn(message)]
