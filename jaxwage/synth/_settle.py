"""From predictor weights to the donor weights that are reported for them.

Where several donor weights match the predictors equally well, as inside the donors' hull, the
outcome decides: the weights minimise its loss subject to leaving the same predictor gaps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxwage.synth._cell import Gaps
from jaxwage.synth._face import inspect, solve_on_simplex

OUTCOME_SHARE = 3e-4  # of the outcome's rows against the predictors' in the augmented Lagrangian
BALANCED = 1e-11
_ROUNDS = 60


class Settled(NamedTuple):
    """Donor weights, their outcome loss (infinite on failure), and the donors that would do."""

    weights: Float[Array, " donor"]
    loss: Float[Array, ""]
    tied: Bool[Array, " donor"]


class _Round(NamedTuple):
    number: Array
    weights: Float[Array, " donor"]
    first: Float[Array, " donor"]  # the weights that only match the predictors
    allowed: Bool[Array, " donor"]
    shift: Float[Array, " predictor"]
    done: Array


def settle(gaps: Gaps, importance: Float[Array, " predictor"]) -> Settled:
    """Match the predictors, then break any tie by the outcome, through one copy of the solver.

    With all of `importance` zero every donor ties, and the outcome alone is fitted.
    """
    weighted = gaps.predictors * jnp.sqrt(importance)[None]
    counted = gaps.predictors * (importance > 0)[None]
    share = jnp.where(importance.any(), OUTCOME_SHARE, 1)

    def advance(now: _Round) -> _Round:
        opening = now.number == 0
        predictors = jnp.where(opening, weighted, counted + (now.shift - now.first @ counted)[None])
        rows = jnp.concatenate([predictors, jnp.where(opening, 0, share) * gaps.outcomes], axis=1)
        rows *= now.allowed[:, None]
        weights = solve_on_simplex(rows[..., None], now.allowed[:, None])[:, 0]
        first = jnp.where(opening, weights, now.first)
        tied = inspect(rows, now.allowed, weights)[2] | (weights > 0)
        excess = (weights - first) @ counted
        done = jnp.where(opening, (tied == (weights > 0)).all(), jnp.abs(excess).max() < BALANCED)
        allowed = jnp.where(opening, tied, now.allowed)
        return _Round(now.number + 1, weights, first, allowed, now.shift + excess, done)

    none, zero = jnp.zeros(len(weighted)), jnp.zeros_like(importance)
    start = _Round(jnp.array(0), none, none, gaps.donor_mask, zero, jnp.array(False))
    last = jax.lax.while_loop(lambda now: ~now.done & (now.number < _ROUNDS), advance, start)
    # Outside the hull, balance that will not come marks a near tie, and the first weights stand.
    weights = jnp.where(last.done, last.weights, last.first)
    optimal = inspect(weighted, gaps.donor_mask, weights)[1]
    optimal &= last.done | (jnp.abs(last.first @ counted).max() > BALANCED)
    loss = ((weights @ gaps.outcomes) ** 2).sum()
    return Settled(weights, jnp.where(optimal, loss, jnp.inf), last.allowed)
