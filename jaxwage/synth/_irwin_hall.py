"""The law of the mean of independent uniform ranks (Irwin and Hall)."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxwage.errors import check_count, check_limit
from jaxwage.numerics.checks import as_float
from jaxwage.numerics.limits import MOST_EVENTS


def lower_tail(mean: Array, events: Array | int, most: int) -> Array:
    """P(mean of `events` uniforms <= `mean`), for a count that may be traced and is <= `most`.

    The textbook alternating sum loses every digit by about a hundred events. The recursion
    F_n(s) = (s F_{n-1}(s) + (n - s) F_{n-1}(s - 1)) / n averages positive numbers and loses none.
    """
    sums = mean * events - jnp.arange(most + 1, dtype=mean.dtype)

    def add_event(n: Array, below: Array) -> Array:
        share = jnp.clip(sums / n.astype(sums.dtype), 0, 1)
        mixed = share * below + (1 - share) * jnp.append(below[1:], jnp.zeros(1, sums.dtype))
        return jnp.where(n <= events, mixed, below)

    counts = jnp.arange(1, most + 1)
    start = (sums >= 0).astype(sums.dtype)
    return jax.lax.scan(lambda below, n: (add_event(n, below), None), start, counts)[0][0]


def quantile(probability: Array, events: Array | int, most: int) -> Array:
    """The inverse of `lower_tail`, by bisection in the smaller tail."""
    tail = jnp.minimum(probability, 1 - probability)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket[0], bracket[1] / 2
        return jnp.where(lower_tail(low + width, events, most) <= tail, low + width, low), width

    start = jnp.zeros_like(tail), jnp.full_like(tail, 0.5)
    low = jax.lax.fori_loop(0, jnp.finfo(tail.dtype).nmant, halve, start)[0] * (tail > 0)
    return jnp.where(tail >= 0, jnp.where(probability < 0.5, low, 1 - low), jnp.nan)


def mean_rank_quantile(probability: Float[ArrayLike, "*shape"], *, events: int) -> Array:
    """Exact quantiles of the mean of `events` uniform ranks: the mean-rank test's critical values.

    A probability outside [0, 1] gives NaN.
    """
    check_count("events", events)
    check_limit("events", events, MOST_EVENTS)
    return _quantiles(as_float("probability", probability), int(events))


@partial(jax.jit, static_argnums=1)
def _quantiles(probability: Array, events: int) -> Array:
    flat = jax.vmap(lambda each: quantile(each, events, events))(probability.ravel())
    return flat.reshape(probability.shape)
