"""Products with the design matrix, which is never formed.

Every column but the bins' is a feature of the group times a pattern over the bins: a segment, the
wage level or a dummy. So a product is one scan over the bins, which keeps a few sums for each
group in the cache, and one matrix product over the groups.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt

from jaxwage.hazard._design import Design, cell_flags

# A function of a bin's linear predictor and its rows of data. It gives the values to multiply the
# design by, and anything else to be stacked by bin.
CellFunction = Callable[..., tuple[Float[Array, " group"], Any]]


class Sums(NamedTuple):
    """Each group's sums over the bins, of some value times each pattern."""

    segments: Float[Array, "segment group"]
    level: Float[Array, " group"]
    dummies: Float[Array, "dummy group"]


class Cells(eqx.Module):
    """A design laid out for products, with the groups on the last axis."""

    design: Design
    covariates: Float[Array, "covariate group"]
    slopes: Float[Array, "slope group"]
    modifiers: Float[Array, "modifier group"]
    flags: UInt[Array, "bin group"]

    def __init__(self, design: Design) -> None:
        self.design = design
        self.covariates = _finite(design.covariates).T
        self.slopes = _finite(design.wage_interactions).T
        ones = jnp.ones((1, design.groups))
        self.modifiers = jnp.concatenate([ones, _finite(design.band_interactions).T])
        self.flags = cell_flags(design)

    @property
    def groups(self) -> int:
        """The number of groups."""
        return self.flags.shape[-1]

    def map_groups(self, function: Callable[[Array], Array]) -> "Cells":
        """Apply a function, such as a slice, to each array that has the groups last."""

        def arrays(cells: Cells) -> tuple[Array, ...]:
            return cells.covariates, cells.slopes, cells.modifiers, cells.flags

        return eqx.tree_at(arrays, self, replace_fn=function)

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
        bands = len(self.design._cuts)
        pairs = [(j, m) for m in range(len(self.modifiers)) for j in range(bands)]
        pairs += [(j, 0) for j in range(bands, self.design._dummies)]
        dummy, modifier = np.array(pairs, dtype=np.int32).reshape(-1, 2).T
        return dummy, modifier

    @property
    def by_bin(self) -> tuple[Array, Array, Array]:
        """What a scan over the bins reads: each one's segment, wage level and dummies."""
        grid = self.design.grid
        return jnp.asarray(grid._segment), jnp.asarray(grid.edges), self.flags

    def magnitudes(self) -> Float[Array, " coefficient"]:
        """A bound on each column, which turns a step into a change of the linear predictor."""
        grid = self.design.grid
        x, z, m = (abs(f).max(axis=1) for f in (self.covariates, self.slopes, self.modifiers))
        parts = [x[self.covariate_index[1]], z * float(grid.edges[-1]), m[self.effect_index[1]]]
        return jnp.concatenate([jnp.ones(grid.size), *parts])

    def predictor(self, parameters: Float[Array, " coefficient"]) -> Callable[..., Array]:
        """The function from a bin's baseline and `by_bin` entries to its linear predictor."""
        terms = self.design.terms
        alpha, delta, beta = (
            parameters[part.start : part.stop]
            for part in (terms["covariates"], terms["wage_interactions"], self.design.effects)
        )
        shape = (len(self.design.grid._stops), len(self.covariates))
        shift = jnp.zeros(shape).at[self.covariate_index].set(alpha) @ self.covariates
        slope = delta @ self.slopes
        shape = (self.design._dummies, len(self.modifiers))
        effect = jnp.zeros(shape).at[self.effect_index].set(beta) @ self.modifiers

        def of_bin(baseline: Array, segment: Array, level: Array, flags: Array) -> Array:
            eta = baseline + shift[segment] + level * slope
            for j in range(len(effect)):
                eta += jnp.where((flags >> j) & 1 == 1, effect[j], 0)
            return eta

        return of_bin

    def no_sums(self) -> Sums:
        """The sums before the first bin."""
        groups = self.groups
        segments = jnp.zeros((len(self.design.grid._stops), groups))
        return Sums(segments, jnp.zeros(groups), jnp.zeros((self.design._dummies, groups)))

    def sweep(
        self, parameters: Float[Array, " coefficient"], function: CellFunction, *data: Array
    ) -> tuple[Sums, Any]:
        """Apply `function(eta, *rows of data)` bin by bin, and add up its values."""
        predictor = self.predictor(parameters)

        def step(sums: Sums, inputs: Any) -> tuple[Sums, Any]:
            baseline, pattern, rows = inputs
            values, output = function(predictor(baseline, *pattern), *rows)
            return accumulate(sums, values, *pattern), output

        baseline = parameters[: self.design.grid.size]
        return jax.lax.scan(step, self.no_sums(), (baseline, self.by_bin, data))

    def total(self, bins: Float[Array, " bin"], sums: Sums) -> Float[Array, " coefficient"]:
        """The transposed design times the values, from their totals by bin and their sums."""
        covariates = (self.covariates @ sums.segments.T).T[self.covariate_index]
        effects = (sums.dummies @ self.modifiers.T)[self.effect_index]
        return jnp.concatenate([bins, covariates, self.slopes @ sums.level, effects])

    def total_by(
        self, cluster: Int[Array, " group"], bins: Float[Array, "bin cluster"], sums: Sums
    ) -> Float[Array, "cluster coefficient"]:
        """As `total`, within each cluster."""

        def within(matrix: Array, values: Array) -> Array:
            return jax.ops.segment_sum(_finite(matrix) * values[:, None], cluster, bins.shape[1])

        design, (dummy, modifier) = self.design, self.effect_index
        covariates = [
            within(design.covariates[:, np.array(columns, dtype=int)], values)
            for columns, values in zip(design.segment_columns, sums.segments, strict=True)
        ]
        slopes = within(design.wage_interactions, sums.level)
        effects = (sums.dummies[dummy] * self.modifiers[modifier]).T
        effects = jax.ops.segment_sum(effects, cluster, bins.shape[1])
        return jnp.hstack([bins.T, *covariates, slopes, effects])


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


def accumulate(sums: Sums, values: Array, segment: Array, level: Array, flags: Array) -> Sums:
    """Add one bin's values to the sums."""
    running = jax.lax.dynamic_index_in_dim(sums.segments, segment) + values[None]
    return Sums(
        jax.lax.dynamic_update_index_in_dim(sums.segments, running, segment, 0),
        sums.level + level * values,
        sums.dummies + where_set(flags, single_bits(len(sums.dummies)), values),
    )


def linear_predictor(cells: Cells, parameters: Array) -> Float[Array, "bin group"]:
    """The design times the parameters."""
    baseline = parameters[: cells.design.grid.size]
    return jax.vmap(cells.predictor(parameters))(baseline, *cells.by_bin)
