"""Batches of bounded memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxwage.numerics.padding import chunk_size

Out = TypeVar("Out")


def map_batches(function: Callable[[Any], Out], inputs: Any, *, chunk: int) -> Out:
    """Apply a function of a whole batch to at most `chunk` leading rows at a time.

    The last batch repeats its last row: `lax.map` would compile a second copy for a remainder.
    """
    size = jax.tree.leaves(inputs)[0].shape[0]
    if size <= chunk:
        return function(inputs)
    width = chunk_size(size, chunk)
    rows = np.minimum(np.arange(size + -size % width), size - 1).reshape(-1, width)
    outputs = lax.map(function, jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], inputs))
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:size], outputs)


def map_chunks(function: Callable[[Any], Out], inputs: Any, *, chunk: int) -> Out:
    """`vmap` a function of one row over the leading axis, at most `chunk` rows at a time."""
    return map_batches(jax.vmap(function), inputs, chunk=chunk)


def lane_by_lane(compute: Callable[[], Out]) -> Out:
    """Run `compute`; under `vmap` on a CPU, for one lane after another.

    No lane then waits for a slower one, and each works within the cache. Not differentiable.
    """
    if jax.default_backend() != "cpu":
        return compute()
    arrays, rest = eqx.partition(eqx.filter_closure_convert(compute), eqx.is_array)
    return jax.custom_batching.sequential_vmap(lambda a: eqx.combine(a, rest)())(arrays)
