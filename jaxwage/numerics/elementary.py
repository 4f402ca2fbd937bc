"""Elementary operations, in the forms that XLA runs fastest on a CPU."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_FRACTION_BITS = 52
_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))
# The series' next term is below 1e-18 of the result.
_TERMS = 10


def sums_together(terms: Sequence[Array]) -> Sequence[Array]:
    """Sum the last axis of several arrays of one shape, in one pass and one compiled kernel."""

    def add(totals: list[Array], more: list[Array]) -> list[Array]:
        return [total + one for total, one in zip(totals, more, strict=True)]

    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(list(terms), zeros, add, (terms[0].ndim - 1,))


def log(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`jnp.log`, to within two units in the last place. That of jax 0.10 does not vectorise."""
    values = jnp.asarray(values)
    by_hand = values.dtype == jnp.float64 and jax.default_backend() == "cpu"
    return _log(values) if by_hand and jax.__version_info__ < (0, 11) else jnp.log(values)


@jax.custom_jvp
@jax.jit
def _log(values: Array) -> Array:
    """Write a value as 2 ** power (1 + f), with 1 + f near 1; log(1 + f) = 2 atanh(f / (2 + f))."""
    bits = lax.bitcast_convert_type(values, jnp.int64)
    power = (bits - _ROOT_HALF) >> _FRACTION_BITS
    f = lax.bitcast_convert_type(bits - (power << _FRACTION_BITS), jnp.float64) - 1
    s = f / (2 + f)
    square, series = s * s, 0.0
    for term in range(_TERMS, 0, -1):
        series = (series + 2 / (2 * term + 1)) * square
    found = power.astype(jnp.int32).astype(jnp.float64) * math.log(2) + (f - s * (f - series))
    # 0 gives -1 / 0, and a negative value NaN. XLA stores a quotient; a sum it would recompute.
    regular = (values > 0) & (values < jnp.inf)
    special = jnp.where(values >= 0, values - 1, jnp.nan)
    return jnp.where(regular, found, special) / regular.astype(jnp.float64)


_log.defjvps(lambda tangent, _, values: tangent / values)
