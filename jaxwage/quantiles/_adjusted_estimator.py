"""The regression-adjusted estimator as one pure function."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxwage.errors import InputError
from jaxwage.numerics.checks import as_float, check_shape, require_float64
from jaxwage.quantiles._adjusted import RegressionRows
from jaxwage.quantiles._driver import QuantileComparison, StepExecutor, estimate_effects
from jaxwage.quantiles._effects import QuantileEffects
from jaxwage.quantiles._options import (
    InferenceOptions,
    as_labels,
    as_number,
    as_options,
    as_probabilities,
    as_tested,
    check_sizes,
    with_comparator,
)
from jaxwage.quantiles._regression import check_design
from jaxwage.quantiles._samples import ByPeriod, sort_samples, split_periods
from jaxwage.quantiles.signs import as_signs


def adjusted_spillovers(
    key: PRNGKeyArray,
    wages: ByPeriod,
    quantiles: ArrayLike | Sequence[float],
    *,
    covariates: ByPeriod,
    signs: ArrayLike | Sequence[float] | None = None,
    comparator: ArrayLike | None = 0.5,
    tested: ArrayLike | None = None,
    minimum_wage: ArrayLike | None = None,
    weights: ByPeriod | None = None,
    cluster: ByPeriod | None = None,
    inference: str | None = None,
    draws: int = 999,
    band_draws: int = 999,
    level: float = 0.95,
) -> QuantileEffects:
    r"""Spillovers on the quantiles of log wages given covariates.

    $$Q_\theta(\log w \mid t, x) = \gamma_t(\theta) + x'\beta(\theta), \qquad
    \Delta(\theta) = \sum_t c_t [\gamma_t(\theta) - \gamma_t(\eta)]$$

    `covariates` has shape (period, row, covariate), or is a list of one matrix a period, and holds
    no constant. A named analytic `inference` gives Powell's sandwich. The default is that of
    "hall_sheather" but, where its kernel spans fewer than four rows a regressor, comes from the
    least-squares residuals. The bootstrap refits every quantile in every draw.

    `minimum_wage` is the new minimum of a rise between the last two periods. It reaches far higher
    among conditional quantiles than among plain ones. Where it `binds`, the effect includes
    compliance and is not tested. The other arguments are those of `spillovers`.
    """
    require_float64("adjusted_spillovers")
    periods = split_periods("wages", wages)
    listed = (
        covariates if isinstance(covariates, list | tuple) else as_float("covariates", covariates)
    )
    blocks = [as_float("covariates", block) for block in listed]
    if len(blocks) != len(periods):
        raise InputError(f"covariates has {len(blocks)} periods, but wages has {len(periods)}.")
    for block, period in zip(blocks, periods, strict=True):
        width = blocks[0].shape[-1] if blocks[0].ndim == 2 else "covariate"
        check_shape("Each period of covariates", block, (period.size, width))
    points, sizes = as_probabilities("quantiles", quantiles), [period.size for period in periods]
    options = as_options(inference, draws=draws, band_draws=band_draws, level=level)
    check_sizes(options, sizes, points.size, clustered=cluster is not None, adjusted=True)
    check_design(sum(sizes), len(periods) + blocks[0].shape[1])
    return _run(
        key,
        periods,
        blocks,
        None if weights is None else split_periods("weights", weights, periods),
        as_labels(cluster, periods),
        None if minimum_wage is None else as_number("minimum_wage", minimum_wage),
        as_signs(signs, len(periods)),
        *with_comparator(points, comparator),
        as_tested(tested, points),
        options,
    )


@eqx.filter_jit
def _run(
    key: PRNGKeyArray,
    wages: list[Array],
    covariates: list[Array],
    weights: list[Array] | None,
    cluster: list[Array] | None,
    minimum: Array | None,
    signs: Array,
    quantiles: Array,
    comparator: Array | None,
    tested: Array,
    options: InferenceOptions,
) -> QuantileEffects:
    period = jnp.asarray(np.repeat(np.arange(len(wages)), [part.size for part in wages]))
    around_rise = np.arange(len(wages)) >= len(wages) - 2
    rows = RegressionRows(
        wages=jnp.concatenate(wages),
        covariates=jnp.concatenate(covariates),
        period=period,
        weights=jnp.ones(period.size) if weights is None else jnp.concatenate(weights),
        cluster=None if cluster is None else jnp.concatenate(cluster),
        minimums=None if minimum is None else minimum * around_rise,
    )
    samples = sort_samples(wages, weights, None, None, order_ties=False)
    comparison = QuantileComparison(samples, signs, quantiles, [comparator], tested, rows)
    (found,) = estimate_effects(key, comparison, options, StepExecutor())
    (effects,) = found.effects
    return effects
