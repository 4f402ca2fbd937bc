"""The ordinary bootstrap of independent rows, at a cost that follows the rows and not the padding.

The draws are those of `bootstrap`. But every loop runs over blocks of one shape, and their number
is traced, so one program serves samples of very different sizes.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt8

from jaxwage.inequality._bootstrap import summarize
from jaxwage.inequality._index import Index, is_valid
from jaxwage.inequality._resampling import Resamples, Seeds
from jaxwage.inequality._results import Bootstrap
from jaxwage.inequality._sample import prepare
from jaxwage.inequality._statistic import BLOCK, Statistic
from jaxwage.numerics.batching import map_batches
from jaxwage.numerics.resampling import draw_seeds, hash_bits, to_index

BLOCKWISE_CLASSES = (17 * BLOCK, 67 * BLOCK, 257 * BLOCK)
"""Rows that lie a power of two apart would evict each other from the cache."""
# So many draws share each block, which spreads the cost of a step and of reading the block.
_TOGETHER = 8


def blockwise_bootstrap(
    key: PRNGKeyArray,
    wages: Float[Array, " row"],
    weights: Float[Array, " row"],
    index: Sequence[Index],
    draws: int,
) -> tuple[Bootstrap, ...]:
    """`bootstrap` of several indices, for a whole number of blocks of rows."""
    sample = prepare(wages, weights)
    statistics, count = [each._bind(sample) for each in index], jnp.asarray(sample.design.count)
    blocks = (count + BLOCK - 1) // BLOCK
    # Without the barrier, XLA lays the blocks out again for each few draws.
    laid_out = [_computed_once(statistic.for_blocks()) for statistic in statistics]

    def reduce(seeds: Seeds) -> list[Sequence[Array]]:
        counts = _counts(seeds, count, blocks, len(wages))
        return [statistic.reduce_blocks(counts, blocks) for statistic in laid_out]

    reduced = map_batches(reduce, draw_seeds(key, draws), chunk=_TOGETHER, elements=len(wages))
    found = []
    for each, statistic, sums in zip(index, statistics, reduced, strict=True):
        resamples = Resamples(*statistic.finish(sums), None, jnp.int32(0))
        valid = is_valid(each, sample)
        found.append(summarize(statistic, resamples, valid, sample.counts, sample.degenerate))
    return tuple(found)


def _computed_once(statistic: Statistic) -> Statistic:
    arrays, rest = eqx.partition(statistic, eqx.is_array)
    return eqx.combine(lax.optimization_barrier(arrays), rest)


def _counts(seeds: Seeds, count: Array, blocks: Array, slots: int) -> UInt8[Array, "draw unit"]:
    """`resample_counts`, in bytes so that they stay in the cache. No row is drawn 256 times."""

    def of_draw(draw: Array, counts: Array) -> Array:
        def add(block: Array, counts: Array) -> Array:
            numbers = block * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32)
            rows = to_index(hash_bits(seeds[draw], numbers.astype(jnp.uint32)), count)
            places = rows + draw.astype(jnp.int32) * slots
            ones = (numbers < count).astype(jnp.uint8)
            return counts.at[places].add(
                ones, mode="promise_in_bounds", wrap_negative_indices=False
            )

        return lax.fori_loop(0, blocks, add, counts)

    none = jnp.zeros(len(seeds) * slots, jnp.uint8)
    return lax.fori_loop(0, len(seeds), of_draw, none).reshape(-1, slots)
