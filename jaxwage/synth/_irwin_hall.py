"""The law of the mean of independent uniform ranks (Irwin and Hall).

The sum of n uniforms has the distribution function

    F_n(s) = sum_{k=0}^{floor(s)} (-1)^k C(n, k) (s - k)^n / n!,

and their mean has F_n(n x). Dube and Zipperer misprint the exponent as n - 1. This alternating sum
loses every digit by about a hundred events. The same F_n follows from F_0(s) = 1{s >= 0} and

    F_n(s) = (s / n) F_{n-1}(s) + (1 - s / n) F_{n-1}(s - 1)   for 0 <= s <= n,

which averages positive numbers and loses none.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxwage.errors import check_count, check_limit
from jaxwage.numerics.checks import as_float
from jaxwage.numerics.limits import MOST_EVENTS
from jaxwage.numerics.profile import shared_among
from jaxwage.synth._bisection import bisect


def lower_tail(mean: Array, events: Array | int, most: int) -> Array:
    """P(mean of `events` uniforms <= `mean`), for a count that may be traced and is <= `most`.

    After step n of the recursion, entry k of `below` is F_n(s - k), with s = `mean` * `events`.
    """
    sums = mean * events - jnp.arange(most + 1, dtype=mean.dtype)

    def add_event(n: Array, below: Array) -> Array:
        share = jnp.clip(sums / n.astype(sums.dtype), 0, 1)
        mixed = share * below + (1 - share) * jnp.append(below[1:], jnp.zeros(1, sums.dtype))
        return jnp.where(n <= events, mixed, below)

    counts = jnp.arange(1, most + 1)
    start = (sums >= 0).astype(sums.dtype)
    below, _ = jax.lax.scan(lambda below, n: (add_event(n, below), None), start, counts)
    return below[0]


def quantile(probability: Array, events: Array | int, most: int) -> Array:
    """The inverse of `lower_tail`, by bisection in the smaller tail."""
    tail = jnp.minimum(probability, 1 - probability)

    def within(share: Array) -> Array:
        return lower_tail(share / 2, events, most) <= tail

    low = bisect(within, jnp.finfo(tail.dtype).nmant, tail.dtype, 4 * most) / 2 * (tail > 0)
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
    with shared_among(max(probability.size, 1)):
        flat = jax.vmap(lambda each: quantile(each, events, events))(probability.ravel())
    return flat.reshape(probability.shape)
