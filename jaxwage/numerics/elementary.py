"""Elementary operations, in the forms that XLA runs fastest on a CPU and in full on a GPU."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxwage.numerics.profile import is_wide

_FRACTION_BITS = 52
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
# The series' next term is below 1e-18 of the result.
_TERMS = 10


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`. By default a GPU would round float32 factors to ten bits."""
    return jnp.matmul(left, right, precision="highest")


def sums_together(terms: Sequence[Array]) -> Sequence[Array]:
    """Sum the last axis of several arrays of one shape, in one pass and one compiled kernel."""

    def add(totals: list[Array], more: list[Array]) -> list[Array]:
        return [total + one for total, one in zip(totals, more, strict=True)]

    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(list(terms), zeros, add, (terms[0].ndim - 1,))


def log(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`jnp.log`, to within two units in the last place. That of jax 0.10 does not vectorise."""
    values = jnp.asarray(values)
    by_series = values.dtype == jnp.float64 and not is_wide()
    return _log(values) if by_series and jax.__version_info__ < (0, 11) else jnp.log(values)


@jax.custom_jvp
@jax.jit
def _log(values: Array) -> Array:
    """log(x) = power log(2) + log(1 + f), where x = 2 ** power (1 + f) and 1/2 <= (1 + f)^2 < 2.

    With s = f / (2 + f), log(1 + f) = 2 atanh(s) = 2 s + s series, where the series is the sum of
    2 s^(2 k) / (2 k + 1) over k >= 1. Since 2 s = f - s f, that is f - s (f - series), whose
    leading term is exact.
    """
    bits = lax.bitcast_convert_type(values, jnp.int64)
    power = (bits - _ROOT_HALF_BITS) >> _FRACTION_BITS
    f = lax.bitcast_convert_type(bits - (power << _FRACTION_BITS), jnp.float64) - 1
    s = f / (2 + f)
    square, series = s * s, 0.0
    for term in range(_TERMS, 0, -1):
        series = (series + 2 / (2 * term + 1)) * square
    found = power.astype(jnp.int32).astype(jnp.float64) * math.log(2) + (f - s * (f - series))
    # Dividing by zero gives -inf at 0, inf at inf and NaN below 0. The division also makes XLA
    # store the result, where it would compute a sum again for each of its uses.
    regular = (values > 0) & (values < jnp.inf)
    special = jnp.where(values >= 0, values - 1, jnp.nan)
    return jnp.where(regular, found, special) / regular.astype(jnp.float64)


_log.defjvps(lambda tangent, _, values: tangent / values)
