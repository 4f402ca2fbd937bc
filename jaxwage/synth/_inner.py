"""The inner problem of a nested fit: the donor weights reported for given predictor weights v.

With the predictor gaps D and the outcome gaps Z, and every w on the simplex,

    w0 minimises sum_m v_m (Dw)_m^2,      Dube and Zipperer's (1);
    w minimises |Zw|^2 subject to Dw = Dw0, in the predictors with v_m > 0.

The second problem matters only where several w solve the first, as inside the donors' hull. The
method of multipliers solves it on the tied donors. Starting from the shift s = 0, each round
minimises |D(w - w0) + s|^2 + |cZw|^2, for a small c, and adds D(w - w0) to s. Both problems are
least squares on the simplex, so one loop serves them with one compiled solver.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxwage.synth._cell import DonorGaps
from jaxwage.synth._simplex_solver import check_optimality, solve_on_simplex

_OUTCOME_SCALE = 3e-4  # c
BALANCED = 1e-11  # a smaller predictor gap counts as zero
_ROUNDS = 60


class InnerFit(NamedTuple):
    """Donor weights, their outcome loss (infinite on failure), and the donors tied in (1)."""

    weights: Float[Array, " donor"]
    loss: Float[Array, ""]
    tied: Bool[Array, " donor"]


class _MultiplierRound(NamedTuple):
    number: Array
    weights: Float[Array, " donor"]
    matched: Float[Array, " donor"]  # w0
    allowed: Bool[Array, " donor"]
    shift: Float[Array, " predictor"]  # s
    done: Array


def solve_inner(gaps: DonorGaps, importance: Float[Array, " predictor"], needed: Array) -> InnerFit:
    """Match the predictors, then break any tie by the outcome.

    With all of `importance` zero every donor ties, and the outcome alone is fitted. A fit that is
    not `needed` takes no rounds, so that under `vmap` no other waits for it.
    """
    weighted = gaps.predictors * jnp.sqrt(importance)[None]
    counted = gaps.predictors * (importance > 0)[None]
    outcome_scale = jnp.where(importance.any(), _OUTCOME_SCALE, 1)

    def advance(now: _MultiplierRound) -> _MultiplierRound:
        matching = now.number == 0
        predictors = jnp.where(
            matching, weighted, counted + (now.shift - now.matched @ counted)[None]
        )
        rows = jnp.concatenate(
            [predictors, jnp.where(matching, 0, outcome_scale) * gaps.outcomes], axis=1
        )
        rows *= now.allowed[:, None]
        weights = solve_on_simplex(rows[..., None], now.allowed[:, None])[:, 0]
        matched = jnp.where(matching, weights, now.matched)
        tied = check_optimality(rows, now.allowed, weights).tied | (weights > 0)
        excess = (weights - matched) @ counted
        done = jnp.where(matching, (tied == (weights > 0)).all(), jnp.abs(excess).max() < BALANCED)
        allowed = jnp.where(matching, tied, now.allowed)
        return _MultiplierRound(now.number + 1, weights, matched, allowed, now.shift + excess, done)

    none, zero = jnp.zeros(len(weighted)), jnp.zeros_like(importance)
    start = _MultiplierRound(jnp.array(0), none, none, gaps.donor_mask, zero, ~needed)
    last = jax.lax.while_loop(lambda now: ~now.done & (now.number < _ROUNDS), advance, start)
    # Outside the hull, rounds that do not converge mean that the tie was not exact, so w0 stands.
    weights = jnp.where(last.done, last.weights, last.matched)
    optimal = check_optimality(weighted, gaps.donor_mask, weights).optimal
    optimal &= last.done | (jnp.abs(last.matched @ counted).max() > BALANCED)
    loss = ((weights @ gaps.outcomes) ** 2).sum()
    return InnerFit(weights, jnp.where(optimal, loss, jnp.inf), last.allowed)
