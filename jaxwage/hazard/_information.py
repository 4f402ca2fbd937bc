r"""The weighted cross-product of the design, block by block.

With a weight $w_{bg}$ in each cell, and the features $f$ and patterns $p$ of `_cells`,

$$(X'WX)_{jk} = \sum_g f_j(g) f_k(g) \sum_b w_{bg} p_j(b, g) p_k(b, g).$$

The inner sum depends only on the pair of patterns, and pairs are few: two bins, two segments or two
bands never share a cell. One pass over the bins gives the inner sums, and each block is then a
matrix product over the groups. Many groups are taken a chunk at a time, and the blocks added up.

The columns run: bins, each segment's covariates, round amounts, and then those *common* to all
segments, which are the wage interactions and the effects. A round amount has one cell in a group,
so its row needs no sum over the bins.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxwage.hazard._bin_sums import BySegment
from jaxwage.hazard._cells import BinPatterns, Cells, Chunk, PatternSums, single_bits, where_set
from jaxwage.hazard._indexing import entries, pick
from jaxwage.numerics.batching import map_rows

# This many groups keep the sums of a scan over the bins in the second-level cache.
_CHUNK = 1024


class _PairSums(NamedTuple):
    r"""Each group's $\sum_b w_{bg} p_j p_k$, for the pairs that hold a segment or the edge.

    Attributes:
        by_segment: A segment with itself, at position 0 of the second axis, and with each dummy.
        by_edge: The upper edge with every pattern.
    """

    by_segment: Float[Array, "segment 1+dummy group"]
    by_edge: PatternSums


class _BinSums(NamedTuple):
    """What the pass keeps of each bin.

    Attributes:
        weights: The cells' weights.
        dummy_pairs: Their sums over the groups, times any dummy, a dummy that is not a band, and a
            modifier. Position 0 of each of these three axes is the constant.
    """

    weights: Float[Array, "bin group"]
    dummy_pairs: Float[Array, "bin 1+dummy 1+other modifier"]


class _SegmentBlocks(NamedTuple):
    """The products of a run of segments' covariates with themselves and the common columns."""

    covariates: Float[Array, "segment covariate covariate"]
    common: Float[Array, "segment common covariate"]


class _InformationBlocks(NamedTuple):
    """The blocks on and above the diagonal.

    Two effects read `same_dummy` if they share their dummy, and `dummy_pairs` if not.
    """

    bins: Float[Array, " bin"]
    bins_covariates: Float[Array, "bin covariate"]
    bins_common: Float[Array, "bin common"]
    segments: list[_SegmentBlocks]
    slopes_common: Float[Array, "slope common"]
    same_dummy: Float[Array, "effect effect"]
    dummy_pairs: Float[Array, "dummy other modifier"]
    amounts: Float[Array, "amount coefficient"] | None


def _sum_over_bins(
    cells: Cells, parameters: Array, weight: Callable[..., Array], data: tuple[Array, ...]
) -> tuple[_PairSums, _BinSums]:
    bits = single_bits(cells.design._dummies)
    # Bands exclude each other, so one of two dummies that meet in a cell is not a band.
    # The mask 0 holds in every cell, and stands for the constant.
    others = [0, *bits[len(cells.design._cuts) :]]

    def of_bin(eta: Array, pattern: BinPatterns, *rows: Array) -> tuple[_PairSums, _BinSums]:
        flags, weights = pattern.flags, weight(eta, *rows)
        by_dummy = where_set(flags, [0, *bits], weights)
        by_segment: Any = BySegment(by_dummy)
        terms = _PairSums(by_segment, cells.pattern_terms(pattern.edge * weights, pattern))
        by_other = jax.vmap(lambda row: where_set(flags, others, row), out_axes=1)(cells.modifiers)
        return terms, _BinSums(weights, jnp.einsum("jg,img->jim", by_dummy, by_other))

    return cells.sum_over_bins(parameters, of_bin, *data)


def _amount_rows(cells: Cells, table: Float[Array, "bin group"]) -> Array | None:
    """The products of the round amounts with every column, from the cells' weights."""
    weights, flags, bins = cells.at_amounts(table), cells.at_amounts(cells.flags), cells.amount_bins
    if weights is None or flags is None or bins is None:
        return None
    design, patterns = cells.design, cells.patterns
    segment, edge = (part.at[bins].get(mode="clip") for part in (patterns.segment, patterns.edge))
    parts = [jax.vmap(lambda w, b: jax.ops.segment_sum(w, b, len(table)))(weights, bins)]
    numbers = jnp.arange(design.grid._segment_count)[None, :, None]
    for own, x in cells.segment_runs():
        by_segment = jnp.where(segment[:, None] == numbers[:, own], weights[:, None], 0)
        parts.append(jnp.inner(by_segment, x).reshape(len(weights), -1))
    parts += [jnp.diag(weights.sum(axis=1)), (weights * edge) @ cells.slopes.T]
    by_dummy = map_rows(
        lambda j: cells.modifiers @ jnp.where((flags >> j) & 1 == 1, weights, 0).T,
        jnp.arange(design._dummies, dtype=flags.dtype),
        elements=weights.size,
    )
    return jnp.hstack([*parts, entries(by_dummy, cells.effect_index).T])


def _sum_over_groups(cells: Cells, sums: _PairSums, by_bin: _BinSums) -> _InformationBlocks:
    grid, slopes = cells.design.grid, cells.slopes
    by_segment, by_edge = sums
    dummy, modifier = cells.effect_index
    modifiers, by_dummy = pick(cells.modifiers, modifier), pick(by_segment, 1 + dummy, axis=1)
    segments = []
    for own, x in cells.segment_runs():
        common = [slopes[None] * by_edge.segments[own, None], by_dummy[own] * modifiers[None]]
        products = jnp.inner(jnp.hstack([x[None] * by_segment[own, :1], *common]), x)
        segments.append(_SegmentBlocks(*jnp.split(products, [len(x)], axis=1)))
    bins_slopes = jnp.asarray(grid.edges)[:, None] * (by_bin.weights @ slopes.T)
    bins_effects = entries(jnp.moveaxis(by_bin.dummy_pairs[:, 1:, 0], 0, -1), cells.effect_index)
    common = [slopes * by_edge.edge[None], pick(by_edge.dummies, dummy) * modifiers]
    # Not with `modifiers`: on a CPU, jax 0.10 miscompiles a sum times several rows of ones.
    by_modifier = jnp.inner(by_dummy.sum(axis=0) * modifiers, cells.modifiers)
    return _InformationBlocks(
        bins=by_bin.dummy_pairs[:, 0, 0, 0],
        bins_covariates=jnp.inner(by_bin.weights, cells.covariates),
        bins_common=jnp.hstack([bins_slopes, bins_effects.T]),
        segments=segments,
        slopes_common=slopes @ jnp.vstack(common).T,
        same_dummy=pick(by_modifier, modifier, axis=1),
        dummy_pairs=by_bin.dummy_pairs[:, 1:, 1:].sum(axis=0),
        amounts=_amount_rows(cells, by_bin.weights),
    )


def _block_diagonal(blocks: Float[Array, "block row row"]) -> Array:
    count, size, _ = blocks.shape
    own = jnp.eye(count, dtype=bool)[:, None, :, None]
    return jnp.where(own, blocks[:, :, None], 0).reshape(count * size, count * size)


def _assemble(cells: Cells, blocks: _InformationBlocks) -> Float[Array, "coefficient coefficient"]:
    design = cells.design
    amounts = design.terms["round_amounts"]

    def rows(first: int, left: Array, common: Array) -> Array:
        """Whole rows, from a block that starts in the column `first` and the common columns."""
        between = amounts.stop - first - left.shape[1]
        return jnp.hstack([jnp.pad(left, ((0, 0), (first, between))), common])

    segment, column = cells.covariate_index
    in_segment = cells.patterns.segment[:, None] == segment[None]
    own_bins = jnp.where(in_segment, pick(blocks.bins_covariates, column, axis=1), 0)
    parts = [rows(0, jnp.hstack([jnp.diag(blocks.bins), own_bins]), blocks.bins_common)]
    for block in blocks.segments:
        own = _block_diagonal(block.covariates)
        common = block.common.swapaxes(1, 2).reshape(len(own), design.size - amounts.stop)
        parts.append(rows(sum(map(len, parts)), own, common))
    parts.append(jnp.pad(blocks.slopes_common, ((len(amounts), 0), (amounts.stop, 0))))

    dummy, modifier = cells.effect_index
    if design._dummies > len(design._cuts):
        pairs = jnp.pad(blocks.dummy_pairs, ((0, 0), (len(design._cuts), 0), (0, 0)))
        pairs = pairs[dummy[:, None], dummy[None], modifier[:, None]]
    else:
        pairs = 0
    effects = jnp.where(dummy[:, None] == dummy[None], blocks.same_dummy, pairs)
    upper = jnp.vstack([*parts, jnp.pad(effects, ((0, 0), (design.effects.start, 0)))])
    if blocks.amounts is not None:
        own = slice(amounts.start, amounts.stop)
        upper = upper.at[own].set(blocks.amounts).at[:, own].set(blocks.amounts.T)
    return jnp.where(jnp.tri(design.size, dtype=bool), upper.T, upper)


def cross_product(
    cells: Cells,
    parameters: Float[Array, " coefficient"],
    weight: Callable[..., Array],
    group_weights: Float[Array, " group"],
    *data: Float[Array, "bin group"],
) -> Float[Array, "coefficient coefficient"]:
    """$X'WX$, where a bin's cells weigh `group_weights * weight(eta, *rows of data)`."""

    def of_chunk(chunk: Chunk) -> _InformationBlocks:
        own, rows = chunk.weights(group_weights), tuple(map(chunk.cut, data))
        sums, by_bin = _sum_over_bins(
            chunk.cells, parameters, lambda *cell: own * weight(*cell), rows
        )
        return _sum_over_groups(chunk.cells, sums, by_bin)

    return _assemble(cells, cells.sum_by_chunks(of_chunk, _CHUNK))
