"""How `vmap` runs the solver on the simplex: in small groups of lanes, not as one wide batch.

For each problem the result is that of `solve_on_simplex`, followed by `least_norm` if the optimum
may not be unique. A batch waits for its slowest problem, and a large one falls out of the cache;
hence the groups. Ties are rare, so `least_norm` runs on one problem at a time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxwage.synth._least_norm import least_norm
from jaxwage.synth._simplex_solver import check_optimality, solve_on_simplex

_CPU_LANES, _SMALL_PROBLEM, _GPU_ELEMENTS = 16, 2000, 2**25


class _TieQueue(NamedTuple):
    waiting: Bool[Array, " problem"]
    weights: Float[Array, "problem donor"]


def _lanes_per_group(elements: int) -> int:
    """How many problems, each with this many elements, to solve side by side."""
    if jax.default_backend() != "cpu":
        return _GPU_ELEMENTS // elements
    # Lanes spread the cost of a loop's step, which later versions of jax compile away.
    return _CPU_LANES if elements <= _SMALL_PROBLEM and jax.__version_info__ < (0, 11) else 1


@custom_vmap
def solve_batch(
    gaps: Float[Array, "problem donor row"], mask: Bool[Array, "problem donor"]
) -> Float[Array, "problem donor"]:
    """The optimal weights of least norm for each problem."""
    problems, donors, rows = gaps.shape
    lanes = max(min(_lanes_per_group(donors * rows), problems), 1)

    def solve_group(group: Array, solved: Array) -> Array:
        # The last group overlaps the one before it, so that nothing is padded or copied.
        first = jnp.minimum(group * lanes, problems - lanes)
        some, allowed = (jax.lax.dynamic_slice_in_dim(each, first, lanes) for each in (gaps, mask))
        weights = solve_on_simplex(some.transpose(1, 2, 0), allowed.T).T
        weights = least_norm_where_tied(some, allowed, weights)
        return jax.lax.dynamic_update_slice_in_dim(solved, weights, first, 0)

    if problems == 0:
        return jnp.zeros(mask.shape)
    return jax.lax.fori_loop(0, -(-problems // lanes), solve_group, jnp.zeros(mask.shape))


@solve_batch.def_vmap
def _merge_batches(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    """Fold the mapped axis into the axis of problems, so that nested `vmap`s make one batch."""
    gaps, mask = (
        each if mapped else jnp.broadcast_to(each, (size, *each.shape))
        for each, mapped in zip(arrays, batched, strict=True)
    )
    weights = solve_batch(gaps.reshape(-1, *gaps.shape[2:]), mask.reshape(-1, mask.shape[2]))
    return weights.reshape(mask.shape), True


def least_norm_where_tied(gaps: Array, mask: Array, weights: Array) -> Array:
    """Weights of least norm in the problems where a donor not in use would do as well."""
    tied = jax.vmap(check_optimality)(gaps, mask, weights).tied | (weights > 0)

    def solve_next(queue: _TieQueue) -> _TieQueue:
        at = jnp.argmax(queue.waiting)
        shortest = least_norm(gaps[at], tied[at], queue.weights[at])
        return _TieQueue(queue.waiting.at[at].set(False), queue.weights.at[at].set(shortest))

    start = _TieQueue((tied & (weights == 0)).any(1), weights)
    return jax.lax.while_loop(lambda queue: queue.waiting.any(), solve_next, start).weights
