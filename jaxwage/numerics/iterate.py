"""The loop that drives every iterative solver."""

from collections.abc import Callable
from typing import TypeVar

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
