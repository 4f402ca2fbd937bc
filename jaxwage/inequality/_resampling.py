"""The resampling schemes of Trede's section 3, and the Pareto tail.

Each scheme draws from a population, and its resamples are centred on that population's index:

    scheme         a drawn wage                          centre
    ordinary       y_J, J uniform within its stratum     the estimate
    reweighted     y_J, J with the probabilities (3.1)   the null value
    parametric     F^-1(U) for the fitted F              the index of F
    smoothed       y_J exp(h Z)                          that of the kernel density, or the null
    pareto_tail    y_J, or a Pareto draw for a top wage  that of this mixture

U is uniform and Z standard normal. The first two draw no new wage, so a resample is a vector of
counts for a `Statistic` that is bound once. The others bind the index anew to each resample.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxwage.inequality._index import Index
from jaxwage.inequality._null_weights import reweight
from jaxwage.inequality._parametric import fit_family
from jaxwage.inequality._sample import WageSample
from jaxwage.inequality._statistic import HELD_A_ROW, WIDEST_TOGETHER, Draws, Statistic
from jaxwage.numerics import resampling as rng
from jaxwage.numerics.batching import lane_by_lane, map_batches
from jaxwage.numerics.distributions import survival_quadrature
from jaxwage.numerics.elementary import matmul
from jaxwage.numerics.profile import is_wide
from jaxwage.numerics.sorting import argsort
from jaxwage.numerics.status import Status, first_failure
from jaxwage.numerics.survey import SurveyDesign

Seeds = UInt32[Array, "draw 2"]
_KERNEL_NODES = 8
# The counts of so many rows fit into a core's level 1 cache.
_CACHED_ROWS = 4608


class Resamples(NamedTuple):
    """The resamples' indices and variances, and the index of the population they came from."""

    values: Float[Array, " draw"]
    variances: Float[Array, " draw"]
    centre: Float[Array, ""] | None
    """`None` for the sample itself."""
    status: Array


def in_batches(function: Callable[[Seeds], Any], seeds: Seeds, width: int) -> Any:
    """`function(seeds)`, a batch of seeds at a time, for resamples of `width` numbers each.

    On a CPU small resamples share a matrix product, and a large one goes alone to stay in cache.
    On a GPU the budget allows for a key in each lane, since a shared key cannot be seen from here.
    """
    chunk = 2**20 // width if width <= WIDEST_TOGETHER else 1
    return map_batches(function, seeds, chunk=chunk, elements=HELD_A_ROW * width)


def ordinary(seeds: Seeds, statistics: Sequence[Statistic], dtype: Any) -> list[Draws]:
    """Draw units within their strata, once for all the statistics."""
    statistics = [statistic.for_draws(seeds.shape[0]) for statistic in statistics]

    def reduce(seeds: Seeds) -> list[Sequence[Array]]:
        counts = rng.resample_counts(seeds, statistics[0].design, dtype)
        return [statistic.reduce(counts) for statistic in statistics]

    reduced = in_batches(reduce, seeds, max(statistic.width for statistic in statistics))
    return [statistic.finish(part) for statistic, part in zip(statistics, reduced, strict=True)]


def reweighted(
    seeds: Seeds, index: Index, sample: WageSample, null: Array, valid: Array
) -> Resamples:
    """Draw rows with the probabilities that maximise the empirical likelihood under the null.

    By Walker's alias method: draw a row evenly, then keep it or take its alias. Only the second
    step depends on the wages.
    """
    statistic = index._bind(sample)
    found = reweight(statistic, sample, null, valid)
    table = lane_by_lane(lambda: rng.alias_table(found.weights, sample.design.count))
    size = sample.design.slots

    def reduce(drawn: tuple[Array, Array]) -> Sequence[Array]:
        rows = rng.alias_lookup(table, *drawn)
        return statistic.reduce(rng.tally(rows, size, null.dtype))

    def replicate(seeds: Seeds) -> Sequence[Array]:
        draws = seeds.shape[0]
        together = draws if is_wide() else min(max(_CACHED_ROWS // size, 1), draws)
        seeds = jnp.pad(seeds, ((0, -draws % together), (0, 0))).reshape(-1, together, 2)
        # These do not depend on the sample, so samples that share a key draw them once.
        drawn = jax.vmap(jax.vmap(lambda seed: _even_rows_and_bits(seed, sample.design)))(seeds)
        return [part.ravel()[:draws] for part in lane_by_lane(lambda: lax.map(reduce, drawn))]

    found_draws = statistic.finish(in_batches(replicate, seeds, statistic.width))
    return Resamples(*found_draws, null, found.status)


def _even_rows_and_bits(seed: Array, design: SurveyDesign) -> tuple[Array, Array]:
    """Evenly drawn rows, and the random bits that choose between each and its alias."""
    return rng.resample_units(seed, design), rng.random_bits(rng.substream(seed), design.slots)


def _replicate_new_wages(
    seeds: Seeds, index: Index, sample: WageSample, draw: Callable[[Array], WageSample]
) -> Draws:
    """The index and variance of the new sample that `draw` makes of each seed."""

    def replicate(seed: Array) -> tuple[Array, Array]:
        values, variances = index._bind(draw(seed)).replicate(sample.counts[None])
        return values[0], variances[0]

    return in_batches(jax.vmap(replicate), seeds, 4 * sample.design.slots)


def _uniform(seed: Array, sample: WageSample) -> Array:
    """A uniform number for each row, independent of `_even_rows_and_bits`."""
    bits = rng.random_bits(rng.substream(rng.substream(seed)), sample.design.slots)
    return rng.to_uniform(bits, sample.wages.dtype)


def _with_drawn_rows(sample: WageSample, rows: Array, wages: Array) -> WageSample:
    """A resample of these wages, with the sampling weights of the drawn rows."""
    weights = sample.weights
    return sample.with_rows(
        wages, None if weights is None else weights.at[rows].get(mode="fill", fill_value=0)
    )


def parametric(
    seeds: Seeds, index: Index, sample: WageSample, null: Array | None, family: str
) -> Resamples:
    """Draw wages from the fitted distribution. Each row keeps its sampling weight."""
    fit = fit_family(family, sample, index, null)

    def draw(seed: Array) -> WageSample:
        wages = fit.distribution._at_log_survival(jnp.log(_uniform(seed, sample)))
        return sample.with_rows(wages, sample.weights)

    centre = index.of(fit.distribution)
    status = first_failure((~fit.ok, fit.status), (~jnp.isfinite(centre), Status.SINGULAR))
    return Resamples(*_replicate_new_wages(seeds, index, sample, draw), centre, status)


def smoothed(
    seeds: Seeds, index: Index, sample: WageSample, null: Array | None, valid: Array
) -> Resamples:
    """Draw rows, and add normal noise to their log wages, which keeps wages positive.

    The population is the mixture of the lognormal kernels y_i exp(h Z). Its index is that of a
    sample in which each row becomes a cluster of Gauss-Hermite nodes. Under the null, these
    clusters are reweighted as in (3.1) until the mixture has the null value.
    """
    design, dtype = sample.design, sample.wages.dtype
    bandwidth = _bandwidth(sample)
    nodes, shares = np.polynomial.hermite_e.hermegauss(_KERNEL_NODES)
    wages = jnp.outer(sample.wages, jnp.exp(bandwidth * nodes.astype(dtype))).ravel()
    weights = jnp.outer(sample.mass, jnp.asarray(shares, dtype)).ravel()
    rows = jnp.repeat(jnp.arange(design.slots, dtype=jnp.int32), _KERNEL_NODES)
    kernels = SurveyDesign(rows, None, design.count, design.slots)
    population = index._bind(WageSample(wages, weights, kernels, valid))
    if null is None:
        table, centre, status = None, population.value(sample.counts), jnp.int32(0)
    else:
        found = reweight(population, sample, null, valid)
        table, centre, status = rng.alias_table(found.weights, design.count), null, found.status

    def draw(seed: Array) -> WageSample:
        rows, bits = _even_rows_and_bits(seed, design)
        rows = rows if table is None else rng.alias_lookup(table, rows, bits)
        noise = bandwidth * jax.scipy.special.ndtri(_uniform(seed, sample))
        return _with_drawn_rows(
            sample, rows, sample.wages.at[rows].get(mode="clip") * jnp.exp(noise)
        )

    return Resamples(*_replicate_new_wages(seeds, index, sample, draw), centre, status)


def _bandwidth(sample: WageSample) -> Array:
    """Silverman's 0.9 s n ** -0.2 for the logs of the positive wages, with Kish's effective n."""
    mass = jnp.where(sample.wages > 0, sample.mass, 0)
    logs = jnp.log(jnp.where(sample.wages > 0, sample.wages, 1))
    variance = jnp.average((logs - jnp.average(logs, weights=mass)) ** 2, weights=mass)
    return 0.9 * jnp.sqrt(variance) * (mass.sum() ** 2 / matmul(mass, mass)) ** -0.2


def pareto_tail(seeds: Seeds, index: Index, sample: WageSample) -> Resamples:
    """Draw rows, and replace the top 0.4 sqrt(n) wages by draws from a fitted Pareto tail.

    With the wages in descending order, their weights w, and k = floor(sqrt(n)), Hill's estimate is

        shape = sum_{i <= k} w_i / sum_{i <= k} w_i log(y_i / y_{k+1}).

    A drawn row among the top r = max(floor(0.4 sqrt(n)), 1) gets the wage y_{r+1} U^(-1 / shape).
    The centre is the index of the other rows together with quadrature nodes of that tail.
    """
    design, dtype, mass = sample.design, sample.wages.dtype, sample.mass
    order = argsort(jnp.where(mass > 0, -sample.wages, jnp.inf))
    rank, root = jnp.argsort(order), jnp.sqrt(jnp.asarray(design.count, dtype))
    n_fitted = root.astype(jnp.int32)
    n_replaced = jnp.maximum((0.4 * root).astype(jnp.int32), 1)
    log_excess = jnp.where(
        rank < n_fitted, jnp.log(sample.wages / sample.wages[order[n_fitted]]), 0
    )
    hill = jnp.where(rank < n_fitted, mass, 0).sum() / matmul(mass, log_excess)
    # A heavier tail than this would leave the index with no variance.
    shape = jnp.maximum(hill, 2 * max(index._order, 1))
    threshold, in_tail = sample.wages[order[n_replaced]], rank < n_replaced

    log_survival, shares = (part.astype(dtype) for part in survival_quadrature())
    wages = jnp.concatenate([sample.wages, threshold * jnp.exp(-log_survival / shape)])
    tail_mass = jnp.where(in_tail, mass, 0)
    weights = jnp.concatenate([mass - tail_mass, tail_mass.sum() * shares])
    mixture = WageSample(
        wages, weights, SurveyDesign(None, None, wages.size, wages.size), sample.valid
    )

    def draw(seed: Array) -> WageSample:
        rows = rng.resample_units(seed, design)
        tail = threshold * _uniform(seed, sample) ** (-1 / shape)
        kept, swapped = (part.at[rows].get(mode="clip") for part in (sample.wages, in_tail))
        return _with_drawn_rows(sample, rows, jnp.where(swapped, tail, kept))

    centre = index._bind(mixture).value(mixture.counts)
    status = first_failure((~(jnp.isfinite(centre) & (hill > 0)), Status.SINGULAR))
    return Resamples(*_replicate_new_wages(seeds, index, sample, draw), centre, status)
