r"""One trial of the nested search: from predictor weights to the best fit of their cell.

Let D hold the donors' predictor gaps. Donor weights w, with gaps r = Dw, are optimal for the
predictor weights v exactly when the normal n = v * r supports the donors' hull at r. Any other
w' on the same face whose gaps r' keep their signs is then optimal for v' = n / r'. Those w' form
a polytope, the cell, and the outcome's loss over it is a convex quadratic programme. Solving it
turns a search over a surface of ridges and plateaus into a search over finitely many cells.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxwage.synth._active_set import Face, solve_nonnegative, spread
from jaxwage.synth._lanes import apply, combine, largest, pick

LEAST_WEIGHT = 1e-8
_RIDGE = 1e-5  # its square is added to the programme, for faces with more donors than dates


class Gaps(NamedTuple):
    """Donors less the treated unit, scaled to lengths of at most one; zero where masked."""

    predictors: Float[Array, "donor predictor"]
    outcomes: Float[Array, "donor time"]
    donor_mask: Bool[Array, " donor"]
    predictor_mask: Bool[Array, " predictor"]


class Trial(NamedTuple):
    """A cell's best point, predictor weights that lead to a promising neighbour, and its donors."""

    loss: Float[Array, " lane"]
    weights: Float[Array, "predictor lane"]
    lead: Float[Array, "predictor lane"]
    face: Bool[Array, "donor lane"]


def with_ones(gaps: Float[Array, "donor row"]) -> Float[Array, "donor row+1 1"]:
    """The columns of the non-negative problem that stands for one on the simplex."""
    return jnp.concatenate([gaps, jnp.ones((len(gaps), 1))], axis=1)[..., None]


def face_size(gaps: Gaps) -> int:
    """The most donors that a trial may use. Work grows with its square, and fits use far fewer."""
    donors, predictors = gaps.predictors.shape
    return min(donors, predictors + 1, max(16, donors // 2))


def match_predictors(gaps: Gaps, weights: Array, likely: Array) -> tuple[Face, Array]:
    """The inner problem in every lane, and the scale of its rows."""
    ones = jnp.ones_like(weights[:1])
    scale = jnp.concatenate([jnp.sqrt(weights), ones])
    target = jnp.concatenate([jnp.zeros_like(weights), ones])
    # Near and likely donors enter first, which spares a quarter of the steps.
    nearness = jax.lax.rsqrt(gaps.predictors**2 @ weights + 1e-30)
    priority = gaps.donor_mask[:, None] * jnp.where(likely, 4 * nearness, nearness)
    columns = with_ones(gaps.predictors)
    return solve_nonnegative(columns, target, priority, scale=scale, most=face_size(gaps)), scale


def try_weights(
    gaps: Gaps, weights: Array, luck: Float[Array, "donor lane"], likely: Bool[Array, "donor lane"]
) -> Trial:
    """Finish the cell of each lane's predictor weights, which lie in [1e-8, 1].

    `likely` marks the donors of a face nearby, and changes only the time taken.
    """
    face, scale = match_predictors(gaps, weights, likely)
    normal = -(scale * face.residual)[:-1] / face.fit.sum(0)[None]
    shares, pressure = _best_in_cell(gaps, face, normal)
    donors = spread(face.column, shares, len(luck))
    imbalance, miss = gaps.predictors.T @ donors, gaps.outcomes.T @ donors
    loss = (miss**2).sum(0)
    reached = _weights_for(normal, imbalance, weights)
    # Rounding can leave the cell; such a point would claim a loss that no weights give.
    error = jnp.abs(reached * imbalance - normal) - 1e-3 * jnp.abs(normal)
    sound = face.done & (error.max(0) <= 1e-13) & jnp.isfinite(loss)

    slope = gaps.outcomes @ miss - gaps.predictors @ pressure
    slope -= (slope * donors).sum(0)[None]
    on_face = spread(face.column, jnp.ones_like(face.fit), len(luck)) > 0
    appeal = jnp.where(on_face, 0, (jnp.maximum(-slope, 0) + 1e-3 * jnp.abs(slope)) * luck)
    lead = _weights_for(_admit_donor(gaps, face, scale, appeal), imbalance, weights)
    reached = jnp.where(sound[None], reached, weights)
    return Trial(jnp.where(sound, loss, jnp.inf), reached, lead, on_face)


def _weights_for(normal: Array, imbalance: Array, otherwise: Array) -> Array:
    ratio = normal / imbalance
    # A gap held at zero may fall on either side of it.
    ratio = jnp.where(jnp.abs(ratio) > 1e-3, jnp.abs(ratio), ratio)
    return jnp.clip(jnp.where(jnp.isnan(ratio), otherwise, ratio), LEAST_WEIGHT, 1)


def _best_in_cell(gaps: Gaps, face: Face, normal: Array) -> tuple[Array, Array]:
    """The cell's best donor weights by slot, and the multipliers of its limits on the gaps.

    After a change of basis that makes the loss a squared distance, the programme is a projection
    on a cone, whose dual is again non-negative least squares.
    """
    slots, count = len(face.column), len(normal)
    basis, ones, predictors = _whiten(gaps, face)
    signed, size = predictors * jnp.sign(normal)[None], ones[:, None] * jnp.abs(normal)[None]
    # Donor weights stay non-negative, and predictor weights between 1e-8 and 1.
    limits = jnp.concatenate([basis, signed - size, size / LEAST_WEIGHT - signed], axis=1)
    limits = limits.swapaxes(0, 1)
    length = jnp.sqrt(apply(limits**2, jnp.ones_like(ones)))
    shrink = jnp.where(length > 0, 1 / length, 0)
    dual = solve_nonnegative(-limits * shrink[:, None], ones, jnp.ones((len(limits), 1)))
    shares = jnp.maximum(combine(basis, dual.residual), 0)
    total = jnp.where(dual.done, shares.sum(0), jnp.nan)[None]
    force = spread(dual.column, dual.fit, len(limits)) * shrink / total
    return shares / total, jnp.sign(normal) * (force[slots:-count] - force[-count:])


def _whiten(gaps: Gaps, face: Face) -> tuple[Array, Array, Array]:
    """Mixtures of the face's donors whose outcome gaps are orthonormal, by Gram-Schmidt.

    Returns:
        Each mixture's donor weights, their sum and its predictor gaps.
    """
    used = face.column >= 0
    slots, dates = len(used), gaps.outcomes.shape[1]
    table = jnp.concatenate([with_ones(gaps.outcomes)[..., 0], gaps.predictors], axis=1)
    own = _RIDGE * jnp.eye(slots)[..., None] * used[:, None]
    rows = jnp.concatenate([own, table[face.column].swapaxes(1, 2) * used[:, None]], axis=1)
    width = slots + dates + 1

    def extend(at: Array, mixtures: Array) -> Array:
        # The earlier mixtures hold none of this donor, so its ridge is orthogonal to them.
        row = rows[at] - combine(mixtures, apply(mixtures[:, slots:width], rows[at, slots:width]))
        square = (row[:slots] ** 2).sum(0) + (row[slots:width] ** 2).sum(0)
        return mixtures.at[at].set(row * jnp.where(square > 0, jax.lax.rsqrt(square), 0)[None])

    count = jnp.where(used, jnp.arange(slots)[:, None] + 1, 0).max()
    mixtures = jax.lax.fori_loop(0, count, extend, jnp.zeros_like(rows))
    return mixtures[:, :slots] / _RIDGE, mixtures[:, width - 1], mixtures[:, width:]


def _admit_donor(gaps: Gaps, face: Face, scale: Array, appeal: Array) -> Array:
    """Tilt the normal about the face until it just passes the donor of most appeal."""
    donor = largest(jnp.where(gaps.donor_mask[:, None], appeal, 0))
    column = scale * pick(with_ones(gaps.predictors), donor)
    away = column - combine(face.basis, apply(face.inverse, column))
    tilt = 1.02 * (away * face.residual).sum(0) / (away**2).sum(0)
    return -(scale * (face.residual - tilt[None] * away))[:-1] / face.fit.sum(0)[None]
