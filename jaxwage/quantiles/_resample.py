"""The weights that one bootstrap resample puts on a sorted sample, without sorting the resample.

A resample is cut into blocks that follow one another in rank. One pass adds up each block's
weight; only the blocks that hold a wanted quantile are looked at again.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from jaxwage.numerics.quantile import Masses, RunningMasses, shade
from jaxwage.numerics.resampling import substream
from jaxwage.quantiles._variates import order_statistics, uniform


class Blocks(eqx.Module):
    """The drawn rows, block by block. No row of a block lies above a row of a later one."""

    last_rows: eqx.AbstractVar[Int[Array, " block"]]

    @abc.abstractmethod
    def members(
        self, block: Int[Array, " some"]
    ) -> tuple[Int[Array, "some slot"], Float[Array, "some slot"]]:
        """The rows in these blocks, in any order, and the weight that each brings."""


class DrawnRows(Blocks):
    """The ordinary bootstrap: `size` rows drawn with replacement, each keeping its weight.

    The last member of each block is an order statistic of the resample, drawn directly. Given
    those, the other members are independent and uniform between two of them.
    """

    weights: Float[Array, " row"] | None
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
        slot = jnp.arange(self.width, dtype=jnp.int32)[None, :]
        low, high, last = self.edges[block], self.edges[block + 1], self.last_rows[block]
        first = low.astype(jnp.int32)
        offset = (low - first.astype(low.dtype)).astype(jnp.float32)[:, None]
        span = (high - low).astype(jnp.float32)[:, None]
        rank = block[:, None] * self.width + slot
        rows = (offset + span * uniform(self.seed, rank)).astype(jnp.int32)
        rows = jnp.minimum(first[:, None] + rows, last[:, None])
        rows = jnp.where(slot == 0, last[:, None], rows)
        weight = jnp.ones((), float) if self.weights is None else _take(self.weights, rows)
        return rows, jnp.where(rank < self.size, weight, 0)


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


class ResampledMasses(Masses):
    """The running weight of a resample, known at the ends of blocks and looked up inside them."""

    blocks: Blocks
    by_block: RunningMasses

    def __init__(self, blocks: Blocks) -> None:
        every = jnp.arange(blocks.last_rows.size, dtype=jnp.int32)
        self.blocks = blocks
        self.by_block = RunningMasses(_row_sums(blocks.members(every)[1]))

    def total(self) -> Array:
        return self.by_block.total()

    def below(self, row: Array) -> Array:
        last_rows = self.blocks.last_rows
        block = jnp.minimum(jnp.searchsorted(last_rows, row), last_rows.size - 1)
        rows, weights = self.blocks.members(block)
        return self.by_block.below(block) + _row_sums(jnp.where(rows < row[:, None], weights, 0))

    def row_at(self, mass: Array) -> Array:
        block = self.by_block.row_at(mass)
        rows, weights = self.blocks.members(block)
        wanted = shade(mass) - self.by_block.below(block)

        def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = (low + high) // 2
            reached = _row_sums(jnp.where(rows <= middle[:, None], weights, 0)) >= wanted
            low = jnp.where(reached, low, jnp.minimum(middle + 1, high))
            return low, jnp.where(reached, middle, high)

        last_rows = self.blocks.last_rows
        start = jnp.pad(last_rows, (1, 0))[block], last_rows[block]
        return lax.while_loop(lambda bounds: jnp.any(bounds[0] < bounds[1]), halve, start)[1]


def _block_width(rows: int) -> int:
    """About half the root of the rows, which balances the cost of blocks and of looking inside."""
    return 2 ** min(max(rows.bit_length() // 2 - 1, 2), 8)


def _take(table: Array, rows: Array) -> Array:
    return table.at[rows].get(mode="clip", wrap_negative_indices=False)


def _row_sums(matrix: Array) -> Array:
    # On a CPU, XLA vectorises a product with ones but not a fused sum.
    return jnp.dot(matrix, jnp.ones(matrix.shape[1], matrix.dtype), precision="highest")
