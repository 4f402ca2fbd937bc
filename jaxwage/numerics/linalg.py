"""Small dense systems in plain array operations.

Two vmapped LAPACK calls in one program can deadlock on a CPU in jax 0.10, and users vmap
everything. These loops compile to the same size whatever the order of the matrix.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxwage.numerics.iterate import iterate


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor L; it holds a NaN unless the matrix A is positive definite.

    Column j is v / sqrt(v_j), for v = A[:, j] - sum_{k < j} L[:, k] L[j, k]. The later columns are
    still zero, so the sum is a product with the whole of L.
    """
    rows = jnp.arange(matrix.shape[0])

    def add_column(j: Array, factor: Array) -> Array:
        column = matrix[:, j] - factor @ factor[j]
        return factor.at[:, j].set(jnp.where(rows >= j, column / jnp.sqrt(column[j]), 0))

    return lax.fori_loop(0, matrix.shape[0], add_column, jnp.zeros_like(matrix))


def solve_lower(
    factor: Float[Array, "n n"], rhs: Float[Array, "n *k"], *, transpose: bool = False
) -> Float[Array, "n *k"]:
    """Solve `factor @ x = rhs`, or `factor.T @ x = rhs`, for a lower triangular factor.

    By substitution: the unknowns not yet found are zero, so each step takes a whole row.
    """
    size = factor.shape[0]
    system = factor.T if transpose else factor

    def add_row(step: Array, solution: Array) -> Array:
        i = size - 1 - step if transpose else step
        return solution.at[i].set((rhs[i] - system[i] @ solution) / system[i, i])

    return lax.fori_loop(0, size, add_row, jnp.zeros(rhs.shape, jnp.result_type(factor, rhs)))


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

    Not differentiable in reverse mode.
    """
    size = matrix.shape[0]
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
    (a, vectors), _ = iterate(
        lambda state: lax.scan(rotate, state, rounds)[0], start, is_diagonal, max_steps=30
    )
    order = jnp.argsort(jnp.diag(a))
    return jnp.diag(a)[order], vectors[:, order]
