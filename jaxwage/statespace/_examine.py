"""All that a report needs of a fitted model, from one pass of the smoother."""

from jaxtyping import ArrayLike, Float, Int

from jaxwage.statespace._components import Decomposition, decomposition_of, read_problem
from jaxwage.statespace._diagnostics import Diagnostics, diagnostics_of
from jaxwage.statespace._model import Parameters, Structural
from jaxwage.statespace._posterior import posterior


def examine(
    model: Structural,
    parameters: Parameters,
    lags: int,
    y: Float[ArrayLike, "time series"],
    regressors: Float[ArrayLike, "time regressor"] | None = None,
    interventions: Int[ArrayLike, " intervention"] | None = None,
) -> tuple[Decomposition, Diagnostics]:
    """`decompose` and `diagnose`, which would each compile a smoother of their own."""
    _, system, series, matrix, shifts = read_problem(
        model, parameters, y, regressors, interventions
    )
    found = posterior(system, series, matrix)
    parts = decomposition_of(model, system, found, series, matrix, shifts)
    return parts, diagnostics_of(model, system, found, series, lags)
