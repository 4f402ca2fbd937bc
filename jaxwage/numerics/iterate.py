"""The loop that drives every iterative solver."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int

State = TypeVar("State")


def iterate(
    step: Callable[[State], State],
    state: State,
    done: Callable[[State], ArrayLike],
    *,
    max_steps: int | Array,
) -> tuple[State, Int[Array, ""]]:
    """Apply `step` until `done` or `max_steps`; return the last state and the steps taken.

    Under `vmap` a finished lane keeps its state, but the batch waits for its slowest lane.
    So `done` should hold for a NaN, as `~(error > tolerance)` does, and the caller should
    check optimality afterwards.
    """

    def unfinished(carry: tuple[State, Array]) -> Array:
        return jnp.logical_not(done(carry[0])) & (carry[1] < max_steps)

    return lax.while_loop(unfinished, lambda c: (step(c[0]), c[1] + 1), (state, jnp.int32(0)))


def scan_first(
    count: Any, step: Callable[[Any, Any], tuple[Any, Any]], start: Any, rows: Any
) -> Any:
    """`lax.scan` over the first `count` rows, which may be traced. Later outputs are zero."""
    traced_once, size = jax.jit(step, inline=True), len(jax.tree.leaves(rows)[0])
    options: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}

    def row(number: Any) -> Any:
        return jax.tree.map(
            partial(lax.dynamic_index_in_dim, index=number, keepdims=False, **options), rows
        )

    def advance(number: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, output = traced_once(state[0], row(number))
        put = partial(lax.dynamic_update_index_in_dim, index=number, **options)
        return carry, jax.tree.map(put, state[1], output)

    _, shapes = traced_once.eval_shape(start, row(jnp.zeros_like(count)))
    zeros = jax.tree.map(lambda each: jnp.zeros((size, *each.shape), each.dtype), shapes)
    return lax.fori_loop(jnp.zeros_like(count), count, advance, (start, zeros))
