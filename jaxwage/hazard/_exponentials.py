"""The exponentials of the likelihood, in float64 operations that a CPU vectorises.

XLA's `expm1` runs lane by lane, and so does its `exp` when fused with the dummies' narrower type.
These take half the time or less, and agree with them to the last few bits.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

_PADE_EVEN, _PADE_ODD = [1, 5 / 44, 1 / 792, 1 / 665280], [1 / 2, 1 / 66, 1 / 15840]
_SERIES_BELOW = 0.1
_SERIES = [(-1) ** k / math.factorial(k + 1) for k in range(10)]
# The first part of log 2 ends in zeros, so its product with an exponent is exact.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = 1.9082149292705877e-10


def _polynomial(coefficients: list[float], x: Array) -> Array:
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


@jax.custom_jvp
def exp(x: Array) -> Array:
    r"""The exponential, for $|x| \le 700$.

    $e^x = 2^k e^r$, with $k$ the whole number nearest to $x / \log 2$ and $r = x - k \log 2$. The
    power of two is written straight into a float's exponent bits. For $|r| \le \log(2) / 2$,
    Padé's approximant of order (6, 6) gives $e^r = (E + O) / (E - O)$ to rounding error, with
    $E = 1 + 5r^2/44 + r^4/792 + r^6/665280$ and $O = r/2 + r^3/66 + r^5/15840$.
    """
    power = jnp.floor(x * (1 / math.log(2)) + 0.5)
    remainder = x - power * _LOG_2_HIGH - power * _LOG_2_LOW
    # Adding 2^52 leaves the biased exponent in the lowest bits.
    bits = jax.lax.bitcast_convert_type(power + (2.0**52 + 1023), jnp.int64)
    scale = jax.lax.bitcast_convert_type(bits << 52, jnp.float64)
    even, odd = (
        _polynomial(_PADE_EVEN, remainder * remainder),
        remainder * _polynomial(_PADE_ODD, remainder * remainder),
    )
    # Divide last: XLA stores a quotient, but computes a product again for each of its uses.
    return scale * (even + odd) / (even - odd)


exp.defjvps(lambda tangent, value, _: tangent * value)


def probabilities(mu: Array) -> tuple[Array, Array]:
    r"""The hazard $1 - e^{-\mu}$ and the survival $e^{-\mu}$, each to full relative precision.

    Below 0.1 the subtraction loses digits, so the hazard is $\mu \sum_{k=0}^9 (-\mu)^k / (k + 1)!$.
    """
    survival = jnp.exp(-mu)
    series = mu * _polynomial(_SERIES, jnp.minimum(mu, _SERIES_BELOW))
    return jnp.where(mu < _SERIES_BELOW, series, 1 - survival), survival
