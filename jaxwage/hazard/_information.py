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
    """The products of a segment's covariates with themselves and the common columns."""

    covariates: Float[Array, "covariate covariate"]
    common: Float[Array, "common covariate"]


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
    for s in range(design.grid._segment_count):
        parts.append(jnp.where(segment == s, weights, 0) @ cells.own_covariates(s).T)
    parts += [jnp.diag(weights.sum(axis=1)), (weights * edge) @ cells.slopes.T]
    by_dummy = map_rows(
        lambda j: cells.modifiers @ jnp.where((flags >> j) & 1 == 1, weights, 0).T,
        jnp.arange(design._dummies, dtype=flags.dtype),
        elements=weights.size,
    )
    return jnp.hstack([*parts, by_dummy[cells.effect_index].T])


def _sum_over_groups(cells: Cells, sums: _PairSums, by_bin: _BinSums) -> _InformationBlocks:
    grid, slopes = cells.design.grid, cells.slopes
    by_segment, by_edge = sums
    dummy, modifier = cells.effect_index
    modifiers = cells.modifiers[modifier]
    segments = []
    for s in range(grid._segment_count):
        x = cells.own_covariates(s)
        common = [slopes * by_edge.segments[s][None], by_segment[s][1 + dummy] * modifiers]
        products = jnp.vstack([x * by_segment[s, :1], *common]) @ x.T
        segments.append(_SegmentBlocks(products[: len(x)], products[len(x) :]))
    bins_slopes = jnp.asarray(grid.edges)[:, None] * (by_bin.weights @ slopes.T)
    common = [slopes * by_edge.edge[None], by_edge.dummies[dummy] * modifiers]
    return _InformationBlocks(
        bins=by_bin.dummy_pairs[:, 0, 0, 0],
        bins_covariates=by_bin.weights @ cells.covariates.T,
        bins_common=jnp.hstack([bins_slopes, by_bin.dummy_pairs[:, 1 + dummy, 0, modifier]]),
        segments=segments,
        slopes_common=slopes @ jnp.vstack(common).T,
        same_dummy=(by_segment.sum(axis=0)[1 + dummy] * modifiers) @ modifiers.T,
        dummy_pairs=by_bin.dummy_pairs[:, 1:, 1:].sum(axis=0),
        amounts=_amount_rows(cells, by_bin.weights),
    )


def _assemble(cells: Cells, blocks: _InformationBlocks) -> Float[Array, "coefficient coefficient"]:
    design = cells.design
    amounts = design.terms["round_amounts"]
    bins, common, effects = design.grid.size, amounts.stop, design.effects.start
    upper = jnp.diag(jnp.pad(blocks.bins, (0, design.size - bins)))
    upper = upper.at[:bins, common:].set(blocks.bins_common)
    segment, column = cells.covariate_index
    in_segment = cells.patterns.segment[:, None] == segment[None]
    own_bins = jnp.where(in_segment, blocks.bins_covariates[:, column], 0)
    upper, at = upper.at[:bins, bins : bins + len(column)].set(own_bins), bins
    for block in blocks.segments:
        own = slice(at, at + len(block.covariates))
        upper = upper.at[own, own].set(block.covariates).at[own, common:].set(block.common.T)
        at = own.stop
    upper = upper.at[common:effects, common:].set(blocks.slopes_common)
    if blocks.amounts is not None:
        own = slice(amounts.start, amounts.stop)
        upper = upper.at[own].set(blocks.amounts).at[:, own].set(blocks.amounts.T)

    dummy, modifier = cells.effect_index
    pairs = jnp.pad(blocks.dummy_pairs, ((0, 0), (len(design._cuts), 0), (0, 0)))
    pairs = pairs[dummy[:, None], dummy[None], modifier[:, None]]
    upper = upper.at[effects:, effects:].set(
        jnp.where(dummy[:, None] == dummy[None], blocks.same_dummy, pairs)
    )
    return jnp.triu(upper) + jnp.triu(upper, 1).T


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
