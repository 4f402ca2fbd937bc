"""The wages of several periods, each sorted, in one shape."""

from collections.abc import Sequence
from operator import itemgetter

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxwage.errors import InputError
from jaxwage.numerics.checks import as_array
from jaxwage.numerics.quantile import EmpiricalDistribution, Masses, RunningMasses, from_sorted
from jaxwage.numerics.sorting import argsort, search_sorted, sort
from jaxwage.numerics.survey import SurveyDesign, survey_design

# An array with one row a period, or one vector a period where their lengths differ.
ByPeriod = ArrayLike | Sequence[ArrayLike]


class SortedSample(eqx.Module):
    """One period. `weights` has a largest value of one; `cluster` holds codes from zero.

    `squares` are the masses of the squared weights. With them, analytic errors read few rows.
    """

    distribution: EmpiricalDistribution
    weights: Float[Array, " row"] | None
    cluster: Int[Array, " row"] | None
    squares: Masses

    @property
    def size(self) -> Int[Array, ""]:
        return search_sorted(self.distribution.values, jnp.inf).astype(jnp.int32)

    @property
    def row_weights(self) -> Float[Array, " row"]:
        values = self.distribution.values
        return jnp.isfinite(values).astype(values.dtype) if self.weights is None else self.weights

    @property
    def effective_size(self) -> Float[Array, ""]:
        """Kish's: the size of an unweighted sample that is as precise."""
        total = self.distribution.masses.total()
        return total if self.weights is None else total**2 / self.squares.total()

    def share_error(self, probabilities: Array) -> Array:
        """The standard error of the distribution function where it equals these probabilities."""
        return jnp.sqrt(probabilities * (1 - probabilities) / self.effective_size)

    def on_heap(self, probabilities: Float[Array, " quantile"]) -> Bool[Array, " quantile"]:
        """Whether so many wages equal the quantile that sampling error seldom moves it off them.

        That is so when the ties outweigh two standard errors of the distribution function.
        """
        plain = EmpiricalDistribution(self.distribution.values, self.distribution.masses)
        first, stop = plain.cell(plain.quantile(probabilities))
        share = (plain.masses.below(stop) - plain.masses.below(first)) / plain.masses.total()
        return (stop - first > 2) & (share >= 2 * self.share_error(probabilities))


class SortedSamples(eqx.Module):
    """All periods: every array in `periods` has a leading period axis."""

    periods: SortedSample
    clusters: SurveyDesign | None
    valid: Bool[Array, ""]

    @property
    def rows(self) -> int:
        """The length of a period, with its padding."""
        return self.periods.distribution.values.shape[1]


def sorted_samples(
    wages: Float[Array, "period row"],
    weights: Float[Array, "period row"] | None,
    cluster: Int[Array, "period row"] | None,
    clusters: SurveyDesign | None,
    bin_width: Float[Array, ""] | None,
) -> SortedSamples:
    """Wrap valid wages that are already ascending and padded with infinities of no weight."""

    def one(values: Array, weights: Array | None, cluster: Array | None) -> SortedSample:
        if weights is None:
            distribution = from_sorted(values, None, bin_width)
            return SortedSample(distribution, None, cluster, distribution.masses)
        # Equal weights become exactly one, and add up without rounding.
        scaled = weights / jnp.max(weights)
        # Each running sum is slow to compile, so the two share one.
        both = jax.vmap(RunningMasses)(jnp.stack([scaled, scaled**2]))
        masses, squares = (jax.tree.map(itemgetter(at), both) for at in range(2))
        return SortedSample(
            EmpiricalDistribution(values, masses, bin_width), scaled, cluster, squares
        )

    return SortedSamples(jax.vmap(one)(wages, weights, cluster), clusters, jnp.array(True))


def sort_samples(
    wages: Sequence[Array],
    weights: Sequence[Array] | None,
    cluster: Sequence[Array] | None,
    bin_width: Array | None,
    *,
    order_ties: bool,
) -> SortedSamples:
    """Check, pad and sort the periods. Invalid input gives a harmless stand-in, marked invalid.

    With `order_ties`, equal wages are put in order of weight, so that a bootstrap's draws do not
    depend on the order of the rows.
    """
    values = _stack(wages).astype(float)
    present = _stack([jnp.ones(period.shape, bool) for period in wages])
    mass = None if weights is None else _stack(weights).astype(float)
    valid = jnp.array(True) if bin_width is None else (bin_width > 0) & jnp.isfinite(bin_width)
    if mass is not None:
        valid &= jnp.all(jnp.isfinite(mass) & (mass >= 0)) & jnp.all(jnp.any(mass > 0, axis=1))
        present = mass > 0
        mass = jnp.where(valid, mass, 1)
    valid &= jnp.all(~present | (jnp.isfinite(values) & (values >= 0)))
    values = jnp.where(valid, jnp.where(present, values, jnp.inf), 1)
    codes, clusters = None, None
    if cluster is not None:
        codes, clusters = _number_clusters(_stack(cluster), present)
        valid &= spans_clusters(codes, present)
    if mass is None and codes is None:
        values = jax.vmap(sort)(values)
    else:
        order = jax.vmap(_order)(values, mass if order_ties else None)
        values, mass, codes = jax.tree.map(
            lambda x: jnp.take_along_axis(x, order, axis=1), (values, mass, codes)
        )
    periods = sorted_samples(values, mass, codes, clusters, bin_width).periods
    return SortedSamples(periods, clusters, valid)


def spans_clusters(
    labels: Int[Array, "#period row"], present: Bool[Array, "period row"]
) -> Bool[Array, ""]:
    """Whether every period has two clusters. In a single one, its scores add up to no error."""
    limits = jnp.iinfo(labels.dtype)
    lowest = jnp.min(jnp.where(present, labels, limits.max), axis=1)
    return jnp.all(lowest < jnp.max(jnp.where(present, labels, limits.min), axis=1))


def _number_clusters(labels: Array, present: Array) -> tuple[Array, SurveyDesign]:
    """Number the clusters of all periods together, so that a label means one cluster in all."""
    # A study often closes over its labels; the compiler would take seconds to sort constants.
    labels, present = jax.lax.optimization_barrier((labels, present))
    design = survey_design(present.ravel(), cluster=labels.ravel())
    assert design.unit is not None
    return design.unit.reshape(labels.shape), SurveyDesign(None, None, design.count, design.slots)


def _order(values: Array, weights: Array | None) -> Array:
    if weights is None:
        return argsort(values)
    by_weight = argsort(weights)
    return by_weight[argsort(values[by_weight])]


def _stack(periods: Sequence[Array]) -> Array:
    rows = max(period.size for period in periods)
    return jnp.stack([jnp.pad(period, (0, rows - period.size)) for period in periods])


def split_periods(name: str, given: ByPeriod, like: Sequence[Array] | None = None) -> list[Array]:
    """One vector a period, with the lengths of those in `like`."""
    if isinstance(given, list | tuple):
        periods = [as_array(name, period) for period in given]
    else:
        whole = as_array(name, given)
        periods = list(whole) if whole.ndim == 2 else [whole[None]]
    shapes = [period.shape for period in periods]
    if not periods or any(len(shape) != 1 or shape == (0,) for shape in shapes):
        raise InputError(
            f"{name} must be an array of shape (period, row) or a list of one non-empty vector a "
            f"period, but its parts have shapes {shapes[:4]}."
        )
    if like is not None and shapes != [period.shape for period in like]:
        raise InputError(
            f"{name} has periods of shapes {shapes}, but wages has {[p.shape for p in like]}. "
            "Give one value for each wage."
        )
    return periods
