"""Maximum likelihood: optax's L-BFGS on parameters whitened by the information.

Forming the information costs several gradients, so each round takes many cheap steps and forms it
once. Far from the optimum, the events say more about its information than the parameters do, so a
first round whitens by them. A coefficient with no finite optimum drifts until its information has
vanished, and is then held where it is: its cells have a hazard of 0 or 1, and the rest is fitted
without them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxwage.hazard._likelihood import Likelihood
from jaxwage.hazard._whiten import Whitening, whiten

_ROUNDS = 40
_STEPS_A_ROUND = 12
# After a change of the log hazard this large, new information gains more than further steps.
_STALE, _STEPS_WHEN_STALE = 1.0, 6
# Unless the steps have already shrunk to this.
_CLOSING = 3e-3
# The share of its first pivot below which a column counts as having run off to infinity.
_VANISHED = 1e-10
# The change in the log hazard that takes a dummy without events there at once.
_LEAP = 40.0
# Within this change of the log hazard, a round's information still describes the optimum.
_NEARBY = 3.0
# Under foreseen information, a longer step would teach L-BFGS a curvature that is then left behind.
_INSTRUCTIVE = 0.3


class Solution(NamedTuple):
    """The optimum, with the last factorisation and what the first one found.

    `floors` are the pivots at which columns are held, infinite for those held from the start,
    `sizes` the diagonal of the first information, and `trust` that of the last (see `curvature`).
    """

    parameters: Float[Array, " coefficient"]
    loss: Float[Array, ""]
    gradient: Float[Array, " coefficient"]
    whitening: Whitening
    floors: Float[Array, " coefficient"]
    sizes: Float[Array, " coefficient"]
    leap: Float[Array, " coefficient"]
    trust: Float[Array, ""]
    rounds: Int[Array, ""]
    steps: Int[Array, ""]
    optimal: Bool[Array, ""]
    converged: Bool[Array, ""]


class _Descent(NamedTuple):
    parameters: Array
    loss: Array
    gradient: Array
    position: Array
    direction: Array
    move: Array
    memory: Any
    steps: Array
    settled: Array


def _change(move: Array, magnitudes: Array) -> Array:
    """The most that one coefficient's move changes a log hazard."""
    return jnp.max(jnp.abs(move) * magnitudes)


def _negligible(move: Array, gradient: Array, magnitudes: Array, tolerance: float) -> Array:
    """Whether a move hardly changes any log hazard, or has shrunk to rounding error."""
    change = _change(move, magnitudes)
    return (change < tolerance) | ((change < 1e-3) & (jnp.abs(move @ gradient) < 1e-24))


def _descend(
    likelihood: Likelihood, start: Solution, magnitudes: Array, tolerance: float
) -> _Descent:
    """Take L-BFGS steps with backtracking, or only the leap if there is one.

    The first round is a leap of length zero, so that the loss is compiled once.
    """
    lbfgs = optax.scale_by_lbfgs(memory_size=_STEPS_A_ROUND, scale_init_precond=False)
    factor, leaping = start.whitening.factor, start.leap.any() | (start.rounds == 0)
    origin, slope = jnp.zeros_like(start.gradient), start.gradient @ factor
    longest = 2 * jnp.linalg.norm(slope)

    def aim(gradient: Array, memory: Any, position: Array, skip: Array) -> tuple[Array, Array, Any]:
        # optax ignores a step of length zero.
        memory = memory._replace(params=jnp.where(skip, position, memory.params))
        ascent, memory = lbfgs.update(gradient @ factor, memory, position)
        ascent = jnp.asarray(ascent)
        direction = -ascent * jnp.minimum(1, longest / (jnp.linalg.norm(ascent) + 1e-300))
        return direction, factor @ direction, memory

    def step(old: _Descent) -> _Descent:
        parameters, position = old.parameters + old.move, old.position + old.direction
        loss, gradient = likelihood.loss(parameters)
        misleading = (start.trust < 0.5) & (_change(old.move, magnitudes) > _INSTRUCTIVE)
        direction, move, memory = aim(gradient, old.memory, position, misleading)
        settled = _negligible(move, gradient, magnitudes, tolerance) & ~leaping
        new = _Descent(
            parameters, loss, gradient, position, direction, move, memory, old.steps, settled
        )
        shorter = old._replace(direction=old.direction / 3, move=old.move / 3)
        # The last term lets through steps whose gain is lost in the rounding of the loss.
        enough = loss <= old.loss + 1e-4 * (old.move @ old.gradient) + 1e-12 * jnp.abs(old.loss)
        chosen = jax.tree.map(lambda a, b: jnp.where(enough, a, b), new, shorter)
        return chosen._replace(steps=old.steps + 1)

    def unfinished(state: _Descent) -> Array:
        # A round that has gained nothing yet keeps shortening its first step.
        far = _change(state.parameters - start.parameters, magnitudes) > _STALE
        slow = _change(state.move, magnitudes) > _CLOSING
        limit = jnp.where(far & slow, _STEPS_WHEN_STALE, _STEPS_A_ROUND)
        limit = jnp.where(state.position.any(), limit, 5 * _STEPS_A_ROUND)
        return ~state.settled & (state.steps < jnp.where(leaping, 1, limit))

    move = jnp.where(leaping, start.leap, -factor @ slope)
    memory = lbfgs.init(origin)._replace(count=jnp.int32(1), updates=slope)  # pyright: ignore
    stopped = start.optimal | ((start.rounds > 0) & ~jnp.isfinite(start.loss))
    first = _Descent(*start[:3], origin, -slope, move, memory, jnp.int32(0), stopped)
    return jax.lax.while_loop(unfinished, step, first)


def _leap(gradient: Array, sizes: Array, magnitudes: Array) -> Array:
    """The move that takes each dummy without events towards minus infinity.

    Just for these dummies the gradient equals the observed information.
    """
    empty = jnp.abs(sizes - jnp.abs(gradient) * magnitudes) < 1e-11 * sizes
    return jnp.where(empty, -_LEAP * jnp.sign(gradient) / jnp.where(empty, magnitudes, 1), 0)


def _first_trust(likelihood: Likelihood) -> Float[Array, ""]:
    """Events foresee the information only if many cells for each coefficient hold some."""
    cells = jnp.count_nonzero((likelihood.events > 0) & (likelihood.weights > 0)[None])
    return jnp.clip(10 * likelihood.cells.design.size / cells.astype(float), 0.01, 1)


def _factorise(
    likelihood: Likelihood, state: Solution, expected: Array, magnitudes: Array, tolerance: float
) -> Solution:
    """Whiten the information where the descent stopped, and test Newton's step from there."""
    matrix = likelihood.information(state.parameters, expected, state.trust)
    first = state.rounds == 1
    whitening = whiten(matrix, state.floors, likelihood.cells.design.grid.size)
    floors = jnp.where(whitening.kept, _VANISHED * whitening.pivots, jnp.inf)
    floors = jnp.where(first, jnp.maximum(floors, state.floors), state.floors)
    sizes = jnp.where(first, jnp.diagonal(matrix), state.sizes)
    leap = _leap(state.trust * state.gradient, sizes, magnitudes)
    leap = jnp.where(first & (state.floors < jnp.inf), leap, 0)
    newton = whitening.factor @ (state.gradient @ whitening.factor)
    optimal = _negligible(newton, state.gradient, magnitudes, 10 * tolerance) & ~leap.any()
    return state._replace(
        whitening=whitening, floors=floors, sizes=sizes, leap=leap, optimal=optimal
    )


def maximise(
    likelihood: Likelihood,
    start: Float[Array, " coefficient"],
    *,
    tolerance: float,
    expected: Bool[Array, ""] | None,
    floors: Float[Array, " coefficient"] | None = None,
) -> Solution:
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
    magnitudes = likelihood.cells.magnitudes()
    first_trust = _first_trust(likelihood) if floors is None else 1.0

    def one_round(old: Solution) -> Solution:
        new = _descend(likelihood, old, magnitudes, tolerance)
        trust = jnp.where((old.rounds == 0) | old.leap.any(), first_trust, 1.0)
        counted = (old.rounds + 1, old.steps + new.steps)
        state = Solution(*new[:3], *old[3:7], trust, *counted, old.optimal, old.converged)

        def factorised() -> Solution:
            kind = new.settled & (False if expected is None else expected)
            end = _factorise(likelihood, state, kind, magnitudes, tolerance)
            return end._replace(converged=end.optimal & new.settled)

        if expected is not None:
            return factorised()
        nearby = _change(new.parameters - old.parameters, magnitudes) < _NEARBY
        done = new.settled & nearby
        return jax.lax.cond(done, lambda: state._replace(converged=done), factorised)

    def unfinished(state: Solution) -> Array:
        sound = (state.rounds == 0) | jnp.isfinite(state.loss)
        return ~state.converged & (state.rounds < _ROUNDS) & sound

    zeros, no, none = jnp.zeros_like(start), jnp.array(False), jnp.int32(0)
    blank = Whitening(jnp.zeros((len(start),) * 2), zeros, zeros > 0)
    floors = zeros if floors is None else floors
    unknown, one = jnp.array(jnp.inf, dtype=start.dtype), jnp.ones((), start.dtype)
    begin = Solution(start, unknown, zeros, blank, floors, zeros, zeros, one, none, none, no, no)
    end = jax.lax.while_loop(unfinished, one_round, begin)
    # A column may be held only where the likelihood is flat along it.
    flat = end.whitening.kept | (jnp.abs(end.gradient) <= 1e-5 * jnp.sqrt(end.sizes) + 1e-14)
    return end._replace(converged=end.converged & flat.all() & jnp.isfinite(end.loss))
