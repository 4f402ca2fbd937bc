"""The global search over predictor weights: a small population that moves from cell to cell.

Each lane holds the logarithms of one set of predictor weights. A trial changes them, finishes the
cell that it lands in exactly, and replaces its lane's point unless it is clearly worse.

With few predictors the danger is a narrow best cell, so the lanes roam: they keep apart, and one
that meets another starts afresh with a run of random trials. With many, the danger is slow
progress, so they share what they find. The rates were tuned on the hardest placebos of three real
panels with 7, 14 and 30 predictors.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxwage.numerics.resampling import draw_seeds, random_bits, substream, to_uniform
from jaxwage.synth._cell import LEAST_WEIGHT, Gaps, face_size, try_weights

_SPAN = -math.log(LEAST_WEIGHT)
_FEW_PREDICTORS, _ROAMING_SHARE = 9, 0.85
_FOLLOW_NEW_LEAD, _FOLLOW_STALE_LEAD = 0.65, 0.08
_WORSE_ACCEPTED = 0.1
_SAME_LOSS, _LEAST_AGE = 1e-4, 10


class _Habits(NamedTuple):
    random_trials: float  # of a lane that starts
    mutate: float  # the share of trials that change a few weights
    cross: float  # the share that borrow from other lanes; the rest shake every weight
    depth: float  # how far down the span random weights reach
    skew: float  # above one, random weights crowd toward the top
    lift: float  # how far above the floor the least weight may sit


_ROAM = _Habits(random_trials=8, mutate=0.35, cross=0, depth=1.8, skew=1.5, lift=6)
_SHARE = _Habits(random_trials=12, mutate=0.5, cross=0.33, depth=1, skew=1, lift=3)


class _Population(NamedTuple):
    generation: Array
    age: Int[Array, " lane"]
    home: Float[Array, "predictor lane"]
    home_loss: Float[Array, " lane"]  # the least since the lane's start
    home_face: Bool[Array, "donor lane"]
    lead: Float[Array, "predictor lane"]
    moved: Bool[Array, " lane"]
    best: Float[Array, "predictor lane"]
    best_loss: Float[Array, " lane"]


def search(key: PRNGKeyArray, gaps: Gaps, enough: Array, effort: Array) -> tuple[Array, Array]:
    """Each lane's best predictor weights and loss. The search ends early at a loss of `enough`."""
    predictors, count = len(gaps.predictor_mask), gaps.predictor_mask.sum()
    size = face_size(gaps) * (predictors + 1)
    lanes = 16 if size < 256 else 8
    # The cells multiply with the predictors; the cap holds the arithmetic of one fit about level.
    generations = jnp.clip(80 * count**2 // lanes, 60, max(320_000 // size, 400))
    generations = jnp.maximum(effort * generations, 1)
    roaming = jnp.where(count <= _FEW_PREDICTORS, _ROAMING_SHARE * generations, 0)

    seed = draw_seeds(key, 1)[0]
    start, unknown = jnp.zeros((predictors, lanes)), jnp.full(lanes, jnp.inf)
    young, still = jnp.zeros(lanes, int), jnp.zeros(lanes, bool)
    nobody = jnp.zeros((len(gaps.donor_mask), lanes), bool)
    last = jax.lax.while_loop(
        lambda now: (now.generation < generations) & (now.best_loss.min() > enough),
        lambda now: _advance(seed, gaps, now, now.generation < roaming),
        _Population(jnp.array(0), young, start, unknown, nobody, start, still, start, unknown),
    )
    return jnp.exp(last.best), last.best_loss


def _advance(seed: Array, gaps: Gaps, now: _Population, roam: Array) -> _Population:
    donors, (predictors, lanes) = len(gaps.donor_mask), now.home.shape
    habits = jax.tree.map(lambda a, b: jnp.where(roam, a, b), _ROAM, _SHARE)
    rows = 2 * predictors + donors + 8
    stream = substream(seed + now.generation.astype(jnp.uint32))
    bits = random_bits(stream, rows * lanes).reshape(rows, lanes)
    uniform = to_uniform(bits, now.home.dtype)
    which, amount, luck, dice = jnp.split(uniform, [predictors, 2 * predictors, rows - 8])
    dice = dice[:, None]
    mask = gaps.predictor_mask[:, None]

    proposal = _propose(now, habits, jnp.where(mask, which, 1), amount, dice, mask.sum())
    # Only ratios matter. Sit the least weight on or above the floor, which leaves the cell's
    # programme room to move weights both ways.
    floor = jnp.where(mask, proposal, jnp.inf).min(0, keepdims=True)
    lift = habits.lift * jnp.maximum(dice[6] - 0.25, 0)
    proposal = jnp.minimum(proposal - floor - _SPAN + lift, 0)
    weights = jnp.exp(jnp.where(mask, proposal, -_SPAN))
    trial = try_weights(gaps, weights, luck**-0.4, now.home_face)

    reached = jnp.log(trial.weights)
    moved = trial.loss <= now.home_loss * (1 + _WORSE_ACCEPTED * dice[7, 0] ** 3)
    home_loss = jnp.minimum(trial.loss, now.home_loss)
    met = jnp.tril(jnp.abs(home_loss[:, None] / home_loss[None] - 1) < _SAME_LOSS, -1).any(1)
    afresh = roam & met & (now.age >= _LEAST_AGE)
    return _Population(
        generation=now.generation + 1,
        age=jnp.where(afresh, 0, now.age + 1),
        home=jnp.where(moved[None], reached, now.home),
        home_loss=jnp.where(afresh, jnp.inf, home_loss),
        home_face=jnp.where(moved[None], trial.face, now.home_face),
        lead=jnp.log(trial.lead),
        moved=moved,
        best=jnp.where((trial.loss < now.best_loss)[None], reached, now.best),
        best_loss=jnp.minimum(trial.loss, now.best_loss),
    )


def _propose(
    now: _Population, habits: _Habits, which: Array, amount: Array, dice: Array, count: Array
) -> Array:
    """Mutate a few weights, cross with other lanes, shake all, or follow the last trial's lead."""
    home, step = now.home, 2 * amount - 1
    chosen = (which < 1 / count + 0.15 * dice[1] ** 2) | (which == which.min(0, keepdims=True))
    mutant = jnp.where(dice[2] < 0.6, jnp.clip(home + 7 * step, -_SPAN, 0), -_SPAN * amount)

    lanes = home.shape[1]
    mate, plus, minus = (
        jnp.roll(home, 1 + (stride * now.generation + stride // 2) % (lanes - 1), axis=1)
        for stride in (1, 3, 5)
    )
    mate = jnp.where(dice[2] < 0.3, jnp.clip(mate + 0.6 * (plus - minus), -_SPAN, 0), mate)

    follow = dice[3] < jnp.where(now.moved, _FOLLOW_NEW_LEAD, _FOLLOW_STALE_LEAD)[None]
    choices = [
        (dice[0] < habits.mutate + habits.cross, jnp.where(which < 0.45, mate, home)),
        (dice[0] < habits.mutate, jnp.where(chosen, mutant, home)),
        (follow, now.lead),
        (
            now.age[None] < habits.random_trials,
            -_SPAN * amount**habits.skew * (habits.depth - 0.45 * dice[4]),
        ),
    ]
    proposal = home + 6 * step * dice[5] ** 2
    for condition, choice in choices:  # a later choice overrides an earlier one
        proposal = jnp.where(condition, choice, proposal)
    return proposal
