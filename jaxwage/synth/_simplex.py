"""Donor weights that reproduce one vector."""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxwage.errors import check_limit
from jaxwage.numerics.checks import as_vector, require_float64
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless
from jaxwage.synth import _inputs
from jaxwage.synth._batch import solve_batch
from jaxwage.synth._least_norm import differentiable_weights
from jaxwage.synth._simplex_solver import check_optimality

REMEDIES = {
    Status.INVALID_INPUT: "An unmasked value is NaN, infinite or out of range, or the masks leave "
    "no donor or no date. Mask the missing values, and keep a donor and a date.",
    Status.NOT_CONVERGED: "The weights failed the check of optimality. Look for donors that "
    "differ only by rounding or lie many orders of magnitude from the rest, and remove them.",
}


class SimplexWeights(Result):
    """The result of `simplex_weights`.

    Attributes:
        weights: One for each donor, non-negative and adding up to one; zero where masked.
        loss: The mean squared gap between the treated unit and its synthetic control.
        optimality_gap: No weights have a loss lower by more than this.
    """

    weights: Float[Array, " donor"]
    loss: Float[Array, ""]
    optimality_gap: Float[Array, ""]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


def simplex_weights(
    donors: Float[ArrayLike, "row donor"],
    treated: Float[ArrayLike, " row"],
    *,
    donor_mask: Bool[ArrayLike, " donor"] | None = None,
    row_mask: Bool[ArrayLike, " row"] | None = None,
) -> SimplexWeights:
    """Minimise mean((treated - donors @ w)^2) over w >= 0 with sum(w) = 1.

    Projected gradients point to a face of the simplex, and an active-set method finishes exactly.
    Where many weights are optimal (duplicate donors, or a treated unit inside the donors' hull),
    those of least norm are returned. Derivatives come from the optimality conditions.

    Args:
        donors: A column for each donor; the rows are dates or predictors.
        treated: The treated unit's values in the same rows.
        donor_mask: The donors that may get weight. Masked values may be NaN.
        row_mask: The rows that count.
    """
    require_float64("simplex_weights")
    matrix = _inputs.as_matrix("donors", donors, ("row", "donor"))
    rows, count = matrix.shape
    check_limit("donors", count, _inputs.MOST_DONORS)
    check_limit("rows", rows, _inputs.MOST_ROWS)
    check_limit("values in donors", matrix.size, _inputs.MOST_CELLS)
    return _fit(
        matrix,
        as_vector("treated", treated, rows),
        _inputs.as_mask("donor_mask", donor_mask, (count,)),
        _inputs.as_mask("row_mask", row_mask, (rows,)),
    )


@jax.jit
def _fit(donors: Array, treated: Array, donor_mask: Array, row_mask: Array) -> SimplexWeights:
    gaps, valid = _inputs.masked_gaps(donors, treated, donor_mask, row_mask)
    valid &= row_mask.any()
    # An invalid problem becomes one with a single donor, which is solved at once.
    mask = jnp.where(valid, donor_mask, jnp.arange(len(gaps)) == 0)
    size = _inputs.largest_size(stop_gradient(gaps))
    scaled = gaps / size
    fixed = stop_gradient(scaled)
    weights = solve_batch(fixed[None], mask[None])[0]
    optimality = check_optimality(fixed, mask, weights)
    weights = differentiable_weights(scaled, weights)

    rows = jnp.maximum(row_mask.sum(), 1)
    status = first_failure(
        (~valid, Status.INVALID_INPUT), (~optimality.optimal, Status.NOT_CONVERGED)
    )
    loss = ((weights @ gaps) ** 2).sum() / rows
    fit = SimplexWeights(status, weights, loss, optimality.gap * size**2 / rows)
    return nan_unless(fit.ok, fit)
