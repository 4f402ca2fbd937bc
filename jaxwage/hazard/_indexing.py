"""Reading and writing at positions known while tracing.

The usual designs need only slices and reshapes, which unlike a gather cost nothing to compile.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


def pick(array: Array, index: np.ndarray, axis: int = 0) -> Array:
    """`array[index]` along one axis, for a vector of positions."""
    first, steps = int(index[0]) if len(index) else 0, np.diff(index)
    if (steps == 1).all():
        return lax.slice_in_dim(array, first, first + len(index), axis=axis)
    if not steps.any():
        shape = (*array.shape[:axis], len(index), *array.shape[axis + 1 :])
        return jnp.broadcast_to(lax.slice_in_dim(array, first, first + 1, axis=axis), shape)
    return jnp.take(array, index, axis=axis, mode="clip")


def entries(table: Array, index: tuple[np.ndarray, np.ndarray]) -> Array:
    """`table[rows, columns]`, with any further axes."""
    (rows, columns), (height, width, *rest) = index, table.shape
    return pick(table.reshape(height * width, *rest), rows * width + columns)


def table_of(values: Array, index: tuple[np.ndarray, np.ndarray], shape: tuple[int, int]) -> Array:
    """The table that has these `entries`, and zeros elsewhere."""
    source = np.full(math.prod(shape), len(values))
    filled, first = np.unique(index[0] * shape[1] + index[1], return_index=True)
    source[filled] = first
    padded = values if len(filled) == len(source) else jnp.pad(values, (0, 1))
    return pick(padded, source).reshape(shape)
