"""Masks, limits on size, and the gaps between donors and the treated unit."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxwage.errors import InputError
from jaxwage.numerics.checks import as_array, as_float, check_shape

MOST_DONORS, MOST_ROWS, MOST_PREDICTORS = 100_000, 5_000, 300
MOST_CELLS = 50_000_000


def as_matrix(name: str, values: Any, shape: tuple[int | str, int | str]) -> Array:
    """A matrix of floats with at least one row and one column."""
    matrix = as_float(name, values)
    check_shape(name, matrix, shape)
    if matrix.size == 0:
        raise InputError(f"{name} has shape {matrix.shape}. It needs a row and a column at least.")
    return matrix


def as_mask(name: str, mask: Any, shape: tuple[int, ...]) -> Bool[Array, "..."]:
    """A boolean array of the given shape; all true if none is given."""
    if mask is None:
        return jnp.ones(shape, bool)
    array = as_array(name, mask)
    check_shape(name, array, shape)
    if array.dtype != bool:
        raise InputError(f"{name} must hold booleans, not {array.dtype}. Try `{name} != 0`.")
    return array


def masked_gaps(
    donors: Float[Array, "row donor"], treated: Array, donor_mask: Array, row_mask: Array
) -> tuple[Float[Array, "donor row"], Array]:
    """Donors less the treated unit, and whether they are usable; zeros if masked or unusable."""
    differences = donors.T.astype(float) - treated[None].astype(float)
    gaps = jnp.where(donor_mask[:, None] & row_mask[None], differences, 0)
    valid = jnp.isfinite(gaps).all() & donor_mask.any()
    return jnp.where(valid, gaps, 0), valid


def largest_size(gaps: Array) -> Float[Array, ""]:
    """A divisor that keeps the squares of `gaps` within the range of floats."""
    size = jnp.abs(gaps).max()
    return jnp.where(size > 0, size, 1)
