"""All that a report needs of a fitted model, from one pass of the smoother."""

from jaxtyping import ArrayLike, Float, Int

from jaxwage.statespace._components import Decomposition, decomposition_of, read_smoother_inputs
from jaxwage.statespace._diagnostics import Diagnostics, diagnostics_of
from jaxwage.statespace._model import Parameters, Structural
from jaxwage.statespace._posterior import posterior


def examine(
    model: Structural,
    parameters: Parameters,
    most_lags: int,
    lags: Int[ArrayLike, ""],
    y: Float[ArrayLike, "time series"],
    regressors: Float[ArrayLike, "time regressor"] | None = None,
    interventions: Int[ArrayLike, " intervention"] | None = None,
) -> tuple[Decomposition, Diagnostics]:
    """`decompose` and `diagnose`, which would each compile a smoother of their own.

    `lags` is traced, so that one program serves any number up to `most_lags`.
    """
    inputs = read_smoother_inputs(model, parameters, y, regressors, interventions)
    system, series = inputs.system, inputs.y
    found = posterior(system, series, inputs.regressors, fitted=True)
    parts = decomposition_of(model, system, found, series, inputs.regressors, inputs.shifts)
    return parts, diagnostics_of(model, system, found, series, most_lags, lags)
