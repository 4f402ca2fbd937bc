"""The outer problem of a nested fit: the predictor weights whose donor weights fit best.

    minimise |Z w(v)|^2 over v with min(v) >= 1e-8 max(v),

where Z holds the outcome gaps and w(v) solves the inner problem (Dube and Zipperer, section 3.2).
No v does better than the minimum of |Zw|^2 on the simplex. The search is skipped if equal weights
reach that bound, if they balance every predictor, so that v does not matter, or if there is only
one predictor.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxwage.numerics.profile import is_wide
from jaxwage.synth._batch import least_norm_where_tied
from jaxwage.synth._cell import DonorGaps
from jaxwage.synth._inner import BALANCED, InnerFit, solve_inner
from jaxwage.synth._search import search

_FINALISTS = 2
_AT_BOUND = 1 + 1e-6
_GRID = 2.0**32
# Rows of the candidates: zeros, then equal or given weights, then the search's finalists.
_BOUND, _BASELINE, _SEARCHED = range(3)


class OuterFit(NamedTuple):
    """The best fit found, and the weights that fit the outcome directly."""

    weights: Float[Array, " donor"]
    importance: Float[Array, " predictor"]
    bound_weights: Float[Array, " donor"]
    inside_hull: Array
    solved: Array


class _Shortlist(NamedTuple):
    at: Array  # the next candidate to solve
    candidates: Float[Array, "candidate predictor"]
    fits: InnerFit  # with a leading axis of candidates


def solve_outer(key: PRNGKeyArray, gaps: DonorGaps, given: Array | None, effort: Array) -> OuterFit:
    """Solve the inner problem for a short list of predictor weights, and keep the best.

    The list opens with zeros, which give the lower bound, and with equal (or the given) weights,
    which reveal the hull. The search's best lanes follow. A loop walks the list so that the
    solver is compiled once; a GPU takes the list in pairs.
    """
    baseline = 1.0 * gaps.predictor_mask if given is None else given
    count = _SEARCHED if given is not None else _SEARCHED + _FINALISTS
    candidates = jnp.zeros((count, len(baseline))).at[_BASELINE:].set(baseline[None])
    shape = (count, len(gaps.donor_mask))
    unsolved = InnerFit(jnp.zeros(shape), jnp.full(count, jnp.inf), jnp.zeros(shape, bool))

    def inside(fits: InnerFit) -> Array:
        return jnp.abs(baseline * (fits.weights[_BASELINE] @ gaps.predictors)).max() <= 2 * BALANCED

    def unfinished(state: _Shortlist) -> Array:
        at, _, fits = state
        known = inside(fits) | (fits.loss[_BASELINE] <= _AT_BOUND * fits.loss[_BOUND])
        return (at < _SEARCHED) | ((at < count) & ~known & (gaps.predictor_mask.sum() > 1))

    def add_finalists(state: _Shortlist) -> Array:
        # A search that is not due has no generations. Under `vmap` a `cond` would run it anyway.
        due = (state.at == _SEARCHED) & unfinished(state)
        enough = jnp.where(due, _AT_BOUND * state.fits.loss[_BOUND], jnp.inf)
        # On a grid, the search takes the same path whatever the units of the data.
        rounded = gaps._replace(
            predictors=_round_to_grid(gaps.predictors), outcomes=_round_to_grid(gaps.outcomes)
        )
        found, loss = search(key, rounded, enough, effort)
        finalists = found.T[jnp.argsort(loss)[:_FINALISTS]] * baseline[None]
        return jnp.where(due, state.candidates.at[_SEARCHED:].set(finalists), state.candidates)

    def advance(state: _Shortlist) -> _Shortlist:
        at, candidates, fits = state
        if given is None:
            candidates = add_finalists(state)
        solve, rows = partial(solve_inner, gaps, needed=unfinished(state)), at
        if is_wide():
            solve, rows = jax.vmap(solve), at + jnp.arange(_FINALISTS)
        fits = jax.tree.map(lambda old, new: old.at[rows].set(new), fits, solve(candidates[rows]))
        return _Shortlist(at + rows.size, candidates, fits)

    start = _Shortlist(jnp.array(0), candidates, unsolved)
    _, candidates, fits = jax.lax.while_loop(unfinished, advance, start)
    best = _BASELINE + jnp.argmin(fits.loss[_BASELINE:])
    weights = _least_norm_among_ties(gaps, candidates[best], fits.weights[best], fits.tied[best])
    solved = jnp.isfinite(fits.loss[_BOUND] + fits.loss[best] + weights.sum())
    return OuterFit(weights, candidates[best], fits.weights[_BOUND], inside(fits), solved)


def _round_to_grid(values: Array) -> Array:
    return jnp.round(values * _GRID) / _GRID


def _least_norm_among_ties(
    gaps: DonorGaps, importance: Array, weights: Array, tied: Array
) -> Array:
    """Share the weight among donors that neither the predictors nor the outcome tell apart."""
    rows = jnp.concatenate([gaps.predictors * (importance > 0)[None], gaps.outcomes], axis=1)
    rows = (rows - (weights @ rows)[None]) * tied[:, None]
    shortest = least_norm_where_tied(rows[None], tied[None], weights[None])[0]
    return jnp.where(jnp.isfinite(shortest).all(), shortest, weights)
