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
    """The lower Cholesky factor; it holds a NaN unless the matrix is positive definite."""
    rows = jnp.arange(matrix.shape[0])

    def add_column(j: Array, factor: Array) -> Array:
        column = matrix[:, j] - factor @ factor[j]
        return factor.at[:, j].set(jnp.where(rows >= j, column / jnp.sqrt(column[j]), 0))

    return lax.fori_loop(0, matrix.shape[0], add_column, jnp.zeros_like(matrix))


def solve_lower(
    factor: Float[Array, "n n"], rhs: Float[Array, "n *k"], *, transpose: bool = False
) -> Float[Array, "n *k"]:
    """Solve `factor @ x = rhs`, or `factor.T @ x = rhs`, for a lower triangular factor."""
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

    def diagonal(state: tuple[Array, Array]) -> Array:
        off = jnp.abs(state[0] - jnp.diag(jnp.diag(state[0]))).max()
        return ~(off > jnp.finfo(matrix.dtype).eps * jnp.abs(state[0]).max())

    start, rounds = (matrix, jnp.eye(size, dtype=matrix.dtype)), jnp.asarray(_pairings(size))
    (a, vectors), _ = iterate(
        lambda state: lax.scan(rotate, state, rounds)[0], start, diagonal, max_steps=30
    )
    order = jnp.argsort(jnp.diag(a))
    return jnp.diag(a)[order], vectors[:, order]
