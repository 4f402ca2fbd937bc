"""The quantiles of one sample."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxwage.numerics.checks import as_vector
from jaxwage.numerics.quantile import weighted_quantile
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
    the multiples of the width and hold their lower edge. A row of zero weight is absent.
    """
    wages = as_vector("wages", wages)
    return _run(
        wages,
        as_probabilities("quantiles", quantiles),
        None if weights is None else as_vector("weights", weights, wages.size).astype(float),
        None if bin_width is None else as_number("bin_width", bin_width),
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
    found = weighted_quantile(wages.astype(float), quantiles, weights, bin_width)
    status = first_failure((~valid, Status.INVALID_INPUT))
    return SampleQuantiles(status, nan_unless(valid, found.astype(wages.dtype)))
