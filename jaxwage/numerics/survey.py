"""Survey designs: clusters within strata, and the variance of a total under them."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int


class SurveyDesign(eqx.Module):
    """The units that a survey drew: its clusters, or else its rows.

    The sampled units are numbered from 0, stratum after stratum; the other slots are padding.
    """

    unit: Int[Array, " row"] | None
    """Each row's unit; `None` where the rows are the units, in their order."""
    stratum: Int[Array, " unit"] | None
    """Each unit's stratum, ascending and below `slots`; `None` for a single stratum."""
    count: Int[Array, ""] | int
    """The number of sampled units."""
    slots: int = eqx.field(static=True)

    @property
    def sampled(self) -> Bool[Array, " unit"]:
        """Which slots hold a unit."""
        return jnp.arange(self.slots) < self.count

    @property
    def stratum_sizes(self) -> Int[Array, " unit"]:
        """The number of units in each unit's stratum."""
        if self.stratum is None:
            return jnp.full(self.slots, self.count, jnp.int32)
        return self.within(self.sampled.astype(jnp.int32))

    @property
    def lonely(self) -> Bool[Array, ""]:
        """Whether a stratum has fewer than two units, so that no variance can be estimated."""
        return jnp.any(self.sampled & (self.stratum_sizes < 2)) | (self.count < 2)

    def totals(self, values: Float[Array, "row *k"]) -> Float[Array, "unit *k"]:
        """Add up the rows of each unit."""
        return values if self.unit is None else jax.ops.segment_sum(values, self.unit, self.slots)

    def spread(self, values: Float[Array, " unit"]) -> Float[Array, " row"]:
        """Give each row its unit's value."""
        return values if self.unit is None else values.at[self.unit].get(mode="clip")

    def within(self, values: Array) -> Array:
        """The total of `values` over each unit's stratum."""
        if self.stratum is None:
            return values.sum()
        sums = jax.ops.segment_sum(values, self.stratum, self.slots, indices_are_sorted=True)
        return sums[self.stratum]


def survey_design(
    sampled: Bool[Array, " row"],
    *,
    strata: Int[Array, " row"] | None = None,
    cluster: Int[Array, " row"] | None = None,
    max_clusters: int | None = None,
) -> SurveyDesign:
    """Number the units from integer labels. Clusters are nested in strata, as R's `nest=TRUE`.

    `max_clusters` bounds their number, and so the work; if it is too small, `count > slots`.
    """
    size = sampled.shape[0]
    rows = jnp.arange(size, dtype=jnp.int32)
    labels = (
        ~sampled,
        rows * 0 if strata is None else strata,
        rows if cluster is None else cluster,
    )
    # Once sorted, a stratum or a unit starts wherever its label changes. Padding comes last.
    absent, row_stratum, row_cluster, order = lax.sort((*labels, rows), num_keys=3)
    new_stratum = (rows == 0) | (row_stratum != jnp.roll(row_stratum, 1))
    new_unit = new_stratum | (row_cluster != jnp.roll(row_cluster, 1))
    slots = size if cluster is None or max_clusters is None else min(max_clusters, size)
    unit = jnp.where(absent, slots, jnp.cumsum(new_unit, dtype=jnp.int32) - 1)
    stratum = None
    if strata is not None:
        numbers = jnp.cumsum(new_stratum, dtype=jnp.int32) - 1
        stratum = jnp.full(slots, slots - 1, jnp.int32).at[unit].set(numbers, mode="drop")
    count = jnp.sum(new_unit & ~absent, dtype=jnp.int32)
    of_row = jnp.zeros_like(rows).at[order].set(unit, unique_indices=True)
    return SurveyDesign(of_row, stratum, count, slots)


def total_variance(
    scores: Float[Array, " unit"],
    design: SurveyDesign,
    counts: Float[Array, " unit"] | None = None,
    *,
    corrected: bool = True,
) -> Float[Array, ""]:
    """The with-replacement variance of the scores' total, as in R's survey package.

        V = sum_h m_h / (m_h - 1) sum_{u in h} c_u (z_u - mean_h)^2

    Stratum h has m_h units with the scores z_u, and mean_h = sum_{u in h} c_u z_u / m_h. The
    `counts` c say how often a resample drew each unit; by default once. `corrected=False` leaves
    out m_h / (m_h - 1).
    """
    counts = design.sampled.astype(scores.dtype) if counts is None else counts
    sizes = jnp.maximum(design.stratum_sizes, 1).astype(scores.dtype)
    scores = jnp.where(counts > 0, scores, 0)
    squares = counts * (scores - design.within(counts * scores) / sizes) ** 2
    return jnp.sum(squares * sizes / jnp.maximum(sizes - 1, 1) if corrected else squares)
