"""The quantiles of one sample."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxwage.numerics.checks import as_vector
from jaxwage.numerics.quantile import EmpiricalDistribution, from_sorted
from jaxwage.numerics.sorting import argsort, sort
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless
from jaxwage.quantiles._options import as_number, as_probabilities


class SampleQuantiles(Result):
    """Quantiles in the units of the wages, as `estimate`."""

    estimate: Float[Array, " quantile"]

    remedies: ClassVar[Mapping[Status, str]] = {
        Status.INVALID_INPUT: (
            "Wages and weights must be finite, the weights not negative and not all zero, "
            "bin_width positive, and the quantiles from 0 to 1."
        )
    }


def sample_quantiles(
    wages: ArrayLike,
    quantiles: ArrayLike | Sequence[float],
    *,
    weights: ArrayLike | None = None,
    bin_width: ArrayLike | None = None,
) -> SampleQuantiles:
    """The smallest wages at which the weighted distribution function reaches each probability.

    With `bin_width`, the weight of each bin is spread evenly over it first. Bins are centred on
    the multiples of the width and hold their lower edge, but a quantile among earnings of zero
    stays zero. A row of zero weight is absent.
    """
    wages = as_vector("wages", wages)
    return _run(
        wages,
        as_probabilities("quantiles", quantiles),
        None if weights is None else as_vector("weights", weights, wages.size).astype(float),
        None if bin_width is None else as_number("bin_width", bin_width),
    )


def earnings_quantiles(distribution: EmpiricalDistribution, quantiles: Array) -> Array:
    """Quantiles in levels. A lowest wage of zero is no rounded amount, so bins leave it zero."""
    plain = EmpiricalDistribution(distribution.values, distribution.masses).quantile(quantiles)
    return jnp.where(
        (plain == 0) & (distribution.values[0] == 0), 0, distribution.quantile(quantiles)
    )


@jax.jit
def _run(
    wages: Array, quantiles: Array, weights: Array | None, bin_width: Array | None
) -> SampleQuantiles:
    mass = jnp.ones_like(wages) if weights is None else weights
    valid = jnp.all(jnp.isfinite(mass) & (mass >= 0) & (jnp.isfinite(wages) | (mass == 0)))
    valid &= jnp.any(mass > 0) & jnp.all((quantiles >= 0) & (quantiles <= 1))
    if bin_width is not None:
        valid &= jnp.isfinite(bin_width) & (bin_width > 0)
    values = jnp.where(mass > 0, wages.astype(float), jnp.inf)
    if weights is None:
        distribution = from_sorted(sort(values), None, bin_width)
    else:
        order = argsort(values)
        distribution = from_sorted(values[order], weights[order], bin_width)
    found = earnings_quantiles(distribution, quantiles)
    status = first_failure((~valid, Status.INVALID_INPUT))
    return SampleQuantiles(status, nan_unless(valid, found.astype(wages.dtype)))
