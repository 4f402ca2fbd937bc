"""Likelihood-ratio tests between nested structural models."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxwage.errors import InputError, check_choice
from jaxwage.numerics.batching import map_chunks
from jaxwage.numerics.checks import require_float64
from jaxwage.numerics.resampling import draw_seeds
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless
from jaxwage.statespace._diagnostics import chi_squared_tail
from jaxwage.statespace._fit import REMEDIES, Fit, fit, fit_elements
from jaxwage.statespace._inputs import read_data
from jaxwage.statespace._model import Parameters, Structural
from jaxwage.statespace._simulation import check_simulation, monte_carlo_p_value, simulate

TIE = 1e-6  # a smaller statistic is the optimiser's rounding


class LikelihoodRatioTest(Result):
    """Twice the gain in log-likelihood, and the number of parameters that the null restricts."""

    statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    null_log_likelihood: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    degrees_of_freedom: int = eqx.field(static=True)
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


class _NestedFits(NamedTuple):
    statistic: Array
    status: Array
    null_fit: Fit


def likelihood_ratio_test(
    key: PRNGKeyArray | None,
    null: Structural,
    model: Structural,
    y: Float[ArrayLike, "time *series"],
    *,
    regressors: Float[ArrayLike, "time regressor"] | None = None,
    interventions: Int[ArrayLike, " intervention"] | None = None,
    inference: str = "simulated",
    draws: int = 999,
) -> LikelihoodRatioTest:
    """Test `null` against a `model` that nests it and has the same diffuse states.

    A `simulated` p-value fits both models to each of `draws` samples from the fitted null. An
    `asymptotic` one needs no key, and is offered only where a standard law holds: half and half
    of zero and chi-squared(1) for a zero irregular, or a zero level beside a stochastic slope;
    chi-squared for restrictions on covariances of full rank, such as homogeneity.
    """
    require_float64("statespace.likelihood_ratio_test")
    check_choice("inference", inference, ("simulated", "asymptotic"))
    read_data(null, y, regressors, interventions)
    series, matrix = read_data(model, y, regressors, interventions)
    _check_nested(null, model, series.shape[1])
    if inference == "simulated":
        check_simulation(key, draws)
    elif not _is_standard(null, model, series.shape[1]):
        raise InputError(
            "This null makes a component deterministic or a covariance singular, so its statistic "
            "has no standard law. Use inference='simulated'."
        )
    return _test(key, null, model, series, matrix, draws if inference == "simulated" else 0)


def _check_nested(null: Structural, model: Structural, series: int) -> None:
    if (null.diffuse_states, null.seasonal) != (model.diffuse_states, model.seasonal):
        raise InputError(
            "The two models have different diffuse states, so their likelihoods cannot be "
            "compared. Give both the same seasonal period, and a slope to both or to neither."
        )
    larger = dict(zip(model.components, model.forms, strict=True))

    def nests(form: str | int, outer: str | int | None) -> bool:
        ranks = isinstance(form, int) and isinstance(outer, int) and form <= outer
        return outer is not None and (series == 1 or ranks or outer in (form, "unrestricted"))

    nested = all(map(nests, null.forms, map(larger.get, null.components)))
    if not nested or null.count_parameters(series) >= model.count_parameters(series):
        raise InputError("null must be a special case of model, with fewer parameters.")


def _is_standard(null: Structural, model: Structural, series: int) -> bool:
    dropped = set(model.components) - set(null.components)
    if series > 1:
        return not dropped and not any(isinstance(form, int) for form in null.forms)
    moving = {"level", "slope", "ar", "cycle"} & set(null.components)
    return (dropped == {"level"} and "slope" in moving) or (
        dropped == {"irregular"} and bool(moving)
    )


def _compare(null: Structural, model: Structural, y: Array, regressors: Array) -> _NestedFits:
    null_fit = fit(null, y, regressors=regressors)
    start = _embed(model, null_fit) if y.shape[1] > 1 else None
    full_fit = fit(model, y, regressors=regressors, initial=start)
    gain = 2 * (full_fit.log_likelihood - null_fit.log_likelihood)
    status = first_failure((~null_fit.ok, null_fit.status), (True, full_fit.status))
    return _NestedFits(jnp.where(gain < TIE, 0, gain), status, null_fit)


def _embed(model: Structural, null_fit: Fit) -> Parameters:
    """The null's fit as parameters of the larger model."""
    zero = jnp.zeros_like(next(iter(null_fit.variances.values())))
    variances = {name: null_fit.variances.get(name, zero) for name in model.components}
    usual = {"ar_coefficient": 0.5, "cycle_damping": 0.9, "cycle_period": 20.0}
    own = {name: getattr(null_fit.parameters, name) for name in usual}
    return Parameters(variances, **{n: usual[n] if own[n] is None else own[n] for n in usual})


@eqx.filter_jit
def _test(
    key: Any, null: Structural, model: Structural, y: Array, regressors: Array, draws: int
) -> LikelihoodRatioTest:
    statistic, status, null_fit = _compare(null, model, y, regressors)
    series = y.shape[1]
    degrees = model.count_parameters(series) - null.count_parameters(series)
    if draws:
        system = null.state_space(null_fit.parameters)

        def replicate(seed: Array) -> Array:
            sample = jnp.where(jnp.isnan(y), jnp.nan, simulate(seed, system, len(y)))
            return _compare(null, model, sample, regressors).statistic

        seeds = draw_seeds(key, draws)
        held = fit_elements(model, len(y), series, regressors.shape[1])
        law = map_chunks(replicate, seeds, chunk=32 if series == 1 else 1, elements=held)
        p_value, many_failed = monte_carlo_p_value(statistic, law), jnp.mean(jnp.isnan(law)) > 0.1
        status = first_failure((status != 0, status), (many_failed, Status.NOT_CONVERGED))
    else:
        tail = chi_squared_tail(statistic, degrees)
        p_value = jnp.where((statistic > 0) & (series == 1), tail / 2, tail)
    values = null_fit.log_likelihood, null_fit.log_likelihood + statistic / 2
    return nan_unless(
        status == 0, LikelihoodRatioTest(status, statistic, p_value, *values, degrees)
    )
