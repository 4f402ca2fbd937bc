"""Small array operations on problems that lie side by side along a last axis of lanes.

A lane is one problem of a batch. With the lanes last, the compiler vectorises across problems
however small each is. An input shared by all lanes has a last axis of length one.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

# From this many elements XLA hands a reduction to a library call that first writes the
# broadcast operands out, which is three times slower here than its own fused loop.
_FUSED_BELOW = 4096
_MOST_BLOCKS = 8


def _row_blocks(matrix: Array) -> list[slice]:
    """Blocks of rows, each small enough for the fused loop; one block if that takes too many."""
    count = matrix.shape[0]
    length = max((_FUSED_BELOW - 1) // (matrix.size // count), 1)
    if count > _MOST_BLOCKS * length:
        return [slice(None)]
    return [slice(first, first + length) for first in range(0, count, length)]


def matvec(matrix: Float[Array, "a b lane"], vector: Float[Array, "b lane"]) -> Array:
    """out[a, l] = sum_b matrix[a, b, l] vector[b, l], for each lane l."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0] @ vector
    return jnp.concatenate([(matrix[block] * vector[None]).sum(1) for block in _row_blocks(matrix)])


def vecmat(matrix: Float[Array, "a b lane"], vector: Float[Array, "a lane"]) -> Array:
    """out[b, l] = sum_a vector[a, l] matrix[a, b, l], for each lane l."""
    if vector.shape[-1] == 1:
        return (vector[:, 0] @ matrix[..., 0])[:, None]
    first, *rest = ((matrix[block] * vector[block, None]).sum(0) for block in _row_blocks(matrix))
    return sum(rest, first)


def pick(values: Float[Array, "a *b lane"], index: Int[Array, " lane"]) -> Array:
    """out[..., l] = values[index[l], ..., l], for each lane l."""
    index = index.reshape((1,) * (values.ndim - 1) + index.shape)
    return jnp.take_along_axis(values, index, axis=0, mode="promise_in_bounds")[0]


def argmax_positive(values: Float[Array, "a lane"]) -> Int[Array, " lane"]:
    """argmax(values, axis=0) where the maximum is positive; of values equal to rounding, the first.

    Positive floats are in the same order as their bits read as integers. The position replaces the
    last bits, so that one integer maximum, which vectorises, does the work of `argmax`, which does
    not.
    """
    count = values.shape[0]
    low_bits = (1 << count.bit_length()) - 1
    bits = jax.lax.bitcast_convert_type(values, jnp.int64)
    keys = (bits | low_bits) - jnp.arange(count)[:, None]
    return low_bits - (keys.max(0) & low_bits)
