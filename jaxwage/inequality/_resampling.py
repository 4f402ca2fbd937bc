"""The resampling schemes of Trede's section 3, and the Pareto tail."""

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
from jaxwage.inequality._sample import Sample
from jaxwage.inequality._statistic import WIDEST_TOGETHER, Draws, Statistic
from jaxwage.numerics import resampling as rng
from jaxwage.numerics.batching import lane_by_lane, map_batches
from jaxwage.numerics.distributions import survival_quadrature
from jaxwage.numerics.sorting import argsort
from jaxwage.numerics.status import Status, first_failure
from jaxwage.numerics.survey import Design

Seeds = UInt32[Array, "draw 2"]
_KERNEL_NODES = 8
# So many counts fit into a core's first cache.
_CACHED_ROWS = 4608


class Resamples(NamedTuple):
    """The resamples' indices and variances, and the index of the population they came from."""

    values: Float[Array, " draw"]
    variances: Float[Array, " draw"]
    centre: Float[Array, ""] | None
    """`None` for the sample itself."""
    status: Array


def in_batches(function: Callable[[Seeds], Any], seeds: Seeds, width: int) -> Any:
    """Small resamples go together, for the matrix product; a large one alone stays in the cache."""
    if jax.default_backend() != "cpu":
        return map_batches(function, seeds, chunk=max(2**24 // width, 1))
    return map_batches(function, seeds, chunk=2**20 // width if width <= WIDEST_TOGETHER else 1)


def ordinary(seeds: Seeds, statistics: Sequence[Statistic], dtype: Any) -> list[Draws]:
    """Draw units within their strata, once for all the statistics."""
    statistics = [statistic.for_draws(seeds.shape[0]) for statistic in statistics]

    def reduce(seeds: Seeds) -> list[Sequence[Array]]:
        counts = rng.resample_counts(seeds, statistics[0].design, dtype)
        return [statistic.reduce(counts) for statistic in statistics]

    reduced = in_batches(reduce, seeds, max(statistic.width for statistic in statistics))
    return [statistic.finish(part) for statistic, part in zip(statistics, reduced, strict=True)]


def reweighted(seeds: Seeds, index: Index, sample: Sample, null: Array, valid: Array) -> Resamples:
    """Draw rows with the probabilities that maximise the empirical likelihood under the null."""
    statistic = index._bind(sample)
    found = reweight(statistic, sample, null, valid)
    table = lane_by_lane(lambda: rng.alias_table(found.weights, sample.design.count))
    size = sample.design.slots

    def reduce(drawn: tuple[Array, Array]) -> Sequence[Array]:
        return statistic.reduce(rng.tally(rng.alias_lookup(table, *drawn), size, null.dtype))

    def replicate(seeds: Seeds) -> Sequence[Array]:
        draws, cpu = seeds.shape[0], jax.default_backend() == "cpu"
        together = min(max(_CACHED_ROWS // size, 1), draws) if cpu else draws
        seeds = jnp.pad(seeds, ((0, -draws % together), (0, 0))).reshape(-1, together, 2)
        # These do not depend on the sample, so samples that share a key draw them once.
        drawn = jax.vmap(jax.vmap(lambda seed: _slots_and_chances(seed, sample.design)))(seeds)
        return [part.ravel()[:draws] for part in lane_by_lane(lambda: lax.map(reduce, drawn))]

    found_draws = statistic.finish(in_batches(replicate, seeds, statistic.width))
    return Resamples(*found_draws, null, found.status)


def _slots_and_chances(seed: Array, design: Design) -> tuple[Array, Array]:
    return rng.resample_units(seed, design), rng.random_bits(rng.substream(seed), design.slots)


def _of_new_rows(
    seeds: Seeds, index: Index, sample: Sample, draw: Callable[[Array], Sample]
) -> Draws:
    def replicate(seed: Array) -> tuple[Array, Array]:
        values, variances = index._bind(draw(seed)).replicate(sample.ones[None])
        return values[0], variances[0]

    return in_batches(jax.vmap(replicate), seeds, 4 * sample.design.slots)


def _uniform(seed: Array, sample: Sample) -> Array:
    """A stream of its own, beside those that choose the rows."""
    bits = rng.random_bits(rng.substream(rng.substream(seed)), sample.design.slots)
    return rng.to_uniform(bits, sample.wages.dtype)


def _take(sample: Sample, rows: Array, wages: Array) -> Sample:
    weights = sample.weights
    return sample.redrawn(
        wages, None if weights is None else weights.at[rows].get(mode="fill", fill_value=0)
    )


def parametric(
    seeds: Seeds, index: Index, sample: Sample, null: Array | None, family: str
) -> Resamples:
    """Draw wages from the fitted distribution. Each row keeps its sampling weight."""
    fit = fit_family(family, sample, index, null)

    def draw(seed: Array) -> Sample:
        wages = fit.distribution._at_log_survival(jnp.log(_uniform(seed, sample)))
        return sample.redrawn(wages, sample.weights)

    centre = index.of(fit.distribution)
    status = first_failure((~fit.ok, fit.status), (~jnp.isfinite(centre), Status.SINGULAR))
    return Resamples(*_of_new_rows(seeds, index, sample, draw), centre, status)


def smoothed(
    seeds: Seeds, index: Index, sample: Sample, null: Array | None, valid: Array
) -> Resamples:
    """Draw rows, and add normal noise to their log wages, which keeps wages positive.

    Under the null the kernels are reweighted until the smooth density has the null value.
    """
    design, dtype = sample.design, sample.wages.dtype
    bandwidth = _bandwidth(sample)
    nodes, shares = np.polynomial.hermite_e.hermegauss(_KERNEL_NODES)
    wages = jnp.outer(sample.wages, jnp.exp(bandwidth * nodes.astype(dtype))).ravel()
    weights = jnp.outer(sample.mass, jnp.asarray(shares, dtype)).ravel()
    rows = jnp.repeat(jnp.arange(design.slots, dtype=jnp.int32), _KERNEL_NODES)
    kernels = Design(rows, None, design.count, design.slots)
    population = index._bind(Sample(wages, weights, kernels, valid))
    if null is None:
        table, centre, status = None, population.value(sample.ones), jnp.int32(0)
    else:
        found = reweight(population, sample, null, valid)
        table, centre, status = rng.alias_table(found.weights, design.count), null, found.status

    def draw(seed: Array) -> Sample:
        rows, chances = _slots_and_chances(seed, design)
        rows = rows if table is None else rng.alias_lookup(table, rows, chances)
        noise = bandwidth * jax.scipy.special.ndtri(_uniform(seed, sample))
        return _take(sample, rows, sample.wages.at[rows].get(mode="clip") * jnp.exp(noise))

    return Resamples(*_of_new_rows(seeds, index, sample, draw), centre, status)


def _bandwidth(sample: Sample) -> Array:
    """Silverman's 0.9 s n ** -0.2 for the logs of the positive wages, with Kish's effective n."""
    mass = jnp.where(sample.wages > 0, sample.mass, 0)
    logs = jnp.log(jnp.where(sample.wages > 0, sample.wages, 1))
    variance = jnp.average((logs - jnp.average(logs, weights=mass)) ** 2, weights=mass)
    return 0.9 * jnp.sqrt(variance) * (mass.sum() ** 2 / (mass @ mass)) ** -0.2


def pareto_tail(seeds: Seeds, index: Index, sample: Sample) -> Resamples:
    """Draw rows, and replace the top 0.4 sqrt(n) wages by draws from a fitted Pareto tail."""
    design, dtype, mass = sample.design, sample.wages.dtype, sample.mass
    order = argsort(jnp.where(mass > 0, -sample.wages, jnp.inf))
    rank, root = jnp.argsort(order), jnp.sqrt(jnp.asarray(design.count, dtype))
    fitted, replaced = root.astype(jnp.int32), jnp.maximum((0.4 * root).astype(jnp.int32), 1)
    excess = jnp.where(rank < fitted, jnp.log(sample.wages / sample.wages[order[fitted]]), 0)
    hill = jnp.where(rank < fitted, mass, 0).sum() / (mass @ excess)
    # A heavier tail than this would leave the index with no variance.
    shape = jnp.maximum(hill, 2 * max(index._order, 1))
    threshold, in_tail = sample.wages[order[replaced]], rank < replaced

    log_survival, shares = (part.astype(dtype) for part in survival_quadrature())
    wages = jnp.concatenate([sample.wages, threshold * jnp.exp(-log_survival / shape)])
    tail_mass = jnp.where(in_tail, mass, 0)
    weights = jnp.concatenate([mass - tail_mass, tail_mass.sum() * shares])
    mixture = Sample(wages, weights, Design(None, None, wages.size, wages.size), sample.valid)

    def draw(seed: Array) -> Sample:
        rows = rng.resample_units(seed, design)
        tail = threshold * _uniform(seed, sample) ** (-1 / shape)
        kept, swapped = (part.at[rows].get(mode="clip") for part in (sample.wages, in_tail))
        return _take(sample, rows, jnp.where(swapped, tail, kept))

    centre = index._bind(mixture).value(mixture.ones)
    status = first_failure((~(jnp.isfinite(centre) & (hill > 0)), Status.SINGULAR))
    return Resamples(*_of_new_rows(seeds, index, sample, draw), centre, status)
