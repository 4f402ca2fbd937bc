"""What every inequality index can do."""

from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxwage.errors import InputError
from jaxwage.inequality._sample import WageSample, prepare
from jaxwage.inequality._statistic import Statistic
from jaxwage.numerics.distributions import Distribution
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless

Wages = Float[ArrayLike, " worker"]
Labels = Int[ArrayLike, " worker"]
Mask = Bool[ArrayLike, " worker"]

INVALID = (
    "A wage or weight is negative or not finite, no wage is positive, a wage is zero where the "
    "index or the resampling takes its logarithm, a power of the wages overflows, or there are "
    "more clusters than max_clusters. Correct those rows, or give them weight zero."
)


class Estimate(Result):
    """An index with its linearised standard error."""

    estimate: Float[Array, ""]
    std_error: Float[Array, ""]
    remedies: ClassVar = {
        Status.INVALID_INPUT: INVALID,
        Status.DEGENERATE: (
            "A stratum or the subset has a single cluster or worker. Merge it with another."
        ),
    }


class Index(eqx.Module):
    """An inequality index. To add one that is a function of moments, use `MomentIndex`."""

    def __call__(self, wages: Wages, weights: Wages | None = None) -> Float[Array, ""]:
        """The index of a sample. It is NaN for invalid input, of which `estimate` says more."""
        return _value(self, prepare(wages, weights))

    def estimate(
        self,
        wages: Wages,
        weights: Wages | None = None,
        *,
        strata: Labels | None = None,
        cluster: Labels | None = None,
        subset: Mask | None = None,
        max_clusters: int | None = None,
    ) -> Estimate:
        """The index with its standard error, as R's survey package computes it.

        Args:
            wages: Zero or more.
            weights: Sampling weights. A row of weight zero is padding, and may hold any wage.
            strata: An integer label for each row's stratum.
            cluster: An integer label for each row's cluster within its stratum.
            subset: The rows of a subpopulation. The others still count as sampled.
            max_clusters: A bound on the number of clusters, which saves work.
        """
        design = {"strata": strata, "cluster": cluster, "subset": subset}
        return _estimate(self, prepare(wages, weights, **design, max_clusters=max_clusters))

    @abstractmethod
    def of(self, distribution: Distribution) -> Float[Array, ""]:
        """The index of a population; not finite if a moment that it needs is infinite."""

    @abstractmethod
    def _admits(self, wages: Float[Array, " row"]) -> Bool[Array, " row"]:
        """Which wages, all zero or more, the index is defined for."""

    @abstractmethod
    def _bind(self, sample: WageSample) -> Statistic: ...

    @property
    def _order(self) -> float:
        """The highest moment that the index needs."""
        return 1.0


def check_index(index: object) -> None:
    """Refuse anything but an index."""
    if not isinstance(index, Index):
        raise InputError(f"index={index!r} must be an index such as inequality.Theil().")


def is_valid(index: Index, sample: WageSample) -> Bool[Array, ""]:
    """Whether the index is defined on the sample."""
    return sample.valid & jnp.all(index._admits(sample.wages) | (sample.mass == 0))


@eqx.filter_jit
def _value(index: Index, sample: WageSample) -> Array:
    return jnp.where(is_valid(index, sample), index._bind(sample).value(sample.counts), jnp.nan)


@eqx.filter_jit
def _estimate(index: Index, sample: WageSample) -> Estimate:
    value, variance = index._bind(sample).linearize(sample.counts)
    variance = jnp.where(sample.equal_wages, 0, variance)
    status = first_failure(
        (~is_valid(index, sample), Status.INVALID_INPUT),
        (sample.design.lonely | sample.in_one_unit, Status.DEGENERATE),
        (~jnp.isfinite(value + variance), Status.INVALID_INPUT),
    )
    return nan_unless(status == 0, Estimate(status, value, jnp.sqrt(variance)))
