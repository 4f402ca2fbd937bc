"""The outer problem of a nested fit: the lower bound, the hull, then the search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxwage.synth._batch import spread_over_ties
from jaxwage.synth._cell import Gaps
from jaxwage.synth._search import search
from jaxwage.synth._settle import BALANCED, Settled, settle

_FINALISTS = 2
_AT_BOUND = 1 + 1e-6
_GRID = 2.0**32


class Outer(NamedTuple):
    """The best fit found, and the weights that fit the outcome directly."""

    weights: Float[Array, " donor"]
    importance: Float[Array, " predictor"]
    bound_weights: Float[Array, " donor"]
    inside_hull: Array
    solved: Array


def solve_outer(key: PRNGKeyArray, gaps: Gaps, given: Array | None, effort: Array) -> Outer:
    """Settle a short list of predictor weights, and keep the best.

    The list opens with zeros, which give the lower bound, and with equal (or the given) weights,
    which reveal the hull. The search's best lanes follow. A loop walks the list so that the
    solver is compiled once.
    """
    first = 1.0 * gaps.predictor_mask if given is None else given
    count = 2 if given is not None else 2 + _FINALISTS
    listed = jnp.zeros((count, len(first))).at[1:].set(first[None])
    shape = (count, len(gaps.donor_mask))
    unsettled = Settled(jnp.zeros(shape), jnp.full(count, jnp.inf), jnp.zeros(shape, bool))

    def inside(settled: Settled) -> Array:
        return jnp.abs(first * (settled.weights[1] @ gaps.predictors)).max() <= 2 * BALANCED

    def unfinished(state: tuple[Array, Array, Settled]) -> Array:
        at, _, settled = state
        known = inside(settled) | (settled.loss[1] <= _AT_BOUND * settled.loss[0])
        return (at < 2) | ((at < count) & ~known & (gaps.predictor_mask.sum() > 1))

    def explore(listed: Array, bound: Array) -> Array:
        # On a grid, the search takes the same path whatever the units of the data.
        rounded = gaps._replace(predictors=_snap(gaps.predictors), outcomes=_snap(gaps.outcomes))
        found, loss = search(key, rounded, _AT_BOUND * bound, effort)
        return listed.at[2:].set(found.T[jnp.argsort(loss)[:_FINALISTS]] * first[None])

    def advance(state: tuple[Array, Array, Settled]) -> tuple[Array, Array, Settled]:
        at, listed, settled = state
        if given is None:
            listed = jax.lax.cond(at == 2, explore, lambda same, _: same, listed, settled.loss[0])
        latest = settle(gaps, listed[at])
        return at + 1, listed, jax.tree.map(lambda old, new: old.at[at].set(new), settled, latest)

    _, listed, settled = jax.lax.while_loop(unfinished, advance, (jnp.array(0), listed, unsettled))
    best = 1 + jnp.argmin(settled.loss[1:])
    weights = _even_out(gaps, listed[best], settled.weights[best], settled.tied[best])
    solved = jnp.isfinite(settled.loss[0] + settled.loss[best] + weights.sum())
    return Outer(weights, listed[best], settled.weights[0], inside(settled), solved)


def _snap(values: Array) -> Array:
    return jnp.round(values * _GRID) / _GRID


def _even_out(gaps: Gaps, importance: Array, weights: Array, tied: Array) -> Array:
    """Share the weight among donors that neither the predictors nor the outcome tell apart."""
    rows = jnp.concatenate([gaps.predictors * (importance > 0)[None], gaps.outcomes], axis=1)
    rows = (rows - (weights @ rows)[None]) * tied[:, None]
    even = spread_over_ties(rows[None], tied[None], weights[None])[0]
    return jnp.where(jnp.isfinite(even).all(), even, weights)
