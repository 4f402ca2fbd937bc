"""Small array operations on problems that lie side by side along a last axis of lanes.

With the lanes last, the compiler vectorises across problems however small each is. An input
shared by all lanes has a last axis of length one.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

# From this many elements XLA hands a reduction to a library call that first writes the
# broadcast operands out, which is three times slower here than its own fused loop.
_FUSED_BELOW = 4096
_MOST_PIECES = 8


def _pieces(matrix: Array) -> list[slice]:
    count = matrix.shape[0]
    length = max((_FUSED_BELOW - 1) // (matrix.size // count), 1)
    if count > _MOST_PIECES * length:
        return [slice(None)]
    return [slice(first, first + length) for first in range(0, count, length)]


def apply(matrix: Float[Array, "a b lane"], vector: Float[Array, "b lane"]) -> Array:
    """Each lane's matrix times its vector."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0] @ vector
    return jnp.concatenate([(matrix[piece] * vector[None]).sum(1) for piece in _pieces(matrix)])


def combine(matrix: Float[Array, "a b lane"], vector: Float[Array, "a lane"]) -> Array:
    """Each lane's transposed matrix times its vector."""
    if vector.shape[-1] == 1:
        return (vector[:, 0] @ matrix[..., 0])[:, None]
    first, *rest = ((matrix[piece] * vector[piece, None]).sum(0) for piece in _pieces(matrix))
    return sum(rest, first)


def pick(values: Float[Array, "a *b lane"], index: Int[Array, " lane"]) -> Array:
    """Each lane's entry along the first axis."""
    index = index.reshape((1,) * (values.ndim - 1) + index.shape)
    return jnp.take_along_axis(values, index, axis=0, mode="promise_in_bounds")[0]


def largest(values: Float[Array, "a lane"]) -> Int[Array, " lane"]:
    """Where each lane's largest positive value is; of values equal up to rounding, the first.

    The position replaces the last bits of the number, so that one integer maximum, which
    vectorises, does the work of `argmax`, which does not.
    """
    count = values.shape[0]
    low_bits = (1 << count.bit_length()) - 1
    bits = jax.lax.bitcast_convert_type(values, jnp.int64)
    keys = (bits | low_bits) - jnp.arange(count)[:, None]
    return low_bits - (keys.max(0) & low_bits)
