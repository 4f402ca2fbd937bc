"""The weighted cross-product of the design, block by block."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxwage.hazard._cells import Cells, Sums, accumulate, single_bits, where_set

# This many groups keep the sums of a scan over the bins in the second-level cache.
_CHUNK = 1024


class _Moments(NamedTuple):
    """Each group's sums of the weights times a dummy or the wage level, and another pattern."""

    plain: Float[Array, "segment 1+dummy group"]
    level: Sums


class _Blocks(NamedTuple):
    """The blocks on and above the diagonal. The tail is the wage interactions and the effects."""

    bins: Float[Array, " bin"]
    bins_tail: Float[Array, "bin tail"]
    segments: list[tuple[Array, Array, Array]]
    slopes_tail: Float[Array, "slope tail"]
    bands: Float[Array, "effect effect"]
    pairs: Float[Array, "dummy other modifier"]


def _moments(
    cells: Cells, parameters: Array, weight: Callable[..., Array], data: tuple[Array, ...]
) -> tuple[_Moments, tuple[Array, Array]]:
    predictor, bits = cells.predictor(parameters), single_bits(cells.design._dummies)
    # Bands exclude each other, so one of two dummies that meet in a cell is not a band.
    others = [0, *bits[len(cells.design._cuts) :]]

    def step(sums: _Moments, inputs: Any) -> tuple[_Moments, tuple[Array, Array]]:
        baseline, (segment, level, flags), rows = inputs
        weights = weight(predictor(baseline, segment, level, flags), *rows)
        marked = where_set(flags, [0, *bits], weights)
        running = jax.lax.dynamic_index_in_dim(sums.plain, segment) + marked[None]
        sums = _Moments(
            jax.lax.dynamic_update_index_in_dim(sums.plain, running, segment, 0),
            accumulate(sums.level, level * weights, segment, level, flags),
        )
        partners = jax.vmap(lambda row: where_set(flags, others, row), out_axes=1)(cells.modifiers)
        return sums, (weights, jnp.einsum("jg,img->jim", marked, partners))

    segments, groups = len(cells.design.grid._stops), cells.groups
    plain = jnp.zeros((segments, 1 + len(bits), groups))
    start = _Moments(plain, cells.no_sums())
    return jax.lax.scan(step, start, (parameters[: cells.design.grid.size], cells.by_bin, data))


def _blocks(cells: Cells, sums: _Moments, weights: Array, by_bin: Array) -> _Blocks:
    grid, slopes = cells.design.grid, cells.slopes
    dummy, modifier = cells.effect_index
    modifiers = cells.modifiers[modifier]
    segments = []
    for s, columns in enumerate(cells.design.segment_columns):
        x = cells.covariates[np.array(columns, dtype=int)]
        tail = [slopes * sums.level.segments[s][None], sums.plain[s][1 + dummy] * modifiers]
        own_bins = weights[(0, *grid._stops)[s] : grid._stops[s]]
        products = jnp.vstack([own_bins, x * sums.plain[s, :1], *tail]) @ x.T
        segments.append(tuple(jnp.split(products, [len(own_bins), len(own_bins) + len(x)])))
    bins_slopes = jnp.asarray(grid.edges)[:, None] * (weights @ slopes.T)
    tail = [slopes * sums.level.level[None], sums.level.dummies[dummy] * modifiers]
    return _Blocks(
        by_bin[:, 0, 0, 0],
        jnp.hstack([bins_slopes, by_bin[:, 1 + dummy, 0, modifier]]),
        segments,
        slopes @ jnp.vstack(tail).T,
        (sums.plain.sum(axis=0)[1 + dummy] * modifiers) @ modifiers.T,
        by_bin[:, 1:, 1:].sum(axis=0),
    )


def _assemble(cells: Cells, blocks: _Blocks) -> Float[Array, "coefficient coefficient"]:
    design = cells.design
    bins, tail, effects = design.grid.size, design.terms["covariates"].stop, design.effects.start
    upper = jnp.diag(jnp.pad(blocks.bins, (0, design.size - bins)))
    upper = upper.at[:bins, tail:].set(blocks.bins_tail)
    first, at = 0, bins
    for own_bins, gram, with_tail in blocks.segments:
        own = slice(at, at + len(gram))
        upper = upper.at[first : first + len(own_bins), own].set(own_bins)
        upper = upper.at[own, own].set(gram).at[own, tail:].set(with_tail.T)
        first, at = first + len(own_bins), own.stop
    upper = upper.at[tail:effects, tail:].set(blocks.slopes_tail)

    dummy, modifier = cells.effect_index
    met = jnp.pad(blocks.pairs, ((0, 0), (len(design._cuts), 0), (0, 0)))
    met = met[dummy[:, None], dummy[None], modifier[:, None]]
    upper = upper.at[effects:, effects:].set(
        jnp.where(dummy[:, None] == dummy[None], blocks.bands, met)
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
    chunks = 1 if cells.groups <= 2 * _CHUNK else -(-cells.groups // _CHUNK)
    width = -(-cells.groups // chunks)

    def of_chunk(start: Array | int) -> _Blocks:
        # The last chunk is moved back to fit, and the groups that it repeats weigh nothing.
        first = jnp.minimum(start, cells.groups - width)

        def cut(array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, first, width, axis=-1)

        part = cells.map_groups(cut)
        own = jnp.where(first + jnp.arange(width) >= start, cut(group_weights), 0)
        sums, by_bin = _moments(
            part, parameters, lambda *cell: own * weight(*cell), tuple(map(cut, data))
        )
        return _blocks(part, sums, *by_bin)

    def add(chunk: Array, total: _Blocks) -> _Blocks:
        return jax.tree.map(jnp.add, total, of_chunk(chunk * width))

    if chunks == 1:
        return _assemble(cells, of_chunk(0))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_chunk, 0))
    return _assemble(cells, jax.lax.fori_loop(0, chunks, add, zeros))
