"""Weighted quantiles, plain or interpolated within bins.

A quantile is the smallest value whose weighted distribution function reaches the probability.
`jnp.quantile` is not used: it cannot interpolate within bins, and it sorts again at every call.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxwage.numerics.sorting import argsort, search_sorted, sort


def just_below(mass: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A positive number just below `mass`, so that rounding cannot push an exact tie a row up.

    In floating point, 137,500 times 0.07 exceeds 9,625.
    """
    limits = jnp.finfo(mass.dtype)
    return jnp.maximum(mass * (1 - max(2 * float(limits.eps), 1e-12)), limits.tiny)


class Masses(eqx.Module):
    """How weight is spread over the rows of a sorted sample."""

    @abc.abstractmethod
    def total(self) -> Float[Array, ""]:
        """The weight of all rows."""

    @abc.abstractmethod
    def below(self, row: Int[Array, " point"]) -> Float[Array, " point"]:
        """The weight of the rows before `row`."""

    @abc.abstractmethod
    def row_at(self, mass: Float[Array, " point"]) -> Int[Array, " point"]:
        """The first row at which the running weight reaches `mass`."""


class EqualMasses(Masses):
    """A weight of one on each of the first `size` rows."""

    size: Float[Array, ""]

    def total(self) -> Array:
        return self.size

    def below(self, row: Array) -> Array:
        return jnp.minimum(row.astype(self.size.dtype), self.size)

    def row_at(self, mass: Array) -> Array:
        return (jnp.minimum(jnp.ceil(just_below(mass)), self.size) - 1).astype(jnp.int32)


class RunningMasses(Masses):
    """Any weights, held as their running sum from zero."""

    running: Float[Array, " row+1"]

    def __init__(self, weights: Float[Array, " row"]) -> None:
        self.running = jnp.cumsum(jnp.pad(weights, (1, 0)))

    def total(self) -> Array:
        return self.running[-1]

    def below(self, row: Array) -> Array:
        return self.running[row]

    def row_at(self, mass: Array) -> Array:
        row = search_sorted(self.running, just_below(mass)) - 1
        return jnp.clip(row, 0, self.running.size - 2).astype(jnp.int32)


class EmpiricalDistribution(eqx.Module):
    r"""A sorted sample with its weights. Rows of no weight come last, with infinite values.

    With a `bin_width` $b$, the weight of each bin $[(k - 1/2) b, (k + 1/2) b)$ is spread evenly
    over it, so that bins are centred on round values. A *cell* is such a bin or, without bins, a
    run of equal values.
    """

    values: Float[Array, " row"]
    masses: Masses
    bin_width: Float[Array, ""] | None = None

    def quantile(self, probabilities: Float[Array, " point"]) -> Float[Array, " point"]:
        """The inverse of the distribution function F.

        In the bin [low, high) that holds it, Q(p) = low + (high - low) (p - F(low)) / share, where
        `share` is the bin's share of the weight.
        """
        mass = probabilities * self.masses.total()
        value = self.values[self.masses.row_at(mass)]
        if self.bin_width is None:
            return value
        start, stop = (self.masses.below(row) for row in self.cell(value))
        low, high = self._edges(value)
        return low + (high - low) * jnp.clip((mass - start) / (stop - start), 0, 1)

    def cdf(self, points: Float[Array, " point"]) -> Float[Array, " point"]:
        """The share of the weight at or below each point."""
        start, stop = (self.masses.below(row) for row in self.cell(points))
        if self.bin_width is None:
            return stop / self.masses.total()
        low, high = self._edges(points)
        inside = jnp.clip((points - low) / (high - low), 0, 1)
        return (start + inside * (stop - start)) / self.masses.total()

    def cell(self, points: Float[Array, " point"]) -> tuple[Array, Array]:
        """The first row of the cell that holds each point, and the row after its last."""
        if self.bin_width is None:
            first = search_sorted(self.values, points, side="left")
            return first, search_sorted(self.values, points, side="right")
        index = self._bin(points)
        first, stop = search_sorted(self.values, self._lowest_in_bin(jnp.stack([index, index + 1])))
        return first, stop

    def _lowest_in_bin(self, index: Array) -> Array:
        """The lowest value in a bin: just under its edge, as 7.35 is when stored in float32."""
        assert self.bin_width is not None
        edge = (index - 0.5) * self.bin_width
        return edge - jnp.abs(edge) * max(2.0**-23, 4 * float(jnp.finfo(edge.dtype).eps))

    def _bin(self, points: Array) -> Array:
        assert self.bin_width is not None
        index = jnp.floor(points / self.bin_width + 0.5)
        return jnp.where(points >= self._lowest_in_bin(index + 1), index + 1, index)

    def _edges(self, points: Array) -> tuple[Array, Array]:
        assert self.bin_width is not None
        index = self._bin(points)
        low = (index - 0.5) * self.bin_width
        # The bin around zero must not give a negative quantile to a sample of wages.
        low = jnp.where((index == 0) & (self.values[0] >= 0), 0, low)
        return low, (index + 0.5) * self.bin_width


def from_sorted(
    values: Float[Array, " row"],
    weights: Float[Array, " row"] | None = None,
    bin_width: Float[Array, ""] | None = None,
) -> EmpiricalDistribution:
    """The distribution of ascending values, padded at the end with infinities of no weight."""
    if weights is None:
        size = search_sorted(values, jnp.inf).astype(values.dtype)
        return EmpiricalDistribution(values, EqualMasses(size), bin_width)
    # Equal weights become exactly one, and add up without rounding.
    return EmpiricalDistribution(values, RunningMasses(weights / jnp.max(weights)), bin_width)


def weighted_quantile(
    values: Float[Array, " row"],
    probabilities: Float[Array, " point"],
    weights: Float[Array, " row"] | None = None,
    bin_width: Float[Array, ""] | None = None,
) -> Float[Array, " point"]:
    """Quantiles of an unsorted sample. A row of zero weight is absent, whatever its value."""
    if weights is None:
        return from_sorted(sort(values), None, bin_width).quantile(probabilities)
    values = jnp.where(weights > 0, values, jnp.inf)
    order = argsort(values)
    return from_sorted(values[order], weights[order], bin_width).quantile(probabilities)
