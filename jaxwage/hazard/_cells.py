r"""Products with the design matrix $X$, which is never formed.

A cell is a bin $b$ of a group $g$, and a row of $X$; `Design` gives the model. Beside the bins' own
dummies, every column is a feature $f_j(g)$ of the group times a pattern $p_j(b, g)$ over the bins:

| Columns | Feature | Pattern |
|---|---|---|
| Covariates | `covariates` | 1 in the bins of one segment |
| Round amounts | 1 | 1 in the one bin of the group that holds the amount |
| Wage interactions | `slopes` | The bin's upper edge |
| Effects | `modifiers`: 1, a band interaction or the log minimum | A dummy: one bit of `flags` |

With the bins' coefficients $\gamma$, and a value $v_{bg}$ in each cell, the two products are

$$(X\theta)_{bg} = \gamma_b + \sum_j p_j(b, g) f_j(g) \theta_j, \qquad
  (X'v)_j = \sum_g f_j(g) \sum_b p_j(b, g) v_{bg}.$$

Many columns share a pattern. So `predictor` adds up $f_j(g) \theta_j$ once for each pattern, and
$X'v$ is one pass over the bins, which gives the inner sum of each pattern and group, and then one
matrix product over the groups.
"""

from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt

from jaxwage.hazard._bin_sums import BySegment, sum_over_bins
from jaxwage.hazard._design import Design
from jaxwage.hazard._dummies import cell_flags, log_minimum, place_round_amounts
from jaxwage.hazard._indexing import entries, pick, table_of
from jaxwage.numerics.padding import chunk_size
from jaxwage.numerics.profile import is_wide, step_width

PADDED_CHUNK = 128
_MOST_MULTIPLIED = 64
# A function of a bin's linear predictor and its rows of data. It gives the values to multiply the
# design by, and anything else to be stacked by bin.
CellFunction = Callable[..., tuple[Float[Array, " group"], Any]]


class BinPatterns(NamedTuple):
    """The segment, the upper edge and the groups' dummies: of every bin, or of one."""

    segment: Int[Array, "*bin"]
    edge: Float[Array, "*bin"]
    flags: UInt[Array, "*bin group"]
    amount: Int[Array, "*bin group"] | None


class PatternSums(NamedTuple):
    r"""$\sum_b p(b, g) v_{bg}$ for each pattern $p$ and group $g$.

    A round amount's sum has one term, so it is looked up afterwards.
    """

    segments: Float[Array, "segment group"]
    edge: Float[Array, " group"]
    dummies: Float[Array, "dummy group"]
    amounts: Float[Array, "amount group"] | None = None


class Cells(eqx.Module):
    """A design laid out for products, with the groups on the last axis."""

    design: Design
    covariates: Float[Array, "covariate group"]
    slopes: Float[Array, "slope group"]
    modifiers: Float[Array, "modifier group"]
    flags: UInt[Array, "bin group"]
    amount: Int[Array, "bin group"] | None
    amount_bins: Int[Array, "amount group"] | None

    def __init__(self, design: Design) -> None:
        self.design = design
        self.covariates = _finite(design.covariates).T
        self.slopes = _finite(design.wage_interactions).T
        modifiers = [jnp.ones((1, design.groups)), _finite(design.band_interactions).T]
        if design.spike_reference is not None:
            modifiers.append(_finite(log_minimum(design, design.spike_reference))[None])
        self.modifiers = jnp.concatenate(modifiers)
        self.flags = cell_flags(design)
        placed = (None, None) if design.round_amounts is None else place_round_amounts(design)
        self.amount, self.amount_bins = placed

    @property
    def groups(self) -> int:
        """The number of groups."""
        return self.flags.shape[-1]

    def map_groups(self, function: Callable[[Array], Array]) -> "Cells":
        """Apply a function, such as a slice, to each array that has the groups last."""

        def arrays(cells: Cells) -> tuple[Array, ...]:
            placed = (part for part in (cells.amount, cells.amount_bins) if part is not None)
            return cells.covariates, cells.slopes, cells.modifiers, cells.flags, *placed

        return eqx.tree_at(arrays, self, replace_fn=function)

    def sum_by_chunks(self, function: Callable[["Chunk"], Any], most: int | None = None) -> Any:
        """Add up a function of the real groups of a padded design, or of `most` groups at a time.

        Without either, all groups are one chunk. On a GPU a chunk is as many as fit.
        """
        extent, width = self.design._extent, self.groups
        if is_wide():
            width = chunk_size(width, step_width(width, group_elements(self.design)))
        elif extent is not None:
            width = min(width, PADDED_CHUNK)
        elif most is not None and width > 2 * most:
            width = chunk_size(width, most)
        if width == self.groups:
            return function(Chunk(self, 0, 0, self.groups))

        def of_chunk(number: Array | int) -> Any:
            # The last chunk is moved back to fit.
            first = jnp.minimum(number * width, self.groups - width)
            part = self.map_groups(partial(_cut, first=first, width=width))
            return function(Chunk(part, first, number * width - first, self.groups))

        def add(number: Array, total: Any) -> Any:
            return jax.tree.map(jnp.add, total, traced_once(number))

        traced_once = jax.jit(of_chunk)
        zeros = jax.tree.map(jnp.zeros_like, traced_once.eval_shape(np.int32(0)))
        chunks = -(-(self.groups if extent is None else extent.groups) // width)
        return jax.lax.fori_loop(np.int32(0), chunks if extent else np.int32(chunks), add, zeros)

    def sum_over_bins(
        self, parameters: Array, function: Callable[..., tuple[Any, Any]], *data: Any
    ) -> tuple[Any, Any]:
        """`_bin_sums.sum_over_bins` of `function(eta, pattern, *rows of data)`."""
        grid, extent = self.design.grid, self.design._extent
        predictor, patterns = self.predictor(parameters), self.patterns

        def of_bin(inputs: Any) -> tuple[Any, Any]:
            baseline, pattern, rows = inputs
            return function(predictor(baseline, pattern), pattern, *rows)

        inputs, used = (parameters[: grid.size], patterns, data), extent.bins if extent else None
        return sum_over_bins(of_bin, inputs, patterns.segment, grid._segment_count, used)

    def segment_runs(self) -> list[tuple[slice, Float[Array, "covariate group"]]]:
        """Each run of segments in which the same covariates act, with those covariates."""
        runs, first = [], 0
        for columns, alike in groupby(self.design.segment_columns):
            own = slice(first, first := first + len(list(alike)))
            runs.append((own, pick(self.covariates, np.array(columns, dtype=int))))
        return runs

    @property
    def covariate_index(self) -> tuple[np.ndarray, np.ndarray]:
        """The segment and the column of each covariate coefficient."""
        columns = self.design.segment_columns
        pairs = [(s, k) for s, chosen in enumerate(columns) for k in chosen]
        segment, column = np.array(pairs, dtype=np.int32).reshape(-1, 2).T
        return segment, column

    @property
    def effect_index(self) -> tuple[np.ndarray, np.ndarray]:
        """The dummy and the modifier of each effect."""
        bands, shifts = len(self.design._cuts), 1 + self.design.band_interactions.shape[-1]
        pairs = [(j, m) for m in range(shifts) for j in range(bands)]
        pairs += [(j, shifts) for j in range(len(self.design.terms["spike_slopes"]))]
        pairs += [(j, 0) for j in range(bands, self.design._dummies)]
        dummy, modifier = np.array(pairs, dtype=np.int32).reshape(-1, 2).T
        return dummy, modifier

    @property
    def patterns(self) -> BinPatterns:
        """What a pass over the bins reads."""
        grid = self.design.grid
        segments, edges = jnp.asarray(grid._segment), jnp.asarray(grid.edges)
        return BinPatterns(segments, edges, self.flags, self.amount)

    def at_amounts(self, table: Array | None) -> Array | None:
        """A table of bins by groups, read at each round amount; zero where that has no cell."""
        if self.amount_bins is None or table is None:
            return None
        return jnp.take_along_axis(table, self.amount_bins, axis=0, mode="fill", fill_value=0)

    def kept_for_amounts(self, values: Array) -> Array | None:
        """What a pass over the bins must stack for `at_amounts`."""
        return None if self.amount is None else values

    def column_bounds(self) -> Float[Array, " coefficient"]:
        """A bound on each column, which turns a step into a change of the linear predictor."""
        grid = self.design.grid
        x, z, m = (abs(f).max(axis=1) for f in (self.covariates, self.slopes, self.modifiers))
        (_, column), (_, modifier) = self.covariate_index, self.effect_index
        amounts = jnp.ones(len(self.design.terms["round_amounts"]))
        parts = [pick(x, column), amounts, z * grid.edges[-1], pick(m, modifier)]
        return jnp.concatenate([jnp.ones(grid.size), *parts])

    def predictor(
        self, parameters: Float[Array, " coefficient"]
    ) -> Callable[[Array, BinPatterns], Array]:
        """The function from a bin's baseline and patterns to its linear predictor."""
        terms = self.design.terms
        alpha, delta, beta = (
            parameters[part.start : part.stop]
            for part in (terms["covariates"], terms["wage_interactions"], self.design.effects)
        )
        if is_wide():
            # Under two vmaps, XLA fails to compile a slice that it has fused into a product.
            alpha, delta, beta = jax.lax.optimization_barrier((alpha, delta, beta))
        amounts = terms["round_amounts"]
        heights = jnp.pad(parameters[amounts.start : amounts.stop], (0, 1)) if amounts else None
        shape = (self.design.grid._segment_count, len(self.covariates))
        shift = table_of(alpha, self.covariate_index, shape) @ self.covariates
        slope = delta @ self.slopes
        shape = (self.design._dummies, len(self.modifiers))
        effect = table_of(beta, self.effect_index, shape) @ self.modifiers
        bits = np.array(single_bits(len(effect)), self.flags.dtype)

        def of_bin(baseline: Array, pattern: BinPatterns) -> Array:
            eta = baseline + jax.lax.dynamic_index_in_dim(
                shift, pattern.segment, keepdims=False, allow_negative_indices=False
            )
            if len(delta):
                eta += pattern.edge * slope
            if heights is not None:
                eta += heights.at[pattern.amount].get(mode="promise_in_bounds")
            zeros = jnp.zeros_like(eta)
            for bit, own in zip(bits, effect, strict=True):
                eta += jax.lax.select(pattern.flags & bit != 0, own, zeros)
            return eta

        return of_bin

    def pattern_terms(self, values: Array, pattern: BinPatterns) -> PatternSums:
        """What one bin's values add to the sums."""
        by_segment: Any = BySegment(values)
        dummies = where_set(pattern.flags, single_bits(self.design._dummies), values)
        return PatternSums(by_segment, pattern.edge * values, dummies)

    def pattern_sums(
        self, parameters: Float[Array, " coefficient"], function: CellFunction, *data: Any
    ) -> tuple[PatternSums, Any]:
        """Apply `function(eta, *rows of data)` to each bin, and add up its values."""

        def of_bin(eta: Array, pattern: BinPatterns, *rows: Any) -> tuple[PatternSums, Any]:
            values, output = function(eta, *rows)
            return self.pattern_terms(values, pattern), (output, self.kept_for_amounts(values))

        sums, (output, table) = self.sum_over_bins(parameters, of_bin, *data)
        return sums._replace(amounts=self.at_amounts(table)), output

    def transposed_product(
        self, bins: Float[Array, " bin"], sums: PatternSums
    ) -> Float[Array, " coefficient"]:
        """$X'v$, from the totals of $v$ by bin and its sums by pattern."""
        covariates = entries((self.covariates @ sums.segments.T).T, self.covariate_index)
        effects = entries(sums.dummies @ self.modifiers.T, self.effect_index)
        amounts = [] if sums.amounts is None else [sums.amounts.sum(axis=1)]
        return jnp.concatenate([bins, covariates, *amounts, self.slopes @ sums.edge, effects])

    def transposed_product_by(
        self,
        cluster: Int[Array, " group"],
        clusters: int,
        parameters: Array,
        function: Callable[..., Array],
        *data: Any,
    ) -> Float[Array, "coefficient cluster"]:
        """$X'v$ within each cluster, for the values `function(eta, *rows of data)` of each bin."""
        # A product beats adding up one by one on a GPU, and in a padded design's small chunks.
        member = None
        if (is_wide() or self.design._extent is not None) and clusters <= _MOST_MULTIPLIED:
            member = jax.nn.one_hot(cluster, clusters, axis=0)

        def within(by_group: Float[Array, "column group"]) -> Float[Array, "column cluster"]:
            if member is None:
                return jax.ops.segment_sum(by_group.T, cluster, clusters).T
            return jnp.inner(by_group, member)

        def of_bin(*cell: Any) -> tuple[Array, Array]:
            values = function(*cell)
            return values, within(values) if member is None else values

        sums, bins = self.pattern_sums(parameters, of_bin, *data)
        dummy, modifier = self.effect_index
        columns = [
            (x[None] * sums.segments[own, None]).reshape(-1, self.groups)
            for own, x in self.segment_runs()
        ]
        columns += [] if sums.amounts is None else [sums.amounts]
        columns += [
            self.slopes * sums.edge[None],
            pick(sums.dummies, dummy) * pick(self.modifiers, modifier),
        ]
        return jnp.vstack([bins if member is None else within(bins), *map(within, columns)])


class Chunk(NamedTuple):
    """The `cells` of some groups from `first` on. An earlier chunk had the `repeated` first."""

    cells: Cells
    first: Array | int
    repeated: Array | int
    groups: int

    def cut(self, array: Array) -> Array:
        """The chunk's part of an array that has all groups last."""
        whole = self.cells.groups == self.groups
        return array if whole else _cut(array, self.first, self.cells.groups)

    def weights(self, of_all: Array) -> Array:
        """The chunk's weights, which are zero for the groups that it repeats."""
        if self.cells.groups == self.groups:
            return of_all
        return jnp.where(jnp.arange(self.cells.groups) >= self.repeated, self.cut(of_all), 0)

    def placed(self, array: Array) -> Array:
        """The reverse of `cut`, with zeros for all other groups."""
        zeros = jnp.zeros((*array.shape[:-1], self.groups), array.dtype)
        return jax.lax.dynamic_update_slice_in_dim(zeros, array, self.first, axis=-1)


def group_elements(design: Design) -> int:
    """How many numbers a pass over all bins at once holds for each group, at most.

    The information's pass is the largest. Each cell has its weight times every dummy, and every
    modifier times the dummies that are not bands.
    """
    others = 1 + design._dummies - len(design._cuts)
    each_cell = 5 + design._dummies + others * (2 + design.band_interactions.shape[-1])
    return design.grid.size * each_cell + 2 * design.size


def _cut(array: Array, first: Array | int, width: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, first, width, axis=-1, allow_negative_indices=False)


def _finite(matrix: Array) -> Array:
    # An empty group may hold anything; `usable_groups` answers for the others.
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def single_bits(count: int) -> list[int]:
    """The masks of the first dummies."""
    return [1 << j for j in range(count)]


def where_set(flags: Array, masks: list[int], values: Array) -> Float[Array, "mask group"]:
    """For each mask, the values in the groups whose flags have all its bits, and 0 elsewhere."""
    bits = jnp.asarray(np.array(masks, dtype=flags.dtype))[:, None]
    return jnp.where(flags[None] & bits == bits, values[None], 0)


def linear_predictor(cells: Cells, parameters: Array) -> Float[Array, "bin group"]:
    """The design times the parameters."""
    baseline = parameters[: cells.design.grid.size]
    return jax.vmap(cells.predictor(parameters))(baseline, cells.patterns)
