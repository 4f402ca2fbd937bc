"""Among donor weights that fit equally well, those of least norm; and their derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxwage.synth._bisection import bisect

_RANK = 1e-10
_FEASIBLE = 1e-13
_NEWTON_STEPS = 200


class _GramSchmidt(NamedTuple):
    rank: Array
    remainder: Float[Array, "row column"]  # the rows less their projections on the basis
    basis: Float[Array, "rank column"]


class _DualIterate(NamedTuple):
    steps: Array
    score: Float[Array, " donor"]  # A'y
    gradient: Float[Array, " rank"]  # b - A max(A'y, 0)


class _Conjugate(NamedTuple):
    steps: Array
    solution: Float[Array, " rank"]
    residual: Float[Array, " rank"]
    direction: Float[Array, " rank"]
    square: Array  # of the residual


def row_basis(matrix: Float[Array, "row column"]) -> Float[Array, "rank column"]:
    """Orthonormal rows with the same span, then zero rows, by Gram-Schmidt with pivoting."""
    least = _RANK**2 * (matrix**2).sum(1).max()

    def extend(now: _GramSchmidt) -> _GramSchmidt:
        rank, rest, basis = now
        row = rest[jnp.argmax((rest**2).sum(1))]
        row -= (basis @ row) @ basis
        row /= jnp.linalg.norm(row)
        return _GramSchmidt(rank + 1, rest - jnp.outer(rest @ row, row), basis.at[rank].set(row))

    most = min(matrix.shape)
    return jax.lax.while_loop(
        lambda now: (now.rank < most) & ((now.remainder**2).sum(1).max() > least),
        extend,
        _GramSchmidt(jnp.array(0), matrix, jnp.zeros((most, matrix.shape[1]))),
    ).basis


def least_norm(
    gaps: Float[Array, "donor row"], tied: Bool[Array, " donor"], weights: Float[Array, " donor"]
) -> Float[Array, " donor"]:
    """Minimise |w| over w >= 0 on the `tied` donors, with sum(w) = 1 and Dw = D `weights`.

    D is `gaps` transposed. With the equalities written Aw = b, for A with orthonormal rows, the
    answer is max(A'y, 0) for the y that maximises the concave dual b'y - |max(A'y, 0)|^2 / 2. A
    damped Newton method finds y, which has one entry for each equality, so thousands of donors
    cost little. If it fails, the result is NaN.
    """
    size = jnp.abs(gaps * tied[:, None]).max()
    centred = (gaps - (weights @ gaps)[None]) / jnp.where(size > 0, size, 1)
    basis = row_basis(jnp.concatenate([centred.T, jnp.ones((1, len(tied)))]) * tied[None])
    target = basis @ weights

    def dual_gradient(score: Array) -> Array:
        return target - basis @ jnp.maximum(score, 0)

    def newton(now: _DualIterate) -> _DualIterate:
        steps, score, gradient = now
        active = basis * (score > 0)[None]
        damping = jnp.clip(1e-2 * jnp.linalg.norm(gradient), 1e-11, 1e-4)
        curvature = active @ active.T + damping * jnp.eye(len(target))
        move = _conjugate_gradients(curvature, gradient)
        change = move @ basis
        score += change * _line_search(move @ gradient, score, change)
        return _DualIterate(steps + 1, score, dual_gradient(score))

    _, score, gradient = jax.lax.while_loop(
        lambda now: (now.steps < _NEWTON_STEPS) & (jnp.abs(now.gradient).max() > _FEASIBLE),
        newton,
        _DualIterate(jnp.array(0), target @ basis, dual_gradient(target @ basis)),
    )
    shares = jnp.where(score > 10 * _FEASIBLE, score, 0)
    return jnp.where(jnp.abs(gradient).max() < 1e3 * _FEASIBLE, shares / shares.sum(), jnp.nan)


def _conjugate_gradients(matrix: Array, target: Array) -> Array:
    """Solve a positive definite system to 8 digits. JAX's `cg` also traces its own derivative."""

    def advance(now: _Conjugate) -> _Conjugate:
        image = matrix @ now.direction
        length = now.square / (now.direction @ image)
        residual = now.residual - length * image
        square = residual @ residual
        solution = now.solution + length * now.direction
        direction = residual + square / now.square * now.direction
        return _Conjugate(now.steps + 1, solution, residual, direction, square)

    start = _Conjugate(jnp.array(0), jnp.zeros_like(target), target, target, target @ target)
    return jax.lax.while_loop(
        lambda now: (now.square > 1e-16 * start.square) & (now.steps < 3 * len(target)),
        advance,
        start,
    ).solution


def _line_search(rate: Array, score: Array, change: Array) -> Array:
    """The step t in (0, 1] at which the dual stops rising, by bisection; 1 if it never does.

    Its slope at t is rate - change'(max(score + t change, 0) - max(score, 0)).
    """

    def falls(shortfall: Array) -> Array:
        moved = jnp.maximum(score + (1 - shortfall) * change, 0) - jnp.maximum(score, 0)
        return change @ moved > rate

    return 1 - bisect(falls, 44, score.dtype, 2 * len(score))


@jax.custom_jvp
def differentiable_weights(
    gaps: Float[Array, "donor row"], weights: Float[Array, " donor"]
) -> Array:
    """The optimal `weights`, with the derivative that the optimality conditions give them.

    Let D hold the gaps of the n donors in use, m their mean, and C = D - m1'. The weights of least
    norm are w = 1/n - C^+ m. The derivative of the pseudo-inverse at constant rank gives

        dw = -C^+ (dD w + C^+' dC' Dw) + (I - C^+ C) dC' C^+' (w - 1/n),

    which holds with duplicate donors and inside the hull too.
    """
    return weights


@differentiable_weights.defjvp
def _weights_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (gaps, weights), (tangent, _) = primals, tangents
    weights = differentiable_weights(gaps, weights)
    used = weights > 0
    uniform = used / used.sum()
    centred, centred_tangent = (
        (each - (uniform @ each)[None]).T * used[None] for each in (gaps, tangent)
    )
    inverse = _pseudo_inverse(centred)
    free_part = ((weights - uniform) @ inverse) @ centred_tangent
    change = -inverse @ (weights @ tangent + ((weights @ gaps) @ centred_tangent) @ inverse)
    return weights, change + free_part - inverse @ (centred @ free_part)


@jax.custom_jvp
def _pseudo_inverse(matrix: Float[Array, "row column"]) -> Float[Array, "column row"]:
    """M^+ = Q'(MQ')^+, where Q = row_basis(M) and (MQ')^+ grows a column at a time."""
    basis = row_basis(matrix)
    columns = basis @ matrix.T  # independent or zero, so Greville's update has only one case

    def extend(at: Array, inverse: Array) -> Array:
        loading = inverse @ columns[at]
        orthogonal = columns[at] - loading @ columns
        again = inverse @ orthogonal
        orthogonal -= again @ columns
        inverse_row = jnp.where(orthogonal.any(), orthogonal / (orthogonal @ orthogonal), 0)
        return (inverse - jnp.outer(loading + again, inverse_row)).at[at].set(inverse_row)

    return basis.T @ jax.lax.fori_loop(0, len(basis), extend, jnp.zeros_like(columns))


@_pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Golub and Pereyra's formula, which second derivatives of the weights need.

    With P = M^+: dP = -P dM P + P P' dM' (I - MP) + (I - PM) dM' P' P.
    """
    (matrix,), (tangent,) = primals, tangents
    inverse = _pseudo_inverse(matrix)
    left = (inverse.T @ tangent.T) - (inverse.T @ tangent.T @ matrix) @ inverse
    right = tangent.T @ (inverse.T @ inverse)
    return inverse, inverse @ (left - tangent @ inverse) + right - inverse @ (matrix @ right)
