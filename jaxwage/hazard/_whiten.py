r"""A factorisation of the information that finds the columns it cannot tell apart.

LAPACK's Cholesky factor neither skips a dependent column nor is safe under `vmap`, so this is
Gram-Schmidt in the inner product of the information $H$. With the unit vectors $e_j$, in order,

$$u_j = e_j - \sum_{k < j,\ k \text{ kept}} \frac{u_k' H e_j}{d_k} u_k, \qquad d_j = u_j' H u_j.$$

Column $j$ is kept if its pivot $d_j$ is above its floor and above rounding error. The factor $W$
has the columns $u_j / \sqrt{d_j}$, or zero where $j$ is not kept, so $WW'$ is the inverse of $H$
among the kept columns.

The fast form finds the same $u_j$ by matrix products. It removes a leading diagonal block at once,
by its Schur complement. It then takes 32 columns at a time, projects them off all earlier ones
together, and goes column by column only within the block.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxwage.numerics.iterate import scan_first

_BLOCK = 32
# A pivot below this share of the squared terms that cancel in it is rounding error.
_ROUNDING = 1e-13

_at = partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


class Whitening(NamedTuple):
    """$U'HU = D$ with $U$ unit upper triangular, on the columns that are kept.

    Column j of `basis` is column j of the design less its projection on the kept columns before
    it. For a column that is not kept, it is a direction in which the likelihood is flat.
    """

    basis: Float[Array, "coefficient coefficient"]
    pivots: Float[Array, " coefficient"]
    kept: Bool[Array, " coefficient"]

    @property
    def factor(self) -> Float[Array, "coefficient coefficient"]:
        """$W$ such that $WW'$ is a generalised inverse of the information."""
        return self.basis * jnp.sqrt(_reciprocal(self.pivots, self.kept))[None]


def _reciprocal(pivots: Array, kept: Array) -> Array:
    return jnp.where(kept, 1 / jnp.where(kept, pivots, 1), 0)


def _within_block(gram: Array, scales: Array, floors: Array) -> Whitening:
    """Eliminate a small block column by column; rounding errors grow with the `scales`.

    Row $j$ of the table holds that of `gram`, and then $u_j$. It is final from step $j$ on.
    """
    width, position = len(gram), jnp.arange(len(gram))

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, kept = state
        row = _at(table, j)
        pivot = _at(row, j)
        keep = pivot > jnp.maximum(_at(floors, j), _ROUNDING * (row[width:] ** 2 @ scales))
        loadings = jnp.where(position > j, row[:width] * _reciprocal(pivot, keep), 0)
        return table - jnp.outer(loadings, row), jnp.where(position == j, keep, kept)

    start = jnp.hstack([gram, jnp.eye(width)]), jnp.zeros(width, bool)
    table, kept = jax.lax.fori_loop(0, width, eliminate, start)
    return Whitening(table[:, width:].T, jnp.diagonal(table), kept)


def _by_blocks(matrix: Array, scales: Array, floors: Array, used: Array | None = None) -> Whitening:
    """Factorise a dense matrix, of which all but the first `used` columns are zero.

    The loop carries each $u_k$ so far as a row, and $1 / d_k$.
    """
    count = len(matrix)
    width = min(_BLOCK, count)
    extra = -count % width
    matrix, scales, floors = (jnp.pad(part, (0, extra)) for part in (matrix, scales, floors))
    position = jnp.arange(count + extra)

    def add_block(carry: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], tuple]:
        rows, reciprocals = carry
        own, where = start + jnp.arange(width), {"axis": 0, "allow_negative_indices": False}
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=width, **where)
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, **where)
        loadings = jnp.inner(cut(matrix), rows) * reciprocals[None]
        residuals = (own[:, None] == position[None]).astype(float) - loadings @ rows
        # The full quadratic form is second-order in the residuals' rounding error, so the pivot
        # of a dependent column stays near zero.
        gram = jnp.inner(residuals @ matrix, residuals)
        block = _within_block(gram, residuals**2 @ scales, cut(floors))
        rows = put(rows, block.basis.T @ residuals)
        reciprocals = put(reciprocals, _reciprocal(block.pivots, block.kept))
        return (rows, reciprocals), (block.pivots, block.kept)

    if used is None:
        empty = (jnp.zeros_like(matrix), jnp.zeros_like(scales))
        (rows, _), (pivots, kept) = jax.lax.scan(add_block, empty, position[::width])
    else:
        empty = (jnp.eye(len(matrix)), jnp.zeros_like(scales))
        (rows, _), (pivots, kept) = scan_first(
            -(-used // width), add_block, empty, position[::width]
        )
    return Whitening(rows.T[:count, :count], pivots.ravel()[:count], kept.ravel()[:count])


def _without_empty_columns(matrix: Array, scales: Array, floors: Array) -> Whitening:
    """`_by_blocks`, with the empty columns moved to the end and skipped."""
    order = jnp.argsort(scales == 0, stable=True)
    found = _by_blocks(*_permuted((matrix, scales, floors), order), used=jnp.sum(scales != 0))
    return Whitening(*_permuted(found, jnp.argsort(order)))


def _permuted(arrays: tuple[Array, ...], order: Array) -> list[Array]:
    """Each vector or square matrix, with every axis in this order."""
    take = partial(jnp.take, indices=order, mode="clip")
    return [take(a) if a.ndim == 1 else take(take(a, axis=0), axis=1) for a in arrays]


def whiten(
    matrix: Float[Array, "coefficient coefficient"],
    floors: Float[Array, " coefficient"],
    leading: int = 0,
    *,
    padded: bool = False,
) -> Whitening:
    """Factorise a positive semi-definite matrix, dropping the later of dependent columns.

    Args:
        matrix: The information.
        floors: A column is also dropped if its pivot is not above its floor.
        leading: The size of a leading block that is diagonal, as that of the bins is.
        padded: Whether many columns are zero, which then cost nothing.
    """
    scales = jnp.diagonal(matrix)
    pivots, kept = scales[:leading], scales[:leading] > floors[:leading]
    if leading == len(matrix):
        return Whitening(jnp.eye(leading), pivots, kept)
    cross = matrix[:leading, leading:]
    loadings = cross * _reciprocal(pivots, kept)[:, None]
    schur = matrix[leading:, leading:] - cross.T @ loadings
    rest = (_without_empty_columns if padded else _by_blocks)(
        schur, scales[leading:], floors[leading:]
    )
    basis = jnp.hstack(
        [jnp.eye(len(matrix), leading), jnp.vstack([-loadings @ rest.basis, rest.basis])]
    )
    return Whitening(basis, jnp.append(pivots, rest.pivots), jnp.append(kept, rest.kept))
