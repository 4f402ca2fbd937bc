"""A checked sample: wages, sampling weights and the survey's design."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxwage.errors import InputError, check_count
from jaxwage.numerics.checks import as_array, as_vector, check_shape
from jaxwage.numerics.elementary import matmul
from jaxwage.numerics.survey import SurveyDesign, survey_design


class WageSample(eqx.Module):
    """The rows that an index is computed from. A row *counts* if its weight is positive.

    Without clusters each row is a unit, and the rows stand in the order of the design's units,
    padding last.
    """

    wages: Float[Array, " row"]
    weights: Float[Array, " row"] | None
    """Zero for padding and outside the subset; `None` for plain rows of equal weight."""
    design: SurveyDesign
    valid: Bool[Array, ""]
    """Whether the wages, weights and number of clusters passed their checks."""
    position: Int[Array, " row"] | None = None
    """Where each of the caller's rows now stands; `None` if none moved."""
    ascending: bool = eqx.field(static=True, default=False)
    """Whether the rows are known to stand in order of wage."""

    @property
    def mass(self) -> Float[Array, " row"]:
        """The weights, which are ones if there are none."""
        return jnp.ones_like(self.wages) if self.weights is None else self.weights

    @property
    def counts(self) -> Float[Array, " unit"]:
        """How often the sample itself holds each unit: once, and padding never."""
        return self.design.sampled.astype(self.wages.dtype)

    @property
    def equal_wages(self) -> Bool[Array, ""]:
        """Whether all wages that count are equal."""
        counted = self.mass > 0
        highest = jnp.where(counted, self.wages, -jnp.inf).max()
        return highest == jnp.where(counted, self.wages, jnp.inf).min()

    @property
    def in_one_unit(self) -> Bool[Array, ""]:
        """Whether all rows that count lie in one unit, whose score is zero whatever the wages."""
        return jnp.sum(self.design.totals(self.mass) > 0) < 2

    @property
    def degenerate(self) -> Bool[Array, ""]:
        """Whether every resample has the sample's own index."""
        return self.equal_wages if self.weights is None else self.equal_wages | self.in_one_unit

    def mean(self, values: Float[Array, " row"]) -> Float[Array, ""]:
        """The weighted mean."""
        if self.weights is None:
            return values.mean()
        return matmul(self.weights, values) / self.weights.sum()

    def with_rows(self, wages: Array, weights: Array | None) -> "WageSample":
        """Other rows under the same design."""
        return WageSample(wages, weights, self.design, self.valid)


def prepare(
    wages: Any,
    weights: Any = None,
    *,
    strata: Any = None,
    cluster: Any = None,
    subset: Any = None,
    max_clusters: int | None = None,
) -> WageSample:
    """Check the arrays. A row of weight zero is padding; one outside `subset` was sampled."""
    wages = as_vector("wages", wages)
    size = wages.shape[0]
    weights = None if weights is None else as_vector("weights", weights, size)
    given = {"strata": strata, "cluster": cluster, "subset": subset}
    labels = {name: read_labels(name, v, size) for name, v in given.items() if v is not None}
    if max_clusters is not None:
        check_count("max_clusters", max_clusters)
        max_clusters = int(max_clusters)
    return _prepare(wages, weights, labels, max_clusters)


@eqx.filter_jit
def _prepare(
    wages: Array, weights: Array | None, labels: dict[str, Array], max_clusters: int | None
) -> WageSample:
    size = wages.shape[0]
    usable = jnp.isfinite(wages) & (wages >= 0)
    if weights is None and not labels:
        return WageSample(
            wages, None, SurveyDesign(None, None, size, size), usable.all() & (wages.max() > 0)
        )

    weights = jnp.ones_like(wages) if weights is None else weights
    sampled = weights != 0
    valid = jnp.all(jnp.isfinite(weights) & (weights >= 0))
    weights = (weights / lax.stop_gradient(weights.max())).astype(wages.dtype)
    if "subset" in labels:
        weights = jnp.where(labels["subset"] != 0, weights, 0)
    counted = weights > 0
    valid &= jnp.all(usable | ~counted) & jnp.any(counted & (wages > 0))
    # Any wage may stand in a row that does not count, and must not spoil a sum.
    stand_in = lax.stop_gradient(jnp.where(counted, wages, 0).max())
    wages = jnp.where(counted | (usable & (wages > 0)), wages, stand_in)

    strata, cluster = labels.get("strata"), labels.get("cluster")
    if cluster is None:
        return _in_design_order(wages, weights, sampled, strata, valid, stand_in)
    design = survey_design(sampled, strata=strata, cluster=cluster, max_clusters=max_clusters)
    return WageSample(wages, weights, design, valid & (design.count <= design.slots))


def read_labels(name: str, labels: Any, size: int) -> Int[Array, " row"]:
    """A vector of whole numbers or booleans."""
    labels = as_array(name, labels)
    check_shape(name, labels, (size,))
    if jnp.issubdtype(labels.dtype, jnp.inexact):
        raise InputError(f"{name} must hold integers or booleans, not {labels.dtype}.")
    return labels.astype(jnp.int32) if labels.dtype == bool else labels


def _in_design_order(
    wages: Array,
    weights: Array,
    sampled: Array,
    strata: Array | None,
    valid: Array,
    stand_in: Array,
) -> WageSample:
    """Move each row to its unit's place, so that a resample's counts need no look-up."""
    size = wages.shape[0]
    if strata is None:
        running = jnp.cumsum(sampled, dtype=jnp.int32)
        design = SurveyDesign(jnp.where(sampled, running - 1, size), None, running[-1], size)
    else:
        design = survey_design(sampled, strata=strata)

    def moved(values: Array, fill: Array | int) -> Array:
        return jnp.full_like(values, fill).at[design.unit].set(values, mode="drop")

    ordered = SurveyDesign(None, design.stratum, design.count, size)
    return WageSample(moved(wages, stand_in), moved(weights, 0), ordered, valid, design.unit)
