"""Changes in log quantiles between samples: the signed sum, and changes-in-changes."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jaxwage.numerics.quantile import Distribution
from jaxwage.numerics.status import Status, first_failure
from jaxwage.quantiles._bootstrap import map_resamples, period_seeds, resample_quantiles
from jaxwage.quantiles._covariance import draw_covariance, linearised_covariance
from jaxwage.quantiles._effects import Change
from jaxwage.quantiles._samples import Sample, Samples
from jaxwage.quantiles._sparsity import least_size, sparsity

# Treated before, treated after, control before, control after.
DID_SIGNS = (-1.0, 1.0, 1.0, -1.0)


def signed_change(
    key: PRNGKeyArray,
    samples: Samples,
    signs: Float[Array, " period"],
    quantiles: Float[Array, " quantile"],
    inference: str,
    draws: int,
    level: float,
) -> Change:
    r"""$\sum_t c_t \log \hat F_t^{-1}(\theta)$ and its covariance across $\theta$."""
    estimate = signs @ jnp.log(period_quantiles(samples, quantiles))
    if inference == "bootstrap":

        def resample(part: tuple[Array, Sample]) -> Array:
            return jnp.log(resample_quantiles(*part, samples.clusters, quantiles))

        parts = lax.stop_gradient((period_seeds(key, samples, draws), samples.periods))
        sums = jnp.sum(signs[:, None, None] * lax.map(resample, parts), axis=0)
        covariance = draw_covariance(sums, samples.clusters)
    else:
        points = jnp.broadcast_to(quantiles, (signs.size, quantiles.size))
        loadings = signs[:, None] * _sparsities(samples, points, inference, level)
        covariance = linearised_covariance(samples, points, loadings)
    status = first_failure(
        (~jnp.all(jnp.isfinite(signs)), Status.INVALID_INPUT),
        (True, input_status(samples, quantiles, inference, level)),
    )
    return Change(quantiles, estimate, covariance, heaps(samples, quantiles), status)


def change_in_changes(
    key: PRNGKeyArray,
    samples: Samples,
    quantiles: Float[Array, " quantile"],
    inference: str,
    draws: int,
    level: float,
) -> Change:
    r"""$\log F_{A2}^{-1}(\theta) - \log F_{B2}^{-1}(F_{B1}(F_{A1}^{-1}(\theta)))$."""
    control = jax.tree.map(lambda x: x[2], samples.periods)
    wages = period_quantiles(samples, quantiles)[0]
    ranks = control.distribution.cdf(wages)
    points = jnp.stack([quantiles, quantiles, ranks, ranks])
    found = jax.vmap(Distribution.quantile)(samples.periods.distribution, points)
    if inference == "bootstrap":
        covariance = draw_covariance(
            _draw_changes(key, samples, quantiles, draws), samples.clusters
        )
    else:
        half_row = 0.5 / control.effective_size
        inner = jnp.clip(points, half_row, 1 - half_row)
        a1, a2, b1, b2 = _sparsities(samples, inner, inference, level)
        # The delta method: an error in the treated quantile becomes one in the control's rank.
        loadings = jnp.stack([-b2 * a1 / b1, a2, b2, -b2])
        covariance = linearised_covariance(samples, inner, loadings)
    lowest, highest = control.distribution.quantile(jnp.array([0.0, 1.0], quantiles.dtype))
    outside = jnp.any((wages < lowest) | (wages > highest))
    given = input_status(samples, quantiles, inference, level)
    status = first_failure((given != Status.OK.value, given), (outside, Status.INFEASIBLE))
    estimate = jnp.log(found[1]) - jnp.log(found[3])
    return Change(quantiles, estimate, covariance, heaps(samples, points), status)


def period_quantiles(samples: Samples, quantiles: Array) -> Float[Array, "period quantile"]:
    """Each period's wages at these quantiles."""
    return jax.vmap(lambda period: period.quantile(quantiles))(samples.periods.distribution)


def heaps(samples: Samples, points: Array) -> Array:
    """Which quantiles, the same for all periods or a row for each, sit on a heap."""
    distribution = samples.periods.distribution
    points = jnp.broadcast_to(points, (len(distribution.values), points.shape[-1]))
    if distribution.bin_width is not None:
        return jnp.zeros(points.shape, bool)
    return jax.vmap(Sample.on_heap)(samples.periods, points)


def _draw_changes(key: PRNGKeyArray, samples: Samples, quantiles: Array, draws: int) -> Array:
    """Pass each draw through A1, B1 and B2 in turn, then set it against A2: one loop for all."""
    start = jnp.broadcast_to(quantiles, (draws, quantiles.size))
    seeds, periods = lax.stop_gradient((period_seeds(key, samples, draws), samples.periods))

    def stage(carried: Array, period: Array) -> tuple[Array, Array]:
        def statistic(resample: Distribution, points: Array) -> Array:
            return lax.cond(period == 2, resample.cdf, resample.quantile, points)

        sample = jax.tree.map(lambda x: x[period], periods)
        points = jnp.where(period == 1, start, carried)
        found = map_resamples(statistic, seeds[period], sample, samples.clusters, points)
        found = jnp.where(jnp.isnan(points), jnp.nan, found)
        return found, found

    stages = lax.scan(stage, start, jnp.array([0, 2, 3, 1]))[1]
    return jnp.log(stages[3]) - jnp.log(stages[2])


def _sparsities(samples: Samples, points: Array, inference: str, level: float) -> Array:
    return lax.map(lambda part: sparsity(*part, inference, level), (samples.periods, points))


def input_status(samples: Samples, quantiles: Array, inference: str, level: float) -> Array:
    """Whether the input is valid, and every period large enough for every quantile."""
    binned = samples.periods.distribution.bin_width is not None
    sizes = jax.vmap(lambda period: period.effective_size)(samples.periods)
    least = least_size(quantiles, inference, level, binned)
    return first_failure(
        (~(samples.valid & jnp.all((quantiles > 0) & (quantiles < 1))), Status.INVALID_INPUT),
        (jnp.min(sizes) < jnp.max(least), Status.INFEASIBLE),
    )
