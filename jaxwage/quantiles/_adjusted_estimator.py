"""The regression-adjusted estimator as one pure function."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxwage.errors import InputError
from jaxwage.numerics.checks import as_float, check_shape, require_float64
from jaxwage.numerics.resampling import draw_seeds
from jaxwage.quantiles._adjusted import (
    adjusted_change,
    draw_weights,
    fit_effect,
    pool,
    row_influence,
)
from jaxwage.quantiles._effects import QuantileEffects, infer
from jaxwage.quantiles._options import (
    as_labels,
    as_probabilities,
    as_tested,
    check_options,
    check_rows,
    with_comparator,
)
from jaxwage.quantiles._regression import check_design
from jaxwage.quantiles._samples import ByPeriod, sort_samples, split_periods
from jaxwage.quantiles._sparsity import least_size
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
    weights: ByPeriod | None = None,
    cluster: ByPeriod | None = None,
    inference: str = "hall_sheather",
    draws: int = 999,
    band_draws: int = 999,
    level: float = 0.95,
) -> QuantileEffects:
    r"""Spillovers on the quantiles of log wages given covariates.

    $$Q_\theta(\log w \mid t, x) = \gamma_t(\theta) + x'\beta(\theta), \qquad
    \Delta(\theta) = \sum_t c_t [\gamma_t(\theta) - \gamma_t(\eta)]$$

    `covariates` has shape (period, row, covariate), or is a list of one matrix a period, and holds
    no constant. The analytic errors are Powell's sandwich; the bootstrap refits every quantile in
    every draw. The other arguments are those of `spillovers`.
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
    check_options(inference, level, points.size, draws=draws, band_draws=band_draws)
    check_rows(sizes, points.size, scored=True)
    check_design(sum(sizes), len(periods) + blocks[0].shape[1])
    mass = None if weights is None else split_periods("weights", weights, periods)
    return _run(
        key,
        (periods, blocks, mass, as_labels(cluster, periods)),
        as_signs(signs, len(periods)),
        *with_comparator(points, comparator),
        as_tested(tested, points),
        (inference, int(draws), int(band_draws), float(level)),
    )


@eqx.filter_jit
def _run(
    key: PRNGKeyArray,
    data: tuple[list[Array], list[Array], list[Array] | None, list[Array] | None],
    signs: Array,
    quantiles: Array,
    comparator: Array | None,
    tested: Array,
    options: tuple[str, int, int, float],
) -> QuantileEffects:
    wages, covariates, weights, cluster = data
    inference, draws, band_draws, level = options
    resample_key, band_key = jax.random.split(key)
    period = jnp.asarray(np.repeat(np.arange(len(wages)), [part.size for part in wages]))
    pooled = pool(
        jnp.concatenate(wages),
        jnp.concatenate(covariates),
        period,
        jnp.ones(period.size) if weights is None else jnp.concatenate(weights),
        None if cluster is None else jnp.concatenate(cluster),
        signs,
        inference == "bootstrap",
    )

    def fit(quantile: Array) -> tuple[Array, Array | None]:
        effect, found = fit_effect(pooled, quantile, pooled.problem.weights)
        if inference == "bootstrap":
            return effect, None
        return effect, row_influence(pooled, quantile, found, inference, level)

    def draw(seed: Array) -> Array:
        fixed = lax.stop_gradient(pooled)
        weights = draw_weights(fixed, seed)
        return lax.map(lambda quantile: fit_effect(fixed, quantile, weights)[0], quantiles)

    estimate, influence = lax.map(fit, quantiles)
    drawn = lax.map(draw, draw_seeds(resample_key, draws)) if inference == "bootstrap" else None
    samples = sort_samples(wages, weights, None, None, order_ties=False)
    least = least_size(quantiles, inference, level, False)
    change = adjusted_change(pooled, samples, quantiles, estimate, influence, drawn, least)
    return infer(band_key, change, comparator, tested, level, band_draws)
