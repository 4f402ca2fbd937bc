"""The Frisch-Newton interior-point method for the linear program of quantile regression.

It is written out because no JAX library solves this program exactly, and a general one would not
use that its normal equations have only one row a regressor.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxwage.numerics.iterate import iterate
from jaxwage.numerics.linalg import cholesky, cholesky_solve
from jaxwage.numerics.profile import is_wide

_MOST_STEPS = 200
_RELATIVE_GAP = 1e-13
# A step stops at this share of the way to the boundary.
_STEP_SHARE = 0.9995
_RIDGE = 4e-15
_MANY_REGRESSORS, _BLOCK_ROWS = 16, 1024


class InteriorIterate(NamedTuple):
    """Coefficients, with the dual variables and the two parts of each residual.

    `dual` tends to 1 above the fit and to 0 below it. `slack` is one less `dual`, kept apart so
    that it can get closer to 0 than `dual` can get to 1.
    """

    coefficients: Float[Array, " regressor"]
    dual: Float[Array, " row"]
    slack: Float[Array, " row"]
    above: Float[Array, " row"]
    below: Float[Array, " row"]

    @property
    def scaling(self) -> Float[Array, " row"]:
        """Grows without bound on the rows that the optimal fit passes through."""
        return 1 / (self.above / self.slack + self.below / self.dual)

    @property
    def gap(self) -> Float[Array, ""]:
        return jnp.sum(self.dual * self.below + self.slack * self.above)


def interior_point(
    design: Float[Array, "regressor row"],
    outcome: Float[Array, " row"],
    quantile: Float[Array, ""],
    run: Bool[Array, ""],
    length: Int[Array, ""] | None = None,
) -> InteriorIterate:
    r"""Solve $\max y'a$ with $X'a = (1 - \theta) X'1$ and $0 \le a \le 1$, by Mehrotra's steps.

    The multipliers of the equalities are the regression's coefficients. With `run` false, the
    starting point comes back at no cost.

    Where the optimum is not unique, even rows of zeros sway which one is reached. Those beyond
    `length` do not: they start with no gap, and never move.
    """
    rows = outcome.size if length is None else length
    live = 1 if length is None else jnp.arange(outcome.size) < length
    margin = 0.1 * jnp.sum(jnp.abs(outcome)) / rows * live + jnp.finfo(outcome.dtype).tiny ** 0.25
    first = InteriorIterate(
        jnp.zeros(len(design), design.dtype),
        jnp.full_like(outcome, 1 - quantile),
        jnp.full_like(outcome, quantile),
        jnp.maximum(outcome, 0) + margin,
        jnp.maximum(-outcome, 0) + margin,
    )
    enough = _RELATIVE_GAP * first.gap

    def done(now: InteriorIterate) -> Array:
        return ~(run & (now.gap > enough))

    step = partial(_step, design, quantile, live, rows)
    return iterate(step, first, done, max_steps=_MOST_STEPS)[0]


def normal_factor(design: Array, scaling: Array) -> Float[Array, "regressor regressor"]:
    """The Cholesky factor of $X'SX$, plus a ridge the size of its rounding error.

    Where the optimum is not unique the matrix tends to a singular one, along the optimal face.
    """
    matrix = _cross_products(design, scaling)
    return cholesky(matrix + _RIDGE * jnp.max(jnp.diagonal(matrix)) * jnp.eye(len(matrix)))


def _cross_products(design: Array, scaling: Array) -> Float[Array, "regressor regressor"]:
    """$X'SX$. A wide design goes through a CPU's cache in blocks of rows, twice as fast."""

    def product(rows: Array, scales: Array) -> Array:
        return (rows * scales[None, :]) @ rows.T

    def add_block(block: Array, total: Array) -> Array:
        start = block * _BLOCK_ROWS
        return total + product(
            *(
                lax.dynamic_slice_in_dim(x, start, _BLOCK_ROWS, x.ndim - 1)
                for x in (design, scaling)
            )
        )

    blocks = scaling.size // _BLOCK_ROWS
    if len(design) < _MANY_REGRESSORS or blocks < 2 or is_wide():
        return product(design, scaling)
    rest = product(design[:, blocks * _BLOCK_ROWS :], scaling[blocks * _BLOCK_ROWS :])
    return lax.fori_loop(0, blocks, add_block, rest)


def _step(
    design: Array, quantile: Array, live: Array | int, rows: Array | int, now: InteriorIterate
) -> InteriorIterate:
    r"""One predictor and corrector step of Newton's method on the conditions of optimality.

    With $a$ = `dual`, $s$ = `slack`, $u$ = `above` and $v$ = `below`, these are
    $X'a = (1 - \theta) X'1$, $y - X\beta = u - v$ and $a_i v_i = s_i u_i = \mu$. Eliminating all
    but $\beta$ leaves equations in $X'SX$, with $S$ = `scaling`, so one factor serves both steps.
    The predictor has $\mu = 0$. If it would shrink the gap from $g$ to $g'$, the corrector has
    $\mu = (g' / g)^3 g / 2n$ and the predictor's second-order terms.
    """
    dual, slack, above, below = now.dual, now.slack, now.above, now.below
    scaling = now.scaling
    factor = normal_factor(design, scaling)
    drift = dual - (1 - quantile)

    def direction(pull_below: Array, pull_above: Array) -> InteriorIterate:
        pull_below, pull_above = live * pull_below, live * pull_above
        target = pull_below - pull_above
        change = cholesky_solve(factor, design @ (scaling * target + drift))
        move = scaling * (target - change @ design)
        return InteriorIterate(
            change, move, -move, pull_above + above * move / slack, pull_below - below * move / dual
        )

    affine = direction(-below, -above)
    centre = now.gap * (_move(now, affine).gap / now.gap) ** 3 / (2 * rows)
    corrected = direction(
        (centre - affine.dual * affine.below) / dual - below,
        (centre - affine.slack * affine.above) / slack - above,
    )
    return _move(now, corrected)


def _move(now: InteriorIterate, step: InteriorIterate) -> InteriorIterate:
    """Go along `step` as far as keeps every variable positive, but no more than the full step."""

    def length(first: Array, second: Array) -> Array:
        return _STEP_SHARE / jnp.maximum(jnp.max(-jnp.minimum(first, second)), _STEP_SHARE)

    dual = length(step.dual / now.dual, step.slack / now.slack)
    primal = length(step.above / now.above, step.below / now.below)
    lengths = InteriorIterate(
        coefficients=primal, dual=dual, slack=dual, above=primal, below=primal
    )
    return InteriorIterate(*(x + t * dx for x, t, dx in zip(now, lengths, step, strict=True)))
