"""Bisection on the unit interval. A GPU tries many points at once, and so gains several bits."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxwage.numerics.profile import step_width

_MOST_BITS = 6  # a step


def bisect(
    holds: Callable[[Array], Array], bits: int, dtype: Any, elements: int
) -> Float[Array, ""]:
    """The greatest multiple of 2^-bits below 1 at which a condition holds, or else 0.

    The condition holds up to some point and not beyond, and takes `elements` numbers to evaluate.
    """
    gained = min((step_width(1, elements) + 1).bit_length() - 1, _MOST_BITS)

    def narrow_down(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket
        if gained == 1:
            return jnp.where(holds(low + width / 2), low + width / 2, low), width / 2
        # The last step may have fewer bits left to find.
        part = jnp.maximum(width / 2**gained, 0.5**bits)
        offsets = part * jnp.arange(1, 2**gained, dtype=dtype)
        reached = jax.vmap(holds)(low + offsets) & (offsets < width)
        return low + jnp.where(reached, offsets, 0).max(), part

    start = jnp.zeros((), dtype), jnp.ones((), dtype)
    return jax.lax.fori_loop(0, -(-bits // gained), narrow_down, start)[0]
