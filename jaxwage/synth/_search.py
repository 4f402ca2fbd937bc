"""The global search over predictor weights: an evolutionary search from cell to cell.

Each lane holds the logarithms of one set of predictor weights. In each generation it proposes new
ones, finds the best fit in their cell exactly, and moves there if

    loss <= (1 + 0.1 U^3) * (the lane's least loss since its last restart),  U uniform on (0, 1).

With few predictors the danger is a narrow best cell, so most generations explore: lanes do not
cross, and one whose loss equals an earlier lane's restarts with a run of random proposals. With
many, the danger is slow progress, so lanes cross over from the start. The rates were tuned on the
hardest placebos of three real panels with 7, 14 and 30 predictors.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxwage.numerics.resampling import draw_seeds, random_bits, substream, to_uniform
from jaxwage.synth._cell import LEAST_WEIGHT, DonorGaps, most_active, solve_cell

_LOG_RANGE = -math.log(LEAST_WEIGHT)
_FEW_PREDICTORS, _EXPLORATION_SHARE = 9, 0.85
_NEIGHBOUR_AFTER_ACCEPTANCE, _NEIGHBOUR_AFTER_REJECTION = 0.65, 0.08
_WORSE_ACCEPTED = 0.1
_SAME_LOSS, _LEAST_AGE = 1e-4, 10

# The rows of the uniform numbers that a lane draws once a generation, by what each decides.
_KIND, _MUTATED_SHARE, _VARIANT, _NEIGHBOUR, _DEPTH, _STEP_SIZE, _OFFSET, _ACCEPTANCE = range(8)
_DECISIONS = 8


class _ProposalSettings(NamedTuple):
    random_trials: float  # the number of random proposals after a start or restart
    mutation_rate: float  # the share of proposals that change a few weights
    crossover_rate: float  # the share that copy from other lanes; the rest perturb every weight
    depth: float  # the range of random log weights, in multiples of log(1e8)
    skew: float  # above one, more of the random weights are large
    offset: float  # scales the random distance of the least log weight above log(1e-8)


_EXPLORATION = _ProposalSettings(
    random_trials=8, mutation_rate=0.35, crossover_rate=0, depth=1.8, skew=1.5, offset=6
)
_CROSSOVER = _ProposalSettings(
    random_trials=12, mutation_rate=0.5, crossover_rate=0.33, depth=1, skew=1, offset=3
)


class _SearchPopulation(NamedTuple):
    generation: Array
    age: Int[Array, " lane"]  # generations since the last restart
    current: Float[Array, "predictor lane"]  # in logarithms, as are `neighbour` and `best`
    run_loss: Float[Array, " lane"]  # the least since the last restart
    active: Bool[Array, "donor lane"]  # the donors of the current cell
    neighbour: Float[Array, "predictor lane"]  # of the last trial's cell
    accepted: Bool[Array, " lane"]  # whether the lane moved to that cell
    best: Float[Array, "predictor lane"]
    best_loss: Float[Array, " lane"]


def search(key: PRNGKeyArray, gaps: DonorGaps, enough: Array, effort: Array) -> tuple[Array, Array]:
    """Each lane's best predictor weights and loss. The search ends early at a loss of `enough`."""
    predictors, count = len(gaps.predictor_mask), gaps.predictor_mask.sum()
    size = most_active(gaps) * (predictors + 1)
    lanes = 16 if size < 256 else 8
    # More predictors make more cells. The cap keeps the cost of a large fit roughly constant.
    generations = jnp.clip(80 * count**2 // lanes, 60, max(320_000 // size, 400))
    generations = jnp.maximum(effort * generations, 1)
    exploration_ends = jnp.where(count <= _FEW_PREDICTORS, _EXPLORATION_SHARE * generations, 0)

    seed = draw_seeds(key, 1)[0]
    zeros, no_loss = jnp.zeros((predictors, lanes)), jnp.full(lanes, jnp.inf)
    age, accepted = jnp.zeros(lanes, int), jnp.zeros(lanes, bool)
    active = jnp.zeros((len(gaps.donor_mask), lanes), bool)
    start = _SearchPopulation(
        generation=jnp.array(0),
        age=age,
        current=zeros,
        run_loss=no_loss,
        active=active,
        neighbour=zeros,
        accepted=accepted,
        best=zeros,
        best_loss=no_loss,
    )

    def unfinished(now: _SearchPopulation) -> Array:
        return (now.generation < generations) & (now.best_loss.min() > enough)

    def advance(now: _SearchPopulation) -> _SearchPopulation:
        # Under `vmap` a finished search runs on in vain. Without donors it holds up no other.
        open_gaps = gaps._replace(donor_mask=gaps.donor_mask & unfinished(now))
        return _advance(seed, open_gaps, now, now.generation < exploration_ends)

    last = jax.lax.while_loop(unfinished, advance, start)
    return jnp.exp(last.best), last.best_loss


def _advance(
    seed: Array, gaps: DonorGaps, now: _SearchPopulation, exploring: Array
) -> _SearchPopulation:
    donors, (predictors, lanes) = len(gaps.donor_mask), now.current.shape
    settings = jax.tree.map(lambda a, b: jnp.where(exploring, a, b), _EXPLORATION, _CROSSOVER)
    rows = 2 * predictors + donors + _DECISIONS
    stream = substream(seed + now.generation.astype(jnp.uint32))
    bits = random_bits(stream, rows * lanes).reshape(rows, lanes)
    uniform = to_uniform(bits, now.current.dtype)
    selector, amount, jitter, uniforms = jnp.split(
        uniform, [predictors, 2 * predictors, rows - _DECISIONS]
    )
    uniforms = uniforms[:, None]
    mask = gaps.predictor_mask[:, None]

    proposal = _propose(now, settings, jnp.where(mask, selector, 1), amount, uniforms, mask.sum())
    # Only ratios matter. Put the least weight at or above 1e-8, which leaves the cell's
    # programme room to move weights both ways.
    floor = jnp.where(mask, proposal, jnp.inf).min(0, keepdims=True)
    offset = settings.offset * jnp.maximum(uniforms[_OFFSET] - 0.25, 0)
    proposal = jnp.minimum(proposal - floor - _LOG_RANGE + offset, 0)
    weights = jnp.exp(jnp.where(mask, proposal, -_LOG_RANGE))
    trial = solve_cell(gaps, weights, jitter**-0.4, now.active)

    reached = jnp.log(trial.weights)
    accepted = trial.loss <= now.run_loss * (1 + _WORSE_ACCEPTED * uniforms[_ACCEPTANCE, 0] ** 3)
    run_loss = jnp.minimum(trial.loss, now.run_loss)
    duplicate = jnp.tril(jnp.abs(run_loss[:, None] / run_loss[None] - 1) < _SAME_LOSS, -1).any(1)
    restart = exploring & duplicate & (now.age >= _LEAST_AGE)
    return _SearchPopulation(
        generation=now.generation + 1,
        age=jnp.where(restart, 0, now.age + 1),
        current=jnp.where(accepted[None], reached, now.current),
        run_loss=jnp.where(restart, jnp.inf, run_loss),
        active=jnp.where(accepted[None], trial.active, now.active),
        neighbour=jnp.log(trial.neighbour),
        accepted=accepted,
        best=jnp.where((trial.loss < now.best_loss)[None], reached, now.best),
        best_loss=jnp.minimum(trial.loss, now.best_loss),
    )


def _propose(
    now: _SearchPopulation,
    settings: _ProposalSettings,
    selector: Array,
    amount: Array,
    uniforms: Array,
    count: Array,
) -> Array:
    """New log weights: random, the last cell's neighbour, a mutation, a crossover or a small step.

    The first of these that applies is taken. `selector` and `amount` hold a uniform number for each
    weight, which decide whether and how far it changes.
    """
    current, step = now.current, 2 * amount - 1
    chosen = (selector < 1 / count + 0.15 * uniforms[_MUTATED_SHARE] ** 2) | (
        selector == selector.min(0, keepdims=True)
    )
    mutant = jnp.where(
        uniforms[_VARIANT] < 0.6, jnp.clip(current + 7 * step, -_LOG_RANGE, 0), -_LOG_RANGE * amount
    )

    lanes = current.shape[1]
    partner, plus, minus = (
        jnp.roll(current, 1 + (stride * now.generation + stride // 2) % (lanes - 1), axis=1)
        for stride in (1, 3, 5)
    )
    # Some crossovers take the step of differential evolution, a + 0.6 (b - c), from three lanes.
    partner = jnp.where(
        uniforms[_VARIANT] < 0.3, jnp.clip(partner + 0.6 * (plus - minus), -_LOG_RANGE, 0), partner
    )

    to_neighbour = (
        uniforms[_NEIGHBOUR]
        < jnp.where(now.accepted, _NEIGHBOUR_AFTER_ACCEPTANCE, _NEIGHBOUR_AFTER_REJECTION)[None]
    )
    choices = [
        (
            uniforms[_KIND] < settings.mutation_rate + settings.crossover_rate,
            jnp.where(selector < 0.45, partner, current),
        ),
        (uniforms[_KIND] < settings.mutation_rate, jnp.where(chosen, mutant, current)),
        (to_neighbour, now.neighbour),
        (
            now.age[None] < settings.random_trials,
            -_LOG_RANGE * amount**settings.skew * (settings.depth - 0.45 * uniforms[_DEPTH]),
        ),
    ]
    proposal = current + 6 * step * uniforms[_STEP_SIZE] ** 2
    for condition, choice in choices:  # a later choice overrides an earlier one
        proposal = jnp.where(condition, choice, proposal)
    return proposal
