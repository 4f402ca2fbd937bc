"""One trial of the nested search: from predictor weights to the best fit of their cell.

Column d_j of D holds donor j's predictor gaps, and that of Z its outcome gaps. For predictor
weights v, the donor weights minimise sum_m v_m (Dw)_m^2 on the simplex: Dube and Zipperer's (1).
They are optimal exactly when the normal n = v * Dw supports the donors' hull at Dw: d_j'n >= n'Dw
for every donor, with equality for the active ones. Any other w on the same donors is therefore
optimal for v = n / Dw, as long as that lies in [1e-8, 1]. Those w form a polytope, the cell, and
the best fit in it is a convex quadratic programme:

    minimise |Zw|^2 over w on the simplex of the active donors,
    subject to |n_m| <= sign(n_m) (Dw)_m <= |n_m| / 1e-8 for each predictor m.

Solving it lets the search move from cell to cell, where the loss as a function of v alone has
kinks and flat regions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxwage.synth._active_set import ActiveSet, by_column, solve_nonnegative
from jaxwage.synth._lanes import argmax_positive, matvec, pick, vecmat

LEAST_WEIGHT = 1e-8
_RIDGE = 1e-5  # |1e-5 w|^2 joins the loss, for cells with more active donors than dates


class DonorGaps(NamedTuple):
    """Donors less the treated unit, scaled to lengths of at most one; zero where masked."""

    predictors: Float[Array, "donor predictor"]
    outcomes: Float[Array, "donor time"]
    donor_mask: Bool[Array, " donor"]
    predictor_mask: Bool[Array, " predictor"]


class CellOptimum(NamedTuple):
    """The best fit in a cell, and a way into a neighbouring cell."""

    loss: Float[Array, " lane"]  # infinite if the trial failed
    weights: Float[Array, "predictor lane"]  # the predictor weights that give this loss
    neighbour: Float[Array, "predictor lane"]  # those aimed at a cell with one more donor
    active: Bool[Array, "donor lane"]


class _WhitenedDonors(NamedTuple):
    """Mixtures of the active donors, which are the columns of M in `_best_in_cell`."""

    weights: Float[Array, "slot slot lane"]  # M'
    sums: Float[Array, "slot lane"]  # M'1
    predictors: Float[Array, "slot predictor lane"]  # (DM)'


def with_ones(gaps: Float[Array, "donor row"]) -> Float[Array, "donor row+1 1"]:
    """The columns of the non-negative problem that stands for one on the simplex."""
    return jnp.concatenate([gaps, jnp.ones((len(gaps), 1))], axis=1)[..., None]


def most_active(gaps: DonorGaps) -> int:
    """The most donors that a trial may use. Work grows with its square, and fits use far fewer."""
    donors, predictors = gaps.predictors.shape
    return min(donors, predictors + 1, max(16, donors // 2))


def match_predictors(gaps: DonorGaps, weights: Array, warm_start: Array) -> tuple[ActiveSet, Array]:
    """Problem (1) in every lane, and the scale (sqrt(v), 1) of its rows."""
    ones = jnp.ones_like(weights[:1])
    scale = jnp.concatenate([jnp.sqrt(weights), ones])
    target = jnp.concatenate([jnp.zeros_like(weights), ones])
    # Near donors and those of the warm start enter first, which spares a quarter of the steps.
    nearness = jax.lax.rsqrt(gaps.predictors**2 @ weights + 1e-30)
    priority = gaps.donor_mask[:, None] * jnp.where(warm_start, 4 * nearness, nearness)
    columns = with_ones(gaps.predictors)
    return solve_nonnegative(columns, target, priority, scale=scale, most=most_active(gaps)), scale


def solve_cell(
    gaps: DonorGaps,
    weights: Array,
    jitter: Float[Array, "donor lane"],
    warm_start: Bool[Array, "donor lane"],
) -> CellOptimum:
    """The best fit in the cell of each lane's predictor weights, which lie in [1e-8, 1].

    `jitter` holds positive random factors, which vary the choice of the neighbour. `warm_start`
    marks the active donors of a cell nearby, and changes only the time taken.
    """
    active, scale = match_predictors(gaps, weights, warm_start)
    normal = -(scale * active.residual)[:-1] / active.coefficients.sum(0)[None]
    shares, multipliers = _best_in_cell(gaps, active, normal)
    donors = by_column(active.column, shares, len(jitter))
    imbalance, outcome_gap = gaps.predictors.T @ donors, gaps.outcomes.T @ donors
    loss = (outcome_gap**2).sum(0)
    best_weights = _weights_for(normal, imbalance, weights)
    # Rounding can leave the cell; such a point would claim a loss that no weights give.
    error = jnp.abs(best_weights * imbalance - normal) - 1e-3 * jnp.abs(normal)
    valid = active.done & (error.max(0) <= 1e-13) & jnp.isfinite(loss)

    # Z'Zw - D'multipliers, less its mean under w: where negative, the donor would lower the loss.
    reduced_cost = gaps.outcomes @ outcome_gap - gaps.predictors @ multipliers
    reduced_cost -= (reduced_cost * donors).sum(0)[None]
    is_active = by_column(active.column, jnp.ones_like(active.coefficients), len(jitter)) > 0
    entry_score = jnp.where(
        is_active, 0, (jnp.maximum(-reduced_cost, 0) + 1e-3 * jnp.abs(reduced_cost)) * jitter
    )
    neighbour = _weights_for(
        _neighbour_normal(gaps, active, scale, entry_score), imbalance, weights
    )
    best_weights = jnp.where(valid[None], best_weights, weights)
    return CellOptimum(jnp.where(valid, loss, jnp.inf), best_weights, neighbour, is_active)


def _weights_for(normal: Array, imbalance: Array, otherwise: Array) -> Array:
    """v = n / Dw, clipped to [1e-8, 1]; `otherwise` where that is 0 / 0."""
    ratio = normal / imbalance
    # A gap held at zero may fall on either side of it.
    ratio = jnp.where(jnp.abs(ratio) > 1e-3, jnp.abs(ratio), ratio)
    return jnp.clip(jnp.where(jnp.isnan(ratio), otherwise, ratio), LEAST_WEIGHT, 1)


def _best_in_cell(gaps: DonorGaps, active: ActiveSet, normal: Array) -> tuple[Array, Array]:
    """The cell's best donor weights by slot, and the multipliers of its limits on the gaps.

    As in `_active_set`, w = x / sum(x) for the x that minimises |Zx|^2 + (sum(x) - 1)^2, here with
    the ridge added and each limit multiplied by sum(x). Put x = Mu, for an M with
    M'(Z'Z + 11' + ridge^2 I)M = I. The loss is then |u - c|^2 plus a constant, with c = M'1, and
    the limits read Gu >= 0. This projection on a cone is u = c + G'y for the y >= 0 that minimises
    |c + G'y|^2, which is again non-negative least squares.
    """
    slots, count = len(active.column), len(normal)
    whitened = _whiten(gaps, active)
    basis, sums = whitened.weights, whitened.sums
    signed = whitened.predictors * jnp.sign(normal)[None]
    size = sums[:, None] * jnp.abs(normal)[None]
    # Donor weights stay non-negative, and predictor weights between 1e-8 and 1.
    limits = jnp.concatenate([basis, signed - size, size / LEAST_WEIGHT - signed], axis=1)
    limits = limits.swapaxes(0, 1)
    length = jnp.sqrt(matvec(limits**2, jnp.ones_like(sums)))
    inverse_length = jnp.where(length > 0, 1 / length, 0)
    dual = solve_nonnegative(-limits * inverse_length[:, None], sums, jnp.ones((len(limits), 1)))
    shares = jnp.maximum(vecmat(basis, dual.residual), 0)
    total = jnp.where(dual.done, shares.sum(0), jnp.nan)[None]
    limit_multipliers = (
        by_column(dual.column, dual.coefficients, len(limits)) * inverse_length / total
    )
    lower, upper = slice(slots, -count), slice(-count, None)
    return shares / total, jnp.sign(normal) * (limit_multipliers[lower] - limit_multipliers[upper])


def _whiten(gaps: DonorGaps, active: ActiveSet) -> _WhitenedDonors:
    """Gram-Schmidt on the active donors' vectors (ridge e_j, outcome gaps, 1).

    The predictor gaps are appended to each vector and mixed alike, but enter no inner product.
    """
    used = active.column >= 0
    slots, dates = len(used), gaps.outcomes.shape[1]
    table = jnp.concatenate([with_ones(gaps.outcomes)[..., 0], gaps.predictors], axis=1)
    ridge = _RIDGE * jnp.eye(slots)[..., None] * used[:, None]
    rows = jnp.concatenate([ridge, table[active.column].swapaxes(1, 2) * used[:, None]], axis=1)
    width = slots + dates + 1

    def extend(at: Array, mixtures: Array) -> Array:
        # The earlier mixtures hold none of this donor, so its ridge is orthogonal to them.
        row = rows[at] - vecmat(mixtures, matvec(mixtures[:, slots:width], rows[at, slots:width]))
        square = (row[:slots] ** 2).sum(0) + (row[slots:width] ** 2).sum(0)
        return mixtures.at[at].set(row * jnp.where(square > 0, jax.lax.rsqrt(square), 0)[None])

    count = jnp.where(used, jnp.arange(slots)[:, None] + 1, 0).max()
    mixtures = jax.lax.fori_loop(0, count, extend, jnp.zeros_like(rows))
    return _WhitenedDonors(
        weights=mixtures[:, :slots] / _RIDGE,
        sums=mixtures[:, width - 1],
        predictors=mixtures[:, width:],
    )


def _neighbour_normal(
    gaps: DonorGaps, active: ActiveSet, scale: Array, entry_score: Array
) -> Array:
    """The normal, turned about the active donors until the donor of highest score would enter.

    With q the part of that donor's column orthogonal to the active ones, the residual r becomes
    r - 1.02 q q'r / q'q. The active donors' gains stay zero, and this donor's just changes sign.
    """
    donor = argmax_positive(jnp.where(gaps.donor_mask[:, None], entry_score, 0))
    column = scale * pick(with_ones(gaps.predictors), donor)
    orthogonal = column - vecmat(active.basis, matvec(active.inverse, column))
    tilt = 1.02 * (orthogonal * active.residual).sum(0) / (orthogonal**2).sum(0)
    return (
        -(scale * (active.residual - tilt[None] * orthogonal))[:-1]
        / active.coefficients.sum(0)[None]
    )
