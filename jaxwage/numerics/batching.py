"""Batches of bounded memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxwage.numerics.padding import chunk_size
from jaxwage.numerics.profile import is_wide, shared_among, step_width

Out = TypeVar("Out")


def map_batches(function: Callable[[Any], Out], inputs: Any, *, chunk: int, elements: int) -> Out:
    """Apply a function of a whole batch to some of the leading rows at a time.

    On a CPU they are at most `chunk`. On a GPU they are as many as fit, if each holds `elements`
    numbers at once, and they share the budget of any batches within.

    The last batch repeats its last row: `lax.map` would compile a second copy for a remainder.
    """
    size = jax.tree.leaves(inputs)[0].shape[0]
    width = chunk_size(max(size, 1), step_width(chunk, elements))
    with shared_among(width):
        if size <= width:
            return function(inputs)
        rows = np.minimum(np.arange(size + -size % width), size - 1).reshape(-1, width)
        outputs = lax.map(function, jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], inputs))
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:size], outputs)


def map_chunks(function: Callable[[Any], Out], inputs: Any, *, chunk: int, elements: int) -> Out:
    """`vmap` a function of one row over the leading axis, in the batches of `map_batches`."""
    return map_batches(jax.vmap(function), inputs, chunk=chunk, elements=elements)


def map_rows(function: Callable[[Any], Out], inputs: Any, *, elements: int) -> Out:
    """`lax.map` on a CPU, where a `cond` then takes one branch; `map_chunks` on a GPU."""
    if step_width(1, elements) == 1:
        return lax.map(function, inputs)
    return map_chunks(function, inputs, chunk=1, elements=elements)


def lane_by_lane(compute: Callable[[], Out]) -> Out:
    """Run `compute`; under `vmap` on a CPU, for one lane after another.

    No lane then waits for a slower one, and each works within the cache. Not differentiable.
    """
    if is_wide():
        return compute()
    arrays, rest = eqx.partition(eqx.filter_closure_convert(compute), eqx.is_array)
    return jax.custom_batching.sequential_vmap(lambda a: eqx.combine(a, rest)())(arrays)
