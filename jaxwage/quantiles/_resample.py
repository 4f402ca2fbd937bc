r"""The weights that one bootstrap resample puts on a sorted sample, without sorting the resample.

If sorted row $i$ has weight $w_i$ and is drawn $m_i$ times, the running weight below row $r$ is
$M(r) = \sum_{i < r} m_i w_i$. The resample's quantile is at the first row through which $M$
reaches $\theta$ times the total.

No $m_i$ is stored for the ordinary bootstrap. A resample is cut into blocks that follow one another
in rank. One pass adds up each block's weight; only the blocks that hold a wanted quantile are
looked at again.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from jaxwage.numerics.elementary import matmul
from jaxwage.numerics.profile import is_wide
from jaxwage.numerics.quantile import Masses, RunningMasses, just_below
from jaxwage.numerics.resampling import hash_bits, substream
from jaxwage.numerics.sorting import search_sorted
from jaxwage.quantiles._variates import order_statistics

_SLOTS_A_STEP = 32
# The widest block's weights must add up within 31 bits.
_WIDEST_BITS, _WEIGHT_BITS = 8, 22


class Blocks(eqx.Module):
    """The drawn rows, block by block. No row of a block lies above a row of a later one."""

    last_rows: eqx.AbstractVar[Int[Array, " block"]]

    @abc.abstractmethod
    def members(
        self, block: Int[Array, " some"]
    ) -> tuple[Int[Array, "some slot"], Float[Array, "some slot"]]:
        """The rows in these blocks, in any order, and the weight that each brings."""

    @abc.abstractmethod
    def totals(self) -> Float[Array, " block"]:
        """The weight of each block."""


class _BlockRanges(NamedTuple):
    """Where blocks lie. Measured from a block's first row, float32 is enough.

    A member with 16 random bits $b$ is row `first_row + floor(offset + step * (b + 1/2))`.
    """

    first_slot: Array
    first_row: Array
    last_row: Array
    offset: Array
    step: Array


class DrawnRows(Blocks):
    """The ordinary bootstrap: `size` rows drawn with replacement, each keeping its weight.

    The last member of each block is an order statistic of the resample, drawn directly. Given
    those, the other members are independent and uniform between two of them.
    """

    weights: Int[Array, " row+1"] | None
    size: Int[Array, ""]
    seed: UInt32[Array, "2"]
    edges: Float[Array, " block+1"]
    last_rows: Int[Array, " block"]
    width: int = eqx.field(static=True)

    def __init__(self, seed: Array, rows: int, size: Array, weights: Array | None) -> None:
        self.weights, self.size, self.width = weights, size, _block_width(rows)
        blocks = -(-rows // self.width)
        self.seed = substream(seed)
        count = size.astype(float)
        ranks = jnp.minimum(jnp.arange(1, blocks + 1, dtype=float) * self.width, count)
        self.edges = jnp.pad(order_statistics(seed, ranks, count) * count, (1, 0))
        self.last_rows = jnp.minimum(self.edges[1:].astype(jnp.int32), size - 1)

    def members(self, block: Array) -> tuple[Array, Array]:
        rows, weights = self._whole_members(block)
        return rows, weights.astype(float)

    def _whole_members(self, block: Array) -> tuple[Array, Array]:
        slot = jnp.arange(self.width, dtype=jnp.int32)[None, :]
        rows, used = self._draw(self._ranges(block[:, None]), slot)
        weights = 1 if self.weights is None else _take(self.weights, rows)
        return rows, jnp.where(used, weights, 0)

    def totals(self) -> Array:
        """On a CPU a few slots at a time, so that the drawn rows stay in the cache."""
        every = jnp.arange(self.last_rows.size, dtype=jnp.int32)
        if (weights := self.weights) is None:
            return jnp.clip(self.size - every * self.width, 0, self.width).astype(float)
        if is_wide():
            return self._whole_members(every)[1].sum(axis=1, dtype=jnp.int32).astype(float)
        ranges, unrolled = self._ranges(every[None, :]), min(_SLOTS_A_STEP, self.width)

        def look_up(total: Array, rows: Array) -> Array:
            return sum((_take(weights, slot) for slot in rows), total)

        def add_slots(step: Array, total: Array) -> Array:
            slots = step * unrolled + jnp.arange(unrolled, dtype=jnp.int32)[:, None]
            rows, used = self._draw(ranges, slots)
            rows = jnp.where(used, rows, weights.size - 1)
            # The branch is always taken. It keeps XLA from fusing the draws with the look-ups,
            # which on a CPU with AVX2 alone takes four times as long.
            return lax.cond(step >= 0, look_up, lambda total, _: total, total, rows)

        steps = jnp.int32(self.width // unrolled)
        return lax.fori_loop(jnp.int32(0), steps, add_slots, jnp.zeros_like(every)).astype(float)

    def _ranges(self, block: Array) -> _BlockRanges:
        low, high = self.edges[block], self.edges[block + 1]
        first = low.astype(jnp.int32)
        offset, step = (x.astype(jnp.float32) for x in (low - jnp.floor(low), (high - low) / 2**16))
        return _BlockRanges(block * self.width, first, self.last_rows[block], offset, step)

    def _draw(self, ranges: _BlockRanges, slot: Array) -> tuple[Array, Array]:
        """Each slot's row, and whether the resample is large enough to use the slot."""
        start, first, last = ranges.first_slot, ranges.first_row, ranges.last_row
        # Two slots share a hash: 16 bits are ample for the few rows between two random edges.
        bits = hash_bits(self.seed, (start + (slot >> 1)).astype(jnp.uint32))
        bits = jnp.where(slot & 1, bits >> 16, bits & 0xFFFF).astype(jnp.int32)
        within = ranges.offset + ranges.step * (bits.astype(jnp.float32) + 0.5)
        rows = first + within.astype(jnp.int32)
        return jnp.where(slot == 0, last, jnp.minimum(rows, last)), slot < self.size - start


class DrawnClusters(Blocks):
    """Every row stays in its place, and counts as often as its cluster was drawn."""

    weights: Float[Array, "block slot"]
    last_rows: Int[Array, " block"]

    def __init__(self, counts: Array, cluster: Array, weights: Array) -> None:
        width = _block_width(weights.size)
        drawn = weights * _take(counts, cluster).astype(weights.dtype)
        self.weights = jnp.pad(drawn, (0, -weights.size % width)).reshape(-1, width)
        ends = jnp.arange(1, len(self.weights) + 1, dtype=jnp.int32) * width
        self.last_rows = jnp.minimum(ends, weights.size) - 1

    def members(self, block: Array) -> tuple[Array, Array]:
        width = self.weights.shape[1]
        rows = block[:, None] * width + jnp.arange(width, dtype=jnp.int32)[None, :]
        return rows, self.weights[block]

    def totals(self) -> Array:
        return _row_sums(self.weights)


class ResampledMasses(Masses):
    """The running weight of a resample, known at the ends of blocks and looked up inside them."""

    blocks: Blocks
    by_block: RunningMasses

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self.by_block = RunningMasses(blocks.totals())

    def total(self) -> Array:
        return self.by_block.total()

    def below(self, row: Array) -> Array:
        last_rows = self.blocks.last_rows
        block = jnp.minimum(search_sorted(last_rows, row), last_rows.size - 1)
        rows, weights = self.blocks.members(block)
        return self.by_block.below(block) + _row_sums(jnp.where(rows < row[:, None], weights, 0))

    def row_at(self, mass: Array) -> Array:
        block = self.by_block.row_at(mass)
        rows, weights = self.blocks.members(block)
        wanted = just_below(mass) - self.by_block.below(block)

        def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = (low + high) // 2
            reached = _row_sums(jnp.where(rows <= middle[:, None], weights, 0)) >= wanted
            low = jnp.where(reached, low, jnp.minimum(middle + 1, high))
            return low, jnp.where(reached, middle, high)

        def unsettled(bounds: tuple[Array, Array]) -> Array:
            low, high = bounds
            return jnp.any(low < high)

        last_rows = self.blocks.last_rows
        start = jnp.pad(last_rows, (1, 0))[block], last_rows[block]
        _, row = lax.while_loop(unsettled, halve, start)
        return row


def whole_weights(weights: Float[Array, " row"]) -> Int[Array, " row+1"]:
    """Weights of at most one, rounded to 22 bits for `DrawnRows`, and a zero for unused slots.

    Integers are looked up twice as fast as float64, and add up exactly in any order.
    """
    whole = jnp.maximum(jnp.round(weights * 2.0**_WEIGHT_BITS).astype(jnp.int32), weights > 0)
    return jnp.pad(whole, (0, 1))


def held_by_blocks(rows: int, points: int) -> int:
    """The most numbers that a resample holds for its blocks, and for those that it looks into."""
    width = _block_width(rows)
    return 16 * (rows // width + 1) + 6 * points * width


def _block_width(rows: int) -> int:
    """About half the root of the rows, which balances the cost of blocks and of looking inside."""
    return 2 ** min(max(rows.bit_length() // 2 - 1, 2), _WIDEST_BITS)


def _take(table: Array, rows: Array) -> Array:
    return table.at[rows].get(mode="clip", wrap_negative_indices=False)


def _row_sums(matrix: Array) -> Array:
    if is_wide():
        return matrix.sum(axis=1)
    # On a CPU, XLA vectorises a product with ones but not a fused sum.
    return matmul(matrix, jnp.ones(matrix.shape[1], matrix.dtype))
