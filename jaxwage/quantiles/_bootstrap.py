"""Bootstrap draws of the quantiles of one period."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray, UInt32

from jaxwage.numerics.batching import map_chunks, map_rows
from jaxwage.numerics.quantile import EmpiricalDistribution
from jaxwage.numerics.resampling import draw_seeds, resample_units, tally
from jaxwage.numerics.survey import SurveyDesign
from jaxwage.quantiles._resample import (
    DrawnClusters,
    DrawnRows,
    ResampledMasses,
    held_by_blocks,
    whole_weights,
)
from jaxwage.quantiles._samples import SortedSample, SortedSamples
from jaxwage.quantiles._variates import order_statistics

# Rows resampled at once: enough to fill the vector units, few enough to stay in the cache.
_ROWS_AT_ONCE = 2**16


def period_seeds(
    key: PRNGKeyArray, samples: SortedSamples, draws: int
) -> UInt32[Array, "period draw 2"]:
    """A seed for each period and draw. With clusters, all periods share one resample of them."""
    periods = len(samples.periods.distribution.values)
    separate = periods if samples.clusters is None else 1
    seeds = draw_seeds(key, separate * draws).reshape(separate, draws, 2)
    return jnp.broadcast_to(seeds, (periods, draws, 2))


def resample_quantiles(
    seeds: UInt32[Array, "draw 2"],
    sample: SortedSample,
    clusters: SurveyDesign | None,
    probabilities: Float[Array, " quantile"],
) -> Float[Array, "draw quantile"]:
    """The quantiles of each resample."""
    if sample.weights is None and clusters is None and sample.distribution.bin_width is None:
        return _direct_quantiles(seeds, sample, probabilities)
    points = jnp.broadcast_to(probabilities, (len(seeds), probabilities.size))
    return map_resamples(EmpiricalDistribution.quantile, seeds, sample, clusters, points)


def map_resamples(
    statistic: Callable[[EmpiricalDistribution, Array], Array],
    seeds: UInt32[Array, "draw 2"],
    sample: SortedSample,
    clusters: SurveyDesign | None,
    points: Float[Array, "draw point"],
) -> Float[Array, "draw point"]:
    """Apply `statistic` to each resample and its points. An empty resample gives NaN."""
    values, bin_width = sample.distribution.values, sample.distribution.bin_width
    size, weights = sample.size, sample.row_weights
    whole = None if sample.weights is None else whole_weights(sample.weights)

    def one(draw: tuple[Array, Array]) -> Array:
        seed, points = draw
        if clusters is None or sample.cluster is None:
            blocks = DrawnRows(seed, values.size, size, whole)
        else:
            counts = tally(resample_units(seed, clusters), clusters.slots)
            blocks = DrawnClusters(counts, sample.cluster, weights)
        masses = ResampledMasses(blocks)
        result = statistic(EmpiricalDistribution(values, masses, bin_width), points)
        return jnp.where(masses.total() > 0, result, jnp.nan)

    chunk = _ROWS_AT_ONCE // values.size
    held = held_by_blocks(values.size, points.shape[1])
    if clusters is not None:
        held += 2 * (values.size + clusters.slots)
    elif whole is not None:
        held += values.size
    if chunk <= 1:
        return map_rows(one, (seeds, points), elements=held)
    return map_chunks(one, (seeds, points), chunk=chunk, elements=held)


def _direct_quantiles(seeds: Array, sample: SortedSample, probabilities: Array) -> Array:
    r"""The quantile $x_{(\lceil n U_{(k)} \rceil)}$, $k = \lceil n \theta \rceil$, of a resample.

    A resample of the sorted wages $x_{(1)}, \dots, x_{(n)}$ takes row $\lceil n U_i \rceil$ for
    each of $n$ uniforms. Without weights only their $k$-th smallest matters, so no other is drawn.
    """
    values, masses = sample.distribution.values, sample.distribution.masses
    size = masses.total()
    ranks = masses.row_at(probabilities * size) + 1
    order = jnp.argsort(ranks)

    def one(seed: Array) -> Array:
        shares = order_statistics(seed, ranks[order].astype(float), size)
        return values[masses.row_at(shares * size)]

    return jax.vmap(one)(seeds)[:, jnp.argsort(order)]
