"""Which coefficients the data pin down, from the columns that the solver had to hold."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxwage.hazard._cells import Cells
from jaxwage.hazard._solve import HazardSolution

# Entries of a flat direction below this share of its largest are rounding error.
_INVOLVED = 1e-4


class Identification(NamedTuple):
    """Why coefficients have no estimate, and one mix of all directions in which nothing changes."""

    empty: Bool[Array, " coefficient"]
    collinear: Bool[Array, " coefficient"]
    unbounded: Bool[Array, " coefficient"]
    flat: Float[Array, " coefficient"]


def flat_directions(
    cells: Cells, solution: HazardSolution
) -> tuple[Float[Array, "coefficient direction"], Bool[Array, "coefficient direction"]]:
    """For each held column, a direction that moves log hazards by about one, and what it moves."""
    bounds = cells.column_bounds()
    scale = jnp.where(bounds > 0, bounds, 1)[:, None]
    basis, held = solution.whitening.basis, ~solution.whitening.kept
    directions = basis * (held / jnp.max(jnp.abs(basis) * scale, axis=0))[None]
    involved = jnp.abs(directions) * scale > _INVOLVED
    return directions, involved | jnp.diag(held)


def identify(cells: Cells, solution: HazardSolution) -> Identification:
    """Sort the held columns by cause.

    A column held from the start is empty or collinear. One held later is separated, and every
    coefficient that its flat direction moves is unbounded.

    Dropping a collinear control only changes the others' reference, as is usual. Dropping a band
    would change what the other bands measure, so those that it depends on have no estimate either.
    """
    directions, involved = flat_directions(cells, solution)
    position = np.arange(cells.design.size)
    is_band = np.isin(position, cells.design.terms["bands"])
    dropped, empty = jnp.isinf(solution.floors), solution.first_diagonal == 0
    unbounded = (involved & ~dropped[None]).any(axis=1) & ~dropped
    with_a_band = (involved & (dropped & is_band)[None]).any(axis=1) & is_band
    # Irrational weights, so that no two directions cancel.
    mix = 1 + position * (5**0.5 - 1) / 2 % 1
    collinear = (dropped | with_a_band) & ~empty & ~unbounded
    return Identification(empty, collinear, unbounded, directions @ mix)
