"""Non-negative least squares by exact steps on the active set, many problems abreast.

Lawson and Hanson's method, with Greville's rank-one updates of the pseudo-inverse of the columns
in use. It is written by hand because JAX has no exact solver of this kind. It needs no LAPACK
call and never forms a matrix of donors by donors.

Least squares on the simplex is a special case: if x >= 0 minimises |Dx|^2 + (sum(x) - 1)^2, then
x / sum(x) minimises |Dw|^2 on the simplex.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxwage.synth._lanes import apply, combine, largest, pick

# Tolerances for columns and targets of length about one.
_COLLINEAR = 1e-11
_LEAST_GAIN = 1e-13
_EXACT_FIT = 1e-14


class Face(NamedTuple):
    """The columns in use, each in a slot, and the least-squares fit on them."""

    column: Int[Array, "slot lane"]  # -1 marks a free slot
    basis: Float[Array, "slot row lane"]
    inverse: Float[Array, "slot row lane"]
    fit: Float[Array, "slot lane"]  # of either sign
    point: Float[Array, "slot lane"]  # never negative; equals `fit` at the end
    residual: Float[Array, "row lane"]
    done: Bool[Array, " lane"]
    stuck: Bool[Array, " lane"]  # out of slots
    steps: Int[Array, ""]


def solve_nonnegative(
    columns: Float[Array, "column row #lane"],
    target: Float[Array, "row lane"],
    priority: Float[Array, "column #lane"],
    *,
    scale: Float[Array, "row lane"] | None = None,
    most: int | None = None,
    careful: bool = False,
) -> Face:
    """Minimise |target - scale * (columns' x)| over x >= 0 in every lane.

    Args:
        columns: The columns, each along the first axis.
        target: What they should add up to.
        priority: Multiplies each column's claim to enter next. Zero bars the column.
        scale: A factor for each row of `columns`.
        most: The most columns in use at once. A lane that needs more is not `done`.
        careful: Orthogonalise twice, for answers that are reported rather than compared.
    """
    count, rows, _ = columns.shape
    slots, lanes = min(count, rows, most or rows), target.shape[-1]
    factor = jnp.ones((rows, 1)) if scale is None else scale
    vector, matrix = jnp.zeros((slots, lanes)), jnp.zeros((slots, rows, lanes))
    free, running = jnp.full((slots, lanes), -1), jnp.zeros(lanes, bool)
    return jax.lax.while_loop(
        lambda face: ~(face.done | face.stuck).all() & (face.steps < 10 * slots + 30),
        lambda face: _step(face, columns, priority, factor, careful),
        Face(free, matrix, matrix, vector, vector, target, running, running, jnp.array(0)),
    )


def _step(face: Face, columns: Array, priority: Array, scale: Array, careful: bool) -> Face:
    """Drop the first column that turns negative on the way to the fit, or else add the best."""
    used = face.column >= 0
    # Above 2: blocks the way, the sooner the larger. 1: a free slot.
    urgency = jnp.where(
        used & (face.fit < 0), 3 - face.point / (face.point - face.fit), 1.0 * ~used
    )
    slot = largest(urgency)
    top = pick(urgency, slot)
    drop = top >= 2
    point = jnp.maximum(face.point + jnp.minimum(3 - top, 1)[None] * (face.fit - face.point), 0)

    size = jnp.sqrt((face.residual**2).sum(0))
    gain = apply(columns, scale * face.residual)
    # Columns in use should gain nothing, so what they do gain measures the rounding error.
    own = jnp.take_along_axis(gain, jnp.maximum(face.column, 0), 0, mode="promise_in_bounds")
    noise = _LEAST_GAIN * size + 2 * jnp.where(used, jnp.abs(own), 0).sum(0)
    claim = jnp.where(gain > noise[None], gain * priority, 0)
    entering = largest(claim)
    wanted = ~face.done & (pick(claim, entering) > 0) & (size > _EXACT_FIT)
    add, stuck = wanted & (top == 1), wanted & (top == 0) & (len(used) < len(face.residual))

    vector = jnp.where(drop[None], pick(face.inverse, slot), scale * pick(columns, entering))
    loading = apply(face.inverse, vector)
    normal = jnp.where(drop[None], vector, vector - combine(face.basis, loading))
    if careful:
        again = jnp.where(drop[None], 0, apply(face.inverse, normal))
        loading, normal = loading + again, normal - combine(face.basis, again)
    square = (normal**2).sum(0)
    add &= square > _COLLINEAR**2 * (vector**2).sum(0)
    move = add | drop
    dual = normal * jnp.where(move, 1 / square, 0)[None]
    amount = jnp.where(drop, pick(face.fit, slot) / square, (dual * face.residual).sum(0))

    here = (jnp.arange(len(used))[:, None] == slot[None]) & move[None]
    # Factors of zero and one update the matrices in half the time that a choice by mask takes.
    kept, change = 1.0 * ~here, jnp.where(here, -1.0 * add[None], loading)
    return Face(
        column=jnp.where(here, jnp.where(add, entering, -1)[None], face.column),
        basis=kept[:, None] * face.basis + (1 - kept)[:, None] * vector[None],
        inverse=kept[:, None] * face.inverse - change[:, None] * dual[None],
        fit=jnp.where(here, jnp.where(add, amount, 0)[None], face.fit - loading * amount[None]),
        point=jnp.where(here, 0, point),
        residual=face.residual + jnp.where(drop, amount, -amount)[None] * normal,
        done=~move & ~stuck,
        stuck=stuck,
        steps=face.steps + 1,
    )


def spread(column: Int[Array, "slot lane"], values: Array, count: int) -> Array:
    """Values by slot as values by column, with zeros for the columns not in use."""
    lane = jnp.arange(column.shape[1])[None]
    placed = jnp.where(column >= 0, values, 0)
    return jnp.zeros((count, column.shape[1])).at[jnp.maximum(column, 0), lane].add(placed)
