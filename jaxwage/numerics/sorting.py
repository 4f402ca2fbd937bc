"""Sorting by integer keys, which XLA compares several times faster than floats on a CPU.

Read as signed integers, the bits of positive floats ascend with their values and those of negative
floats descend. Flipping all but the sign bit of the negative ones gives keys in the floats' order.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxwage.numerics.profile import is_wide


def _flip_negatives(bits: Array) -> Array:
    """Reverse the order of the negative numbers' bits. The map is its own inverse."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _keys(values: Array) -> Array:
    # A NaN may carry a sign; without it, all sort last.
    values = jnp.where(jnp.isnan(values), jnp.nan, lax.stop_gradient(values))
    return _flip_negatives(
        lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}"))
    )


def argsort(values: Float[Array, "*batch n"]) -> Int[Array, "*batch n"]:
    """The stable order of the last axis, with NaN last."""
    positions = lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)
    return lax.sort((_keys(values), positions), num_keys=1, is_stable=True)[1]


def search_sorted(ascending: ArrayLike, values: ArrayLike, side: str = "left") -> Array:
    """`jnp.searchsorted`. On a GPU its bisection is written out, so that it is no loop."""
    method = "scan_unrolled" if is_wide() else "scan"
    return jnp.searchsorted(ascending, values, side=side, method=method)


@jax.custom_jvp
def sort(values: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """Sort the last axis, with NaN last."""
    return lax.bitcast_convert_type(
        _flip_negatives(lax.sort(_keys(values), is_stable=False)), values.dtype
    )


@sort.defjvp
def _sort_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    order = argsort(primals[0])
    return jnp.take_along_axis(primals[0], order, -1), jnp.take_along_axis(tangents[0], order, -1)
