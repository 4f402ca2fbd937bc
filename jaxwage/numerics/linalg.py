"""Small dense systems in plain array operations.

Two vmapped LAPACK calls in one program can deadlock on a CPU in jax 0.10, and users vmap
everything. These loops compile to the same size whatever the order of the matrix.

On a GPU a step for each row costs several launches, so there the card's libraries factorise and
solve. A CPU that runs the GPU's profile takes the loops unrolled, for fear of that deadlock.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxwage.numerics.iterate import iterate
from jaxwage.numerics.profile import is_wide

# Up to this order an unrolled loop fuses into fewer kernels than a library's call needs.
_MOST_FUSED = 2


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor L; it holds a NaN unless the matrix A is positive definite.

    Which entries are then NaN depends on the device.
    """
    return _loop_or_library(_cholesky_loop, _cholesky_library, matrix)


def solve_lower(
    factor: Float[Array, "n n"], rhs: Float[Array, "n *k"], *, transpose: bool = False
) -> Float[Array, "n *k"]:
    """Solve `factor @ x = rhs`, or `factor.T @ x = rhs`, for a lower triangular factor."""
    loop, library = (partial(each, transpose=transpose) for each in (_solve_loop, _solve_library))
    return _loop_or_library(loop, library, factor, rhs)


def _loop_or_library(
    loop: Callable[..., Array], library: Callable[..., Array], *operands: Array
) -> Array:
    if not is_wide() or len(operands[0]) <= _MOST_FUSED:
        return loop(*operands)
    return lax.platform_dependent(*operands, cuda=library, rocm=library, default=loop)


def _cholesky_loop(matrix: Array) -> Array:
    """Column j is v / sqrt(v_j), for v = A[:, j] - sum_{k < j} L[:, k] L[j, k].

    The later columns are still zero, so the sum is a product with the whole of L.
    """
    rows = jnp.arange(matrix.shape[0])

    def add_column(j: Array, factor: Array) -> Array:
        column = matrix[:, j] - jnp.matmul(factor, factor[j], precision="highest")
        return factor.at[:, j].set(jnp.where(rows >= j, column / jnp.sqrt(column[j]), 0))

    return lax.fori_loop(0, len(rows), add_column, jnp.zeros_like(matrix), unroll=is_wide())


def _cholesky_library(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _solve_loop(factor: Array, rhs: Array, *, transpose: bool) -> Array:
    """By substitution: the unknowns not yet found are zero, so each step takes a whole row."""
    size = factor.shape[0]
    system = factor.T if transpose else factor

    def add_row(step: Array, solution: Array) -> Array:
        i = size - 1 - step if transpose else step
        known = jnp.matmul(system[i], solution, precision="highest")
        return solution.at[i].set((rhs[i] - known) / system[i, i])

    zeros = jnp.zeros(rhs.shape, jnp.result_type(factor, rhs))
    return lax.fori_loop(0, size, add_row, zeros, unroll=is_wide())


def _solve_library(factor: Array, rhs: Array, *, transpose: bool) -> Array:
    dtype = jnp.result_type(factor, rhs)
    columns = rhs.astype(dtype).reshape(len(rhs), -1)
    return lax.linalg.triangular_solve(
        factor.astype(dtype), columns, left_side=True, lower=True, transpose_a=transpose
    ).reshape(rhs.shape)


def cholesky_solve(factor: Float[Array, "n n"], rhs: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    """Solve `factor @ factor.T @ x = rhs`."""
    return solve_lower(factor, solve_lower(factor, rhs), transpose=True)


def _pairings(size: int) -> np.ndarray:
    """Each index's partner in each round of a round-robin; one left out is its own partner."""
    index = np.arange(size)
    return (index[:, None] - index[None, :]) % size


def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Ascending eigenvalues and column eigenvectors of a symmetric matrix, by Jacobi rotations.

    Turning the axes p and q by the angle with tan(2 angle) = 2 A_pq / (A_pp - A_qq) makes A_pq
    zero. A round turns disjoint pairs at once, and a sweep of n rounds meets every pair.

    A GPU takes a sweep in one step. Its library would choose other signs for the vectors.

    Not differentiable in reverse mode.
    """
    size = matrix.shape[0]
    if size == 1:
        return matrix[0], jnp.ones_like(matrix)
    index = jnp.arange(size)

    def rotate(state: tuple[Array, Array], partner: Array) -> tuple[tuple[Array, Array], None]:
        a, vectors = state
        off = jnp.where(partner == index, 0, a[index, partner] + a[partner, index])
        gap = jnp.diag(a) - jnp.diag(a)[partner]
        sign = jnp.where(gap == 0, jnp.sign(partner - index), jnp.sign(gap)).astype(a.dtype)
        angle = 0.5 * sign * jnp.arctan2(off, jnp.abs(gap))
        cos, sin = jnp.cos(angle)[None, :], jnp.sin(angle)[None, :]

        def turn(columns: Array) -> Array:
            return columns * cos + columns[:, partner] * sin

        return (turn(turn(a).T), turn(vectors)), None

    def is_diagonal(state: tuple[Array, Array]) -> Array:
        a, _ = state
        off = jnp.abs(a - jnp.diag(jnp.diag(a))).max()
        return ~(off > jnp.finfo(matrix.dtype).eps * jnp.abs(a).max())

    start, rounds = (matrix, jnp.eye(size, dtype=matrix.dtype)), jnp.asarray(_pairings(size))

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.scan(rotate, state, rounds, unroll=is_wide())[0]

    (a, vectors), _ = iterate(sweep, start, is_diagonal, max_steps=30)
    order = jnp.argsort(jnp.diag(a))
    return jnp.diag(a)[order], vectors[:, order]
