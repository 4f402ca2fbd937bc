"""Non-negative least squares by Lawson and Hanson's active-set method, for many lanes at once.

    minimise |b - Ax|^2 over x >= 0.

With the residual r = b - Ax, x is optimal when each column's gain a_j'r is at most zero, and is
zero where x_j > 0. Let B hold the active columns, and z = B^+ b be the least-squares coefficients
on them. If z >= 0, a step adds a column of positive gain. Otherwise it moves x toward z until an
entry reaches zero, and drops that column.

No step solves for z afresh. Greville's rank-one updates give, with l = B^+ u:

    add column u:   n = u - Bl,            t = n'r / n'n,  z <- (z - tl, t),  r <- r - tn
    drop column k:  n = u = row k of B^+,  t = z_k / n'n,  z <- z - tl,       r <- r + tn

In both, B^+ <- B^+ - ln' / n'n, and an added column gets the row n' / n'n. JAX has no exact solver
of this kind. This one needs no LAPACK call and never forms a matrix of donors by donors.

Least squares on the simplex is a special case: if x >= 0 minimises |Dx|^2 + (sum(x) - 1)^2, then
w = x / sum(x) minimises |Dw|^2 on the simplex, because the best multiple of any w has the value
|Dw|^2 / (1 + |Dw|^2), which rises with |Dw|^2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxwage.synth._lanes import argmax_positive, matvec, pick, vecmat

# Tolerances for columns and targets of length about one.
_COLLINEAR = 1e-11
_LEAST_GAIN = 1e-13
_EXACT_FIT = 1e-14


class ActiveSet(NamedTuple):
    """The active columns, each in one of a fixed number of slots, and the fit on them."""

    column: Int[Array, "slot lane"]  # -1 marks a free slot
    basis: Float[Array, "slot row lane"]  # B
    inverse: Float[Array, "slot row lane"]  # B^+
    coefficients: Float[Array, "slot lane"]  # z, of either sign
    feasible: Float[Array, "slot lane"]  # x, never negative; equals z at the end
    residual: Float[Array, "row lane"]  # b - Bz
    done: Bool[Array, " lane"]
    out_of_slots: Bool[Array, " lane"]
    steps: Int[Array, ""]


def solve_nonnegative(
    columns: Float[Array, "column row #lane"],
    target: Float[Array, "row lane"],
    priority: Float[Array, "column #lane"],
    *,
    scale: Float[Array, "row lane"] | None = None,
    most: int | None = None,
    reorthogonalise: bool = False,
) -> ActiveSet:
    """Minimise |target - scale * (columns' x)| over x >= 0 in every lane.

    Args:
        columns: The columns, each along the first axis.
        target: What they should add up to.
        priority: Multiplies each gain in the choice of the column to add. Zero bars the column.
        scale: A factor for each row of `columns`.
        most: The most columns in use at once. A lane that needs more is not `done`.
        reorthogonalise: Project twice, for answers that are reported rather than compared.
    """
    count, rows, _ = columns.shape
    slots, lanes = min(count, rows, most or rows), target.shape[-1]
    factor = jnp.ones((rows, 1)) if scale is None else scale
    vector, matrix = jnp.zeros((slots, lanes)), jnp.zeros((slots, rows, lanes))
    free, running = jnp.full((slots, lanes), -1), jnp.zeros(lanes, bool)
    return jax.lax.while_loop(
        lambda active: (
            ~(active.done | active.out_of_slots).all() & (active.steps < 10 * slots + 30)
        ),
        lambda active: _step(active, columns, priority, factor, reorthogonalise),
        ActiveSet(free, matrix, matrix, vector, vector, target, running, running, jnp.array(0)),
    )


def _step(
    active: ActiveSet, columns: Array, priority: Array, scale: Array, reorthogonalise: bool
) -> ActiveSet:
    """Drop the first column that turns negative on the way to the fit, or else add the best."""
    used = active.column >= 0
    # One maximum finds the slot to change. An entry that reaches zero at the share s of the way
    # from x to z scores 3 - s, which is at least 2. A free slot scores 1, and any other 0.
    slot_score = jnp.where(
        used & (active.coefficients < 0),
        3 - active.feasible / (active.feasible - active.coefficients),
        1.0 * ~used,
    )
    slot = argmax_positive(slot_score)
    top_score = pick(slot_score, slot)
    drop = top_score >= 2
    feasible = jnp.maximum(
        active.feasible
        + jnp.minimum(3 - top_score, 1)[None] * (active.coefficients - active.feasible),
        0,
    )

    size = jnp.sqrt((active.residual**2).sum(0))
    gain = matvec(columns, scale * active.residual)
    # Columns in use should gain nothing, so what they do gain measures the rounding error.
    active_gain = jnp.take_along_axis(
        gain, jnp.maximum(active.column, 0), 0, mode="promise_in_bounds"
    )
    noise = _LEAST_GAIN * size + 2 * jnp.where(used, jnp.abs(active_gain), 0).sum(0)
    entry_score = jnp.where(gain > noise[None], gain * priority, 0)
    entering = argmax_positive(entry_score)
    wanted = ~active.done & (pick(entry_score, entering) > 0) & (size > _EXACT_FIT)
    add, out_of_slots = (
        wanted & (top_score == 1),
        wanted & (top_score == 0) & (len(used) < len(active.residual)),
    )

    # In the module's formulas these are u, l and n, and `amount` is t.
    vector = jnp.where(drop[None], pick(active.inverse, slot), scale * pick(columns, entering))
    loading = matvec(active.inverse, vector)
    orthogonal = jnp.where(drop[None], vector, vector - vecmat(active.basis, loading))
    if reorthogonalise:
        again = jnp.where(drop[None], 0, matvec(active.inverse, orthogonal))
        loading, orthogonal = loading + again, orthogonal - vecmat(active.basis, again)
    square = (orthogonal**2).sum(0)
    add &= square > _COLLINEAR**2 * (vector**2).sum(0)
    move = add | drop
    inverse_row = orthogonal * jnp.where(move, 1 / square, 0)[None]
    amount = jnp.where(
        drop, pick(active.coefficients, slot) / square, (inverse_row * active.residual).sum(0)
    )

    here = (jnp.arange(len(used))[:, None] == slot[None]) & move[None]
    # Factors of zero and one update the matrices in half the time that a choice by mask takes.
    kept, change = 1.0 * ~here, jnp.where(here, -1.0 * add[None], loading)
    return ActiveSet(
        column=jnp.where(here, jnp.where(add, entering, -1)[None], active.column),
        basis=kept[:, None] * active.basis + (1 - kept)[:, None] * vector[None],
        inverse=kept[:, None] * active.inverse - change[:, None] * inverse_row[None],
        coefficients=jnp.where(
            here, jnp.where(add, amount, 0)[None], active.coefficients - loading * amount[None]
        ),
        feasible=jnp.where(here, 0, feasible),
        residual=active.residual + jnp.where(drop, amount, -amount)[None] * orthogonal,
        done=~move & ~out_of_slots,
        out_of_slots=out_of_slots,
        steps=active.steps + 1,
    )


def by_column(column: Int[Array, "slot lane"], values: Array, count: int) -> Array:
    """Values by slot as values by column, with zeros for the columns not in use."""
    lane = jnp.arange(column.shape[1])[None]
    placed = jnp.where(column >= 0, values, 0)
    return jnp.zeros((count, column.shape[1])).at[jnp.maximum(column, 0), lane].add(placed)
