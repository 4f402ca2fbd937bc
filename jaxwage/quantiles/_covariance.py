"""The asymptotic covariance of weighted sums of quantiles, within and across samples."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxwage.numerics.elementary import matmul
from jaxwage.numerics.survey import SurveyDesign
from jaxwage.quantiles._samples import SortedSample, SortedSamples


def linearised_covariance(
    samples: SortedSamples,
    probabilities: Float[Array, "period quantile"],
    loadings: Float[Array, "period quantile"],
) -> Float[Array, "quantile quantile"]:
    r"""The covariance of $\sum_t c_{tj} \hat F_t(F_t^{-1}(p_{tj}))$ across $j$.

    A quantile's error is minus its sparsity times the error of the distribution function there,
    so with signs times sparsities as loadings $c$, this gives (11), (13), (28) and (30). With
    clusters, scores are added up across periods first, which allows periods to share people.
    """
    if samples.clusters is None:
        shares = jax.vmap(_share_covariance)(samples.periods, probabilities)
        return jnp.sum(loadings[:, :, None] * loadings[:, None, :] * shares, axis=0)

    def add_scores(totals: Array, period: tuple[SortedSample, Array, Array]) -> tuple[Array, None]:
        sample, points, loading = period
        return totals.at[sample.cluster].add(_scores(sample, points) * loading[None, :]), None

    start = jnp.zeros((samples.clusters.slots, loadings.shape[1]), loadings.dtype)
    periods = samples.periods, probabilities, loadings
    return cluster_covariance(lax.scan(add_scores, start, periods)[0], samples.clusters)


def cluster_covariance(totals: Float[Array, "cluster quantile"], clusters: SurveyDesign) -> Array:
    r"""$\frac{G}{G - 1} \sum_g S_g S_g'$, from the totals $S_g$ of the scores in $G$ clusters."""
    return matmul(totals.T, totals) * _correction(clusters)


def _locate(sample: SortedSample, probabilities: Array) -> tuple[Array, Array, Array]:
    """The first and stop rows of each quantile's cell, and the part of it below the quantile."""
    distribution, masses = sample.distribution, sample.distribution.masses
    mass = probabilities * masses.total()
    first, stop = distribution.cell(distribution.values[masses.row_at(mass)])
    start = masses.below(first)
    return first, stop, jnp.clip((mass - start) / (masses.below(stop) - start), 0, 1)


def _scores(sample: SortedSample, probabilities: Array) -> Float[Array, "row quantile"]:
    r"""$w_i (I_{i\theta} - \theta) / \sum_i w_i$, with the $I$ of `_share_covariance`."""
    first, stop, part = (x[None, :] for x in _locate(sample, probabilities))
    row = jnp.arange(sample.row_weights.size, dtype=first.dtype)[:, None]
    below = jnp.where(row < first, 1, jnp.where(row < stop, part, 0))
    shares = sample.row_weights / jnp.sum(sample.row_weights)
    return shares[:, None] * (below - probabilities[None, :])


def _share_covariance(
    sample: SortedSample, probabilities: Array
) -> Float[Array, "quantile quantile"]:
    r"""$\sum_i w_i^2 (I_{i\theta} - \theta)(I_{i\eta} - \eta) / (\sum_i w_i)^2$, by running sums.

    $I_{i\theta}$ is 1 for a row below the quantile's cell (its ties, or its bin) and 0 above it.
    Within the cell it is the part of the cell's weight that lies below the quantile. The rows are
    sorted, so each sum is a difference of running sums of $w_i^2$. Without bins,
    $I_{i\theta} I_{i\eta}$ is taken as the smaller of the two, and equal weights then give
    $(\min(\theta, \eta) - \theta\eta) / n$.
    """
    first, stop, part = _locate(sample, probabilities)
    squares = sample.squares
    start = squares.below(first) / squares.total()
    cell = squares.below(stop) / squares.total() - start
    below = start + part * cell
    both = jnp.minimum(below[:, None], below[None, :])
    if sample.distribution.bin_width is not None:
        # Every row of a bin counts in part, where a tied row counts wholly or not at all.
        shared = start[:, None] + cell[:, None] * jnp.outer(part, part)
        both = jnp.where(first[:, None] == first[None, :], shared, both)
    cross = jnp.outer(below, probabilities)
    return (both - cross - cross.T + jnp.outer(probabilities, probabilities)) / (
        sample.effective_size
    )


@jax.jit
def draw_covariance(draws: Float[Array, "draw quantile"], clusters: SurveyDesign | None) -> Array:
    """The covariance of bootstrap draws, less any in which a period lost all its clusters.

    Such a draw is NaN. An infinite one fell among wages of zero, and leaves its quantile no error.
    """
    draws = lax.stop_gradient(draws)
    kept = ~jnp.any(jnp.isnan(draws), axis=1, keepdims=True)
    count = jnp.sum(kept, dtype=draws.dtype)
    # Measured from one of the draws, a quantile that never moves has a variance of exactly zero.
    shifted = jnp.where(kept, draws - draws[jnp.argmax(kept)][None, :], 0)
    centred = jnp.where(kept, shifted - jnp.sum(shifted, axis=0, keepdims=True) / count, 0)
    covariance = matmul(centred.T, centred) / (count - 1)
    return covariance if clusters is None else covariance * _correction(clusters)


def _correction(clusters: SurveyDesign) -> Array:
    count = jnp.asarray(clusters.count, float)
    return count / (count - 1)
