"""Maximum likelihood for structural models."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxwage.numerics.checks import as_array, require_float64
from jaxwage.numerics.status import Result, Status, nan_unless
from jaxwage.statespace._covariances import fit_covariances
from jaxwage.statespace._grid import to_parameters, to_point
from jaxwage.statespace._inputs import read_data, read_system
from jaxwage.statespace._model import Parameters, Structural
from jaxwage.statespace._posterior import REMEDIES as FILTER_REMEDIES
from jaxwage.statespace._ratios import RatioFit, fit_ratios, ratio_elements
from jaxwage.statespace._recursions import pass_elements

REMEDIES = {
    Status.INVALID_INPUT: "A series is too short for its model, or holds an infinity, or a "
    "regressor is missing at an observed date. Use a smaller model, or repair the data.",
    Status.SINGULAR: FILTER_REMEDIES[Status.SINGULAR],
    Status.DEGENERATE: "A series is constant or exactly deterministic, or is a linear combination "
    "of the others. Remove it.",
    Status.NOT_CONVERGED: "The search stopped short of a maximum. Use fewer components or a "
    "restricted covariance, or pass initial=.",
}


class Fit(Result):
    """A fitted model. `steps` counts the optimiser's evaluations."""

    parameters: Parameters
    log_likelihood: Float[Array, ""]
    steps: Int[Array, ""]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES

    @property
    def variances(self) -> Mapping[str, Array]:
        """The variance, or covariance matrix, of each component's disturbance."""
        return self.parameters.variances


def fit(
    model: Structural,
    y: Float[ArrayLike, "time *series"],
    *,
    regressors: Float[ArrayLike, "time regressor"] | None = None,
    interventions: Int[ArrayLike, " intervention"] | None = None,
    initial: Parameters | None = None,
) -> Fit:
    """Maximise Durbin and Koopman's exact diffuse log-likelihood.

    The search covers every signal-noise ratio, zero included, and does not depend on the units.
    It is not differentiable. By the envelope theorem, the gradient of the maximum is that of
    `kalman_filter`'s likelihood at the fitted parameters.

    Args:
        model: The components.
        y: One series, or one in each column. NaN marks a missing value.
        regressors: Explanatory variables. Each series gets its own diffuse coefficients.
        interventions: The row positions from which the level shifts.
        initial: One more starting point, besides those of the search.
    """
    require_float64("statespace.fit")
    series, matrix = read_data(model, y, regressors, interventions)
    if initial is not None:
        read_system(model, initial, series)  # refuses parameters that belong to another model
    found = _fit(model, series, matrix, initial)
    if as_array("y", y).ndim == 1:
        return jax.tree.map(lambda leaf: leaf.reshape(()), found)
    return found


@eqx.filter_jit
def _fit(model: Structural, y: Array, regressors: Array, initial: Parameters | None) -> Fit:
    if y.shape[1] == 1:
        found = fit_ratios(
            model, y, regressors, None if initial is None else to_point(model, initial)
        )
        parameters = proportional(model, found)
        value, status, steps = found.log_likelihood, found.status, found.steps
    else:
        parameters, value, status, steps = fit_covariances(model, y, regressors, initial)
    return nan_unless(status == Status.OK, Fit(status, parameters, value, steps))


def fit_elements(model: Structural, dates: int, series: int, regressors: int) -> int:
    """How many numbers a fit holds at once, or a pass of the filter with its result."""
    passes = pass_elements(dates, series * len(model.states), series * regressors)
    return max(ratio_elements(model, dates, series + regressors), passes)


def proportional(model: Structural, found: RatioFit) -> Parameters:
    """The parameters of a homogeneous fit."""
    relative = to_parameters(model, found.point)
    variances = {name: ratio * found.covariance for name, ratio in relative.variances.items()}
    return eqx.tree_at(lambda parameters: parameters.variances, relative, variances)
