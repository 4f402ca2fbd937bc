r"""Maximum likelihood: optax's L-BFGS on parameters whitened by the information.

The loss is $-\ell(\theta)$, with $\ell$ as in `_likelihood`; its gradient is $g$ and the
information is $H$. The plain method repeats Newton's step until it is negligible:

$$\theta \leftarrow \theta - H^{-1} g, \quad\text{until}\quad
  \max_j c_j |(H^{-1} g)_j| < \text{a tolerance},$$

where $c_j$ bounds column $j$ of the design, so that the tolerance is a change of the log hazard.

Forming $H$ costs several gradients, so it is formed once a round. A round takes $W$ with
$WW' = H^{-1}$ from `_whiten` and runs L-BFGS in $z$, where $\theta = \theta_0 + Wz$. Its first step
is Newton's, and the later ones correct for the change in $H$. The round ends with a new $H$ and the
test above. Two things shorten the way without moving the optimum:

- Far from the optimum, the events predict the optimum's $H$ better than the parameters do. So the
  first $H$ gives the survivors a weight below one; see `_likelihood.curvature`.
- A separated coefficient, such as that of a dummy without events, has its optimum at infinity. It
  drifts until its pivot in $H$ has vanished, and is then held fixed: its cells have a hazard of 0
  or 1, and the rest is fitted without them. A dummy without events is moved there in one step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxwage.hazard._likelihood import Likelihood
from jaxwage.hazard._quasi_newton import quasi_newton
from jaxwage.hazard._whiten import Whitening, whiten

_ROUNDS = 40
_STEPS_A_ROUND = 12
# A round ends early once the log hazard has changed by this much, since H is then out of date.
_STALE_CHANGE, _STEPS_WHEN_STALE = 1.0, 6
# It goes on if its steps have already shrunk to this change of the log hazard.
_SMALL_CHANGE = 3e-3
# A column counts as separated once its pivot has fallen to this share of its first.
_SEPARATED_PIVOT = 1e-10
# The fall in the log hazard of a dummy without events, which takes its pivot below that share.
_SEPARATING_CHANGE = 40.0
# Within this change of the log hazard, a refit needs no new H to confirm its optimum.
_NEARBY_CHANGE = 3.0
# While H predicts the optimum's, L-BFGS ignores steps that change the log hazard by more: they
# measure the curvature far from the optimum.
_LONGEST_REMEMBERED = 0.3


class HazardSolution(NamedTuple):
    """The solver's state between rounds, and at the end its result.

    Attributes:
        parameters: The coefficients, held ones included.
        loss: The negative log-likelihood there.
        gradient: The gradient of the loss.
        whitening: The factorisation of the latest information.
        floors: The pivots at or below which columns are held; infinite for those held from the
            start, which are empty or collinear.
        first_diagonal: The diagonal of the first information.
        separating_move: The next round's only move, if any dummy has no events; else zero.
        survivor_weight: That of the latest information; see `_likelihood.curvature`.
        rounds: The number of rounds so far.
        steps: The number of evaluations of the loss so far.
        optimal: Whether Newton's step from here is negligible.
        converged: Whether the solver has finished at an optimum.
    """

    parameters: Float[Array, " coefficient"]
    loss: Float[Array, ""]
    gradient: Float[Array, " coefficient"]
    whitening: Whitening
    floors: Float[Array, " coefficient"]
    first_diagonal: Float[Array, " coefficient"]
    separating_move: Float[Array, " coefficient"]
    survivor_weight: Float[Array, ""]
    rounds: Int[Array, ""]
    steps: Int[Array, ""]
    optimal: Bool[Array, ""]
    converged: Bool[Array, ""]


class _WhitenedIterate(NamedTuple):
    """L-BFGS within a round. The next step is `direction` in $z$ and `move` in the parameters."""

    parameters: Array
    loss: Array
    gradient: Array
    whitened: Array
    direction: Array
    move: Array
    memory: Any
    steps: Array
    stopped: Array


def _change(move: Array, bounds: Array) -> Array:
    """The most that one coefficient's move changes a log hazard."""
    return jnp.max(jnp.abs(move) * bounds)


def _negligible(move: Array, gradient: Array, bounds: Array, tolerance: float) -> Array:
    """Whether a move hardly changes any log hazard, or has shrunk to rounding error."""
    change = _change(move, bounds)
    return (change < tolerance) | ((change < 1e-3) & (jnp.abs(move @ gradient) < 1e-24))


def _descend(
    likelihood: Likelihood, start: HazardSolution, bounds: Array, tolerance: float
) -> _WhitenedIterate:
    """Take L-BFGS steps with backtracking, or only the separating move if there is one.

    The first round only evaluates the start, by a move of zero, so that the loss is compiled once.
    """
    lbfgs = quasi_newton(_STEPS_A_ROUND)
    factor = start.whitening.factor
    one_move = start.separating_move.any() | (start.rounds == 0)
    origin, whitened_gradient = jnp.zeros_like(start.gradient), start.gradient @ factor
    longest = 2 * jnp.linalg.norm(whitened_gradient)

    def next_step(
        gradient: Array, memory: Any, whitened: Array, forget: Array
    ) -> tuple[Array, Array, Any]:
        # BFGS learns nothing from a step of length zero, so a step to forget is shown as one.
        memory = memory._replace(params=jnp.where(forget, whitened, memory.params))
        ascent, memory = lbfgs.update(gradient @ factor, memory, whitened)
        ascent = jnp.asarray(ascent)
        direction = -ascent * jnp.minimum(1, longest / (jnp.linalg.norm(ascent) + 1e-300))
        return direction, factor @ direction, memory

    def step(old: _WhitenedIterate) -> _WhitenedIterate:
        parameters, whitened = old.parameters + old.move, old.whitened + old.direction
        loss, gradient = likelihood.loss(parameters)
        forget = (start.survivor_weight < 0.5) & (_change(old.move, bounds) > _LONGEST_REMEMBERED)
        direction, move, memory = next_step(gradient, old.memory, whitened, forget)
        stopped = _negligible(move, gradient, bounds, tolerance) & ~one_move
        new = _WhitenedIterate(
            parameters, loss, gradient, whitened, direction, move, memory, old.steps, stopped
        )
        shorter = old._replace(direction=old.direction / 3, move=old.move / 3)
        # Armijo's condition. The last term lets through steps whose gain is lost in rounding.
        enough = loss <= old.loss + 1e-4 * (old.move @ old.gradient) + 1e-12 * jnp.abs(old.loss)
        chosen = jax.tree.map(lambda a, b: jnp.where(enough, a, b), new, shorter)
        return chosen._replace(steps=old.steps + 1)

    def unfinished(state: _WhitenedIterate) -> Array:
        stale = _change(state.parameters - start.parameters, bounds) > _STALE_CHANGE
        moving = _change(state.move, bounds) > _SMALL_CHANGE
        limit = jnp.where(stale & moving, _STEPS_WHEN_STALE, _STEPS_A_ROUND)
        # A round that has gained nothing yet keeps shortening its first step.
        limit = jnp.where(state.whitened.any(), limit, 5 * _STEPS_A_ROUND)
        return ~state.stopped & (state.steps < jnp.where(one_move, 1, limit))

    move = jnp.where(one_move, start.separating_move, -factor @ whitened_gradient)
    memory: Any = lbfgs.init(origin)
    memory = memory._replace(count=jnp.int32(1), updates=whitened_gradient)
    stopped = start.optimal | ((start.rounds > 0) & ~jnp.isfinite(start.loss))
    first = _WhitenedIterate(
        parameters=start.parameters,
        loss=start.loss,
        gradient=start.gradient,
        whitened=origin,
        direction=-whitened_gradient,
        move=move,
        memory=memory,
        steps=jnp.int32(0),
        stopped=stopped,
    )
    return jax.lax.while_loop(unfinished, step, first)


def _separating_move(weighted_gradient: Array, diagonal: Array, bounds: Array) -> Array:
    """The move that takes the log hazard of each dummy without events towards minus infinity.

    Only the survivors add to such a column's gradient and observed information. So it is known by
    $H_{jj} = c_j |t g_j|$, where $t$ is the survivors' weight in $H$.
    """
    no_events = jnp.abs(diagonal - jnp.abs(weighted_gradient) * bounds) < 1e-11 * diagonal
    fall = -_SEPARATING_CHANGE * jnp.sign(weighted_gradient)
    return jnp.where(no_events, fall / jnp.where(no_events, bounds, 1), 0)


def _first_survivor_weight(likelihood: Likelihood) -> Float[Array, ""]:
    """Ten times the coefficients over the cells with events: few events predict $H$ badly."""
    cells = likelihood.sum_by_chunks(
        lambda part, _: jnp.count_nonzero((part.events > 0) & (part.weights > 0)[None])
    )
    design = likelihood.cells.design
    size = design.size if design._extent is None else design._extent.coefficients
    return jnp.clip(10 * size / cells.astype(float), 0.01, 1)


def _factorise(
    likelihood: Likelihood, state: HazardSolution, expected: Array, bounds: Array, tolerance: float
) -> HazardSolution:
    """Whiten the information where the descent stopped, and test Newton's step from there."""
    matrix = likelihood.information(state.parameters, expected, state.survivor_weight)
    first = state.rounds == 1
    design = likelihood.cells.design
    whitening = whiten(matrix, state.floors, design.grid.size, padded=design._extent is not None)
    floors = jnp.where(whitening.kept, _SEPARATED_PIVOT * whitening.pivots, jnp.inf)
    floors = jnp.where(first, jnp.maximum(floors, state.floors), state.floors)
    diagonal = jnp.where(first, jnp.diagonal(matrix), state.first_diagonal)
    separating = _separating_move(state.survivor_weight * state.gradient, diagonal, bounds)
    separating = jnp.where(first & (state.floors < jnp.inf), separating, 0)
    newton = whitening.factor @ (state.gradient @ whitening.factor)
    optimal = _negligible(newton, state.gradient, bounds, 10 * tolerance) & ~separating.any()
    return state._replace(
        whitening=whitening,
        floors=floors,
        first_diagonal=diagonal,
        separating_move=separating,
        optimal=optimal,
    )


def _before_first_round(start: Array, floors: Array | None) -> HazardSolution:
    zeros, false, zero = jnp.zeros_like(start), jnp.array(False), jnp.int32(0)
    return HazardSolution(
        parameters=start,
        whitening=Whitening(basis=jnp.zeros((len(start),) * 2), pivots=zeros, kept=zeros > 0),
        loss=jnp.array(jnp.inf, dtype=start.dtype),
        gradient=zeros,
        floors=zeros if floors is None else floors,
        first_diagonal=zeros,
        separating_move=zeros,
        survivor_weight=jnp.ones((), start.dtype),
        rounds=zero,
        steps=zero,
        optimal=false,
        converged=false,
    )


def maximise(
    likelihood: Likelihood,
    start: Float[Array, " coefficient"],
    *,
    tolerance: float,
    expected: Bool[Array, ""] | None,
    floors: Float[Array, " coefficient"] | None = None,
) -> HazardSolution:
    """Maximise a likelihood whose weights add up to about one.

    Args:
        likelihood: The objective.
        start: The first parameters.
        tolerance: The largest change of a log hazard that a further step may make.
        expected: End on a factorisation of the expected, or else the observed, information at the
            optimum. `None` spares it, for refits that need no errors.
        floors: The pivots at or below which columns are held, from an earlier fit whose optimum
            is the start.
    """
    bounds = likelihood.cells.column_bounds()
    first_weight = _first_survivor_weight(likelihood) if floors is None else 1.0

    def one_round(old: HazardSolution) -> HazardSolution:
        new = _descend(likelihood, old, bounds, tolerance)
        at_start = (old.rounds == 0) | old.separating_move.any()
        state = old._replace(
            parameters=new.parameters,
            loss=new.loss,
            gradient=new.gradient,
            survivor_weight=jnp.where(at_start, first_weight, 1.0),
            rounds=old.rounds + 1,
            steps=old.steps + new.steps,
        )

        def factorised(state: HazardSolution) -> HazardSolution:
            use_expected = new.stopped & (False if expected is None else expected)
            end = _factorise(likelihood, state, use_expected, bounds, tolerance)
            return end._replace(converged=end.optimal & new.stopped)

        if expected is not None:
            return factorised(state)
        nearby = _change(new.parameters - old.parameters, bounds) < _NEARBY_CHANGE
        done = new.stopped & nearby
        # A loop of at most one pass: under `vmap` a `cond` would factorise when no lane needs it.
        needed = ~done & jnp.isfinite(new.loss)
        return jax.lax.while_loop(
            lambda both: both[0],
            lambda both: (jnp.array(False), factorised(both[1])),
            (needed, state._replace(converged=done)),
        )[1]

    def unfinished(state: HazardSolution) -> Array:
        finite = (state.rounds == 0) | jnp.isfinite(state.loss)
        return ~state.converged & (state.rounds < _ROUNDS) & finite

    end = jax.lax.while_loop(unfinished, one_round, _before_first_round(start, floors))
    # A column may be held only where the likelihood is flat along it.
    kept = end.whitening.kept
    flat = kept | (jnp.abs(end.gradient) <= 1e-5 * jnp.sqrt(end.first_diagonal) + 1e-14)
    return end._replace(converged=end.converged & flat.all() & jnp.isfinite(end.loss))
