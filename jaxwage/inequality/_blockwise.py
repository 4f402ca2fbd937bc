"""The ordinary bootstrap of independent rows, at a cost that follows the rows and not the padding.

The draws are those of `bootstrap`. But every loop runs over blocks of one shape, and their number
is traced, so one program serves samples of very different sizes.
"""

from collections.abc import Sequence
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, UInt8

from jaxwage.inequality._bootstrap import from_resamples
from jaxwage.inequality._index import Index, is_valid
from jaxwage.inequality._resampling import Resamples, Seeds
from jaxwage.inequality._results import Bootstrap
from jaxwage.inequality._sample import WageSample
from jaxwage.inequality._statistic import BLOCK, Statistic
from jaxwage.numerics.batching import map_batches
from jaxwage.numerics.resampling import draw_seeds, hash_bits, to_index
from jaxwage.numerics.survey import SurveyDesign

BLOCKWISE_CLASSES = (17 * BLOCK, 67 * BLOCK, 257 * BLOCK)
"""Rows that lie a power of two apart would evict each other from the cache."""
# So many draws share each block, which spreads the cost of a step and of reading the block.
_TOGETHER = 8


def in_blocks(wages: np.ndarray, weights: np.ndarray) -> WageSample:
    """`prepare` on the host, for checked wages in ascending order and padding of no weight.

    The length must be a whole number of blocks. The highest wage stands in the padding.
    """
    count = np.count_nonzero(weights)
    filled, scaled = np.where(weights > 0, wages, wages[count - 1]), weights / weights.max()
    filled, scaled, count, valid = cast(Any, (filled, scaled, np.int32(count), np.True_))
    design = SurveyDesign(None, None, count, len(wages))
    return WageSample(filled, scaled, design, valid, ascending=True)


def blockwise_bootstrap(
    key: PRNGKeyArray, sample: WageSample, index: Sequence[Index], draws: int
) -> tuple[Bootstrap, ...]:
    """`bootstrap` of several indices, for the sample of `in_blocks`.

    The sample itself passes through the loops as one more resample. That spares compiling the
    derivative of the Gini.
    """
    statistics, count = [each._bind(sample) for each in index], jnp.asarray(sample.design.count)
    blocks, slots = lax.div(count + BLOCK - 1, jnp.int32(BLOCK)), sample.design.slots
    # Without the barrier, XLA lays the blocks out again for each few draws.
    laid_out = [_computed_once(statistic.for_blocks()) for statistic in statistics]

    def reduce(batch: tuple[Seeds, Array]) -> list[Sequence[Array]]:
        counts = _counts(*batch, count, blocks, slots)
        return [statistic.reduce_blocks(counts, blocks) for statistic in laid_out]

    batch = jnp.pad(draw_seeds(key, draws), ((0, 1), (0, 0))), np.arange(draws + 1) == draws
    reduced = map_batches(reduce, batch, chunk=_TOGETHER, elements=slots)
    found, equal_wages = [], sample.wages[0] == sample.wages[-1]
    for each, statistic, sums in zip(index, statistics, reduced, strict=True):
        values, variances = statistic.finish(sums)
        resamples = Resamples(values[:-1], variances[:-1], None, jnp.int32(0))
        own = values[-1], variances[-1]
        if not statistic.reduces_exactly:
            own = statistic.linearize(sample.counts)
        found.append(from_resamples(*own, resamples, is_valid(each, sample), equal_wages))
    return tuple(found)


def _computed_once(statistic: Statistic) -> Statistic:
    arrays, rest = eqx.partition(statistic, eqx.is_array)
    return eqx.combine(lax.optimization_barrier(arrays), rest)


def _counts(
    seeds: Seeds, itself: Bool[Array, " draw"], count: Array, blocks: Array, slots: int
) -> UInt8[Array, "draw unit"]:
    """`resample_counts`, in bytes so that they stay in the cache. No row is drawn 256 times.

    A draw that is the sample `itself` takes each row once.
    """

    def of_draw(draw: Array, counts: Array) -> Array:
        def add(block: Array, counts: Array) -> Array:
            numbers = block * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32)
            rows = to_index(hash_bits(seeds[draw], numbers.astype(jnp.uint32)), count)
            places = jnp.where(itself[draw], numbers, rows) + draw.astype(jnp.int32) * slots
            ones = (numbers < count).astype(jnp.uint8)
            return counts.at[places].add(
                ones, mode="promise_in_bounds", wrap_negative_indices=False
            )

        return lax.fori_loop(0, blocks, add, counts)

    none = jnp.zeros(len(seeds) * slots, jnp.uint8)
    return lax.fori_loop(0, len(seeds), of_draw, none).reshape(-1, slots)
