"""Tail areas and critical values with traced degrees of freedom, infinite ones included."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, gammaincc, ndtri
from jaxtyping import Array, ArrayLike, Float

from jaxwage.numerics.iterate import iterate


@partial(jax.jit, static_argnums=1)
def f_tail(statistic: Array, restrictions: int, freedom: ArrayLike) -> Float[Array, "..."]:
    r"""The chance that F exceeds the statistic. With one restriction, F is a squared t.

    For $q$ restrictions and $\nu$ degrees of freedom it is the incomplete beta function
    $I_x(\nu / 2, q / 2)$ at $x = \nu / (\nu + qF)$. For infinite $\nu$, $qF$ is chi-squared.
    """
    limit = jnp.isinf(freedom)
    finite, total = jnp.where(limit, 1.0, freedom), restrictions * statistic
    tail = betainc(finite / 2, restrictions / 2, finite / (finite + total))
    return jnp.where(limit, gammaincc(restrictions / 2, total / 2), tail)


@jax.jit
def critical_value(level: float, freedom: ArrayLike) -> Float[Array, ""]:
    """The two-sided critical value of Student's t."""

    def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The tail is convex, so the steps rise to the root from the normal value.
        t, _ = state
        tail, slope = jax.jvp(lambda t: f_tail(t**2, 1, freedom), (t,), (jnp.ones_like(t),))
        return t - (tail - (1 - level)) / slope, t

    def settled(state: tuple[Array, Array]) -> Array:
        # Each step squares the error, so the next would be lost in rounding.
        t, before = state
        return ~(jnp.abs(t - before) > 1e-9 * t)

    start = ndtri(jnp.asarray((1 + level) / 2))
    return iterate(newton, (start, jnp.zeros_like(start)), settled, max_steps=24)[0][0]


def interval(
    estimates: Array, std_errors: Array, level: float, freedom: ArrayLike
) -> tuple[Array, Array]:
    """The lower and upper ends of t intervals."""
    margin = critical_value(level, freedom) * std_errors
    return estimates - margin, estimates + margin
