"""How `vmap` runs the solver on the simplex: in small groups of lanes, not as one wide batch.

For each problem the result is that of `solve_on_simplex`, followed by `least_norm` if the optimum
may not be unique. A batch waits for its slowest problem, and a large one falls out of the cache;
hence the groups. Ties are rare, so `least_norm` runs on one problem at a time. On a GPU a group is
as large as the memory allows, and its ties go side by side too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxwage.numerics.padding import chunk_size
from jaxwage.numerics.profile import current, is_wide, shared_among, step_width, using
from jaxwage.synth._least_norm import least_norm
from jaxwage.synth._simplex_solver import check_optimality, solve_on_simplex

_CPU_LANES, _SMALL_PROBLEM = 16, 2000
_MOST_TIES = 1024  # at once: a few ties should not cost the work of a whole group


class _TieQueue(NamedTuple):
    waiting: Bool[Array, " problem"]
    weights: Float[Array, "problem donor"]


def simplex_elements(donors: int, rows: int) -> int:
    """The numbers that one problem holds at once: copies of its gaps, and the active set."""
    return 8 * donors * (rows + 2)


def solve_batch(
    gaps: Float[Array, "problem donor row"], mask: Bool[Array, "problem donor"]
) -> Float[Array, "problem donor"]:
    """The optimal weights of least norm for each problem."""
    profile = current()

    @custom_vmap
    def solve(gaps: Array, mask: Array) -> Array:
        return _solve_in_groups(gaps, mask)

    @solve.def_vmap
    def merge_batches(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        """Fold the mapped axis into that of problems, so that nested `vmap`s make one batch."""
        gaps, mask = (
            each if mapped else jnp.broadcast_to(each, (size, *each.shape))
            for each, mapped in zip(arrays, batched, strict=True)
        )
        with using(profile.joined(max(size, 1))):
            weights = solve_batch(
                gaps.reshape(-1, *gaps.shape[2:]), mask.reshape(-1, mask.shape[2])
            )
        return weights.reshape(mask.shape), True

    return solve(gaps, mask)


def _lanes_per_group(problems: int, donors: int, rows: int) -> int:
    """How many problems to solve side by side."""
    if is_wide():
        return chunk_size(problems, step_width(1, simplex_elements(donors, rows)))
    # Lanes spread the cost of a loop's step, which later versions of jax compile away.
    spread = donors * rows <= _SMALL_PROBLEM and jax.__version_info__ < (0, 11)
    return min(_CPU_LANES, problems) if spread else 1


def _solve_in_groups(gaps: Array, mask: Array) -> Array:
    problems = len(gaps)
    if problems == 0:
        return jnp.zeros(mask.shape)
    lanes = _lanes_per_group(*gaps.shape)

    def solve_all(gaps: Array, mask: Array) -> Array:
        weights = solve_on_simplex(gaps.transpose(1, 2, 0), mask.T).T
        return least_norm_where_tied(gaps, mask, weights)

    def solve_group(group: Array, solved: Array) -> Array:
        # The last group overlaps the one before it, so that nothing is padded or copied.
        first = jnp.minimum(group * lanes, problems - lanes)
        some, allowed = (jax.lax.dynamic_slice_in_dim(each, first, lanes) for each in (gaps, mask))
        return jax.lax.dynamic_update_slice_in_dim(solved, solve_all(some, allowed), first, 0)

    if lanes == problems:
        return solve_all(gaps, mask)
    return jax.lax.fori_loop(0, -(-problems // lanes), solve_group, jnp.zeros(mask.shape))


def least_norm_where_tied(gaps: Array, mask: Array, weights: Array) -> Array:
    """Weights of least norm in the problems where a donor not in use would do as well."""
    tied = jax.vmap(check_optimality)(gaps, mask, weights).tied | (weights > 0)
    width = min(step_width(1, simplex_elements(*gaps.shape[1:])), len(gaps), _MOST_TIES)

    def solve_next(queue: _TieQueue) -> _TieQueue:
        at, solve = jnp.argmax(queue.waiting), least_norm
        if width > 1:
            # Lanes to spare repeat the first problem.
            (at,) = jnp.nonzero(queue.waiting, size=width, fill_value=at)
            solve = jax.vmap(least_norm)
        with shared_among(width):
            shortest = solve(gaps[at], tied[at], queue.weights[at])
        return _TieQueue(queue.waiting.at[at].set(False), queue.weights.at[at].set(shortest))

    start = _TieQueue((tied & (weights == 0)).any(1), weights)
    return jax.lax.while_loop(lambda queue: queue.waiting.any(), solve_next, start).weights
