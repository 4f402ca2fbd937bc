"""The sparsity of log wages: the slope of their quantile function."""

import math
from functools import partial
from statistics import NormalDist

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Float

from jaxwage.numerics.elementary import matmul
from jaxwage.numerics.quantile import EmpiricalDistribution
from jaxwage.quantiles._samples import SortedSample

INFERENCES = ("hall_sheather", "bofinger", "kernel", "bootstrap")
_LEAST_IN_TAIL = 3
_NORMAL_QUARTILE_RANGE = 1.3489795003921634


def normal_critical(level: float) -> float:
    """The half-width of a two-sided normal interval, in standard errors."""
    return NormalDist().inv_cdf((1 + level) / 2)


def bandwidth(
    quantiles: Float[Array, " quantile"], size: Array | float, rule: str, level: float
) -> Float[Array, " quantile"]:
    """Bofinger's bandwidth (17) or Hall and Sheather's (19), in units of probability."""
    score = ndtri(quantiles)
    ratio = norm.pdf(score) ** 2 / (2 * score**2 + 1)
    if rule == "bofinger":
        return (4.5 * ratio**2 / size) ** (1 / 5)
    return (1.5 * ratio * normal_critical(level) ** 2 / size) ** (1 / 3)


@partial(jax.jit, static_argnums=(1, 2, 3))
def least_size(
    quantiles: Float[Array, " quantile"], inference: str, level: float, binned: bool
) -> Float[Array, " quantile"]:
    """The smallest sample that has three rows in the tail, and room there for the bandwidth."""
    tail = jnp.minimum(quantiles, 1 - quantiles)
    least = _LEAST_IN_TAIL / tail * (1 - 1e-6)
    if binned or inference in ("kernel", "bootstrap"):
        return least
    power = 5 if inference == "bofinger" else 3
    return jnp.maximum(least, (bandwidth(quantiles, 1.0, inference, level) / tail) ** power)


def sparsity(
    sample: SortedSample, quantiles: Float[Array, " quantile"], inference: str, level: float
) -> Float[Array, " quantile"]:
    r"""Estimate $s(\theta) = 1 / f(F^{-1}(\theta))$.

    An interpolated quantile moves along the histogram, not along a smooth density, and next to a
    heap the two differ by a factor. So with bins every rule gives `_binned_slope`.
    """
    distribution = sample.distribution
    if distribution.bin_width is not None:
        return _binned_slope(distribution, quantiles, 2 * sample.share_error(quantiles))
    if inference == "kernel":
        points = jnp.log(distribution.quantile(quantiles))
        # Wages of zero have no logarithm. They add to the total weight, but to no density.
        total = jnp.sum(sample.row_weights)
        weights = jnp.where(distribution.values > 0, sample.row_weights, 0)
        logs = jnp.log(jnp.where(weights > 0, distribution.values, 1))
        zeros = jnp.sum(sample.row_weights - weights) / total
        middle = zeros + (1 - zeros) * jnp.array([0.25, 0.75], quantiles.dtype)
        quartiles = jnp.log(distribution.quantile(middle))
        width = silverman(logs, weights, quartiles[1] - quartiles[0])
        heights = epanechnikov(logs[None, :] - points[:, None], width)
        return jnp.where(width > 0, total / matmul(heights, weights), 0)
    width = bandwidth(quantiles, sample.effective_size, inference, level)
    return _quotient(distribution, quantiles, width)


def silverman(values: Array, weights: Array, quartile_range: Array) -> Float[Array, ""]:
    """The bandwidth (20) of the Epanechnikov kernel, in the units of the values."""
    shares = weights / jnp.sum(weights)
    size = 1 / jnp.sum(shares**2)
    variance = matmul(shares, (values - matmul(shares, values)) ** 2)
    deviation = jnp.sqrt(variance * size / (size - 1))
    robust = jnp.minimum(deviation, quartile_range / _NORMAL_QUARTILE_RANGE)
    spread = jnp.where(robust > 0, robust, deviation)
    return (40 * math.sqrt(math.pi) / size) ** (1 / 5) * spread


def epanechnikov(distance: Array, width: Array) -> Array:
    """The kernel that is positive within `width` of zero and integrates to one."""
    return 0.75 * jnp.maximum(1 - (distance / width) ** 2, 0) / width


def _binned_slope(distribution: EmpiricalDistribution, quantiles: Array, width: Array) -> Array:
    """The slope over the range in which the quantile itself varies, `width` to either side.

    At the edge of a heap the two sides differ, and the steeper one makes the large errors. Their
    quartic mean keeps intervals and bands near their level; the plain mean gives bands of 90%.
    """
    grid = jnp.clip(jnp.stack([quantiles - width, quantiles, quantiles + width]), 1e-9, 1)
    logs = jnp.log(distribution.quantile(grid.ravel())).reshape(grid.shape)
    return jnp.mean((jnp.diff(logs, axis=0) / jnp.diff(grid, axis=0)) ** 4, axis=0) ** 0.25


def _quotient(distribution: EmpiricalDistribution, quantiles: Array, width: Array) -> Array:
    """Siddiqui's difference quotient (15)."""
    ends = jnp.clip(jnp.concatenate([quantiles - width, quantiles + width]), 0, 1)
    low, high = jnp.log(distribution.quantile(jnp.maximum(ends, 1e-9))).reshape(2, -1)
    return (high - low) / (ends[quantiles.size :] - ends[: quantiles.size])
