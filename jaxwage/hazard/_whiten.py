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

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxwage.numerics.iterate import scan_first

_BLOCK = 32
# A pivot below this share of the squared terms that cancel in it is rounding error.
_ROUNDING = 1e-13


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
    """Eliminate a small block column by column; rounding errors grow with the `scales`."""
    position = jnp.arange(len(gram))

    def eliminate(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], tuple]:
        gram, basis = carry
        pivot, column = gram[j, j], basis[:, j]
        kept = pivot > jnp.maximum(floors[j], _ROUNDING * (column**2 @ scales))
        loadings = jnp.where(position > j, gram[j] * _reciprocal(pivot, kept), 0)
        return (gram - jnp.outer(gram[j], loadings), basis - jnp.outer(column, loadings)), (
            pivot,
            kept,
        )

    (_, basis), (pivots, kept) = jax.lax.scan(eliminate, (gram, jnp.eye(len(gram))), position)
    return Whitening(basis, pivots, kept)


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
        own = start + jnp.arange(width)
        loadings = (matrix[own] @ rows.T) * reciprocals[None]
        residuals = (own[:, None] == position[None]).astype(float) - loadings @ rows
        # The full quadratic form is second-order in the residuals' rounding error, so the pivot
        # of a dependent column stays near zero.
        block = _within_block(residuals @ matrix @ residuals.T, residuals**2 @ scales, floors[own])
        rows = jax.lax.dynamic_update_slice_in_dim(rows, block.basis.T @ residuals, start, 0)
        reciprocals = reciprocals.at[own].set(_reciprocal(block.pivots, block.kept))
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
    found = _by_blocks(matrix[order][:, order], scales[order], floors[order], jnp.sum(scales != 0))
    back = jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))
    return Whitening(found.basis[back][:, back], found.pivots[back], found.kept[back])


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
