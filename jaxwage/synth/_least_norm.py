"""Among donor weights that fit equally well, those of least norm; and their derivative."""

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

_RANK = 1e-10
_FEASIBLE = 1e-13
_NEWTON_STEPS = 200


def row_basis(matrix: Float[Array, "row column"]) -> Float[Array, "rank column"]:
    """Orthonormal rows with the same span, then zero rows, by Gram-Schmidt with pivoting."""
    least = _RANK**2 * (matrix**2).sum(1).max()

    def extend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        at, rest, basis = state
        row = rest[jnp.argmax((rest**2).sum(1))]
        row -= (basis @ row) @ basis
        row /= jnp.linalg.norm(row)
        return at + 1, rest - jnp.outer(rest @ row, row), basis.at[at].set(row)

    rank = min(matrix.shape)
    return jax.lax.while_loop(
        lambda state: (state[0] < rank) & ((state[1] ** 2).sum(1).max() > least),
        extend,
        (jnp.array(0), matrix, jnp.zeros((rank, matrix.shape[1]))),
    )[2]


def least_norm(
    gaps: Float[Array, "donor row"], tied: Bool[Array, " donor"], weights: Float[Array, " donor"]
) -> Float[Array, " donor"]:
    """Minimise |w| over weights on the `tied` donors that leave the same gaps as `weights`.

    With the constraints written Aw = b, the answer is max(A'y, 0) for the y that maximises the
    concave dual b'y - |max(A'y, 0)|^2 / 2. Newton's method finds y, which is as long as the rows
    are many, so thousands of donors cost little. If it fails, the result is NaN.
    """
    size = jnp.abs(gaps * tied[:, None]).max()
    centred = (gaps - (weights @ gaps)[None]) / jnp.where(size > 0, size, 1)
    basis = row_basis(jnp.concatenate([centred.T, jnp.ones((1, len(tied)))]) * tied[None])
    target = basis @ weights

    def shortfall(score: Array) -> Array:
        return target - basis @ jnp.maximum(score, 0)

    def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, score, slope = state
        active = basis * (score > 0)[None]
        damping = jnp.clip(1e-2 * jnp.linalg.norm(slope), 1e-11, 1e-4)
        curvature = active @ active.T + damping * jnp.eye(len(target))
        move = cg(curvature, slope, tol=1e-8, maxiter=3 * len(target))[0]
        change = move @ basis
        score += change * _last_ascent(move @ slope, score, change)
        return steps + 1, score, shortfall(score)

    _, score, slope = jax.lax.while_loop(
        lambda state: (state[0] < _NEWTON_STEPS) & (jnp.abs(state[2]).max() > _FEASIBLE),
        newton,
        (jnp.array(0), target @ basis, shortfall(target @ basis)),
    )
    shares = jnp.where(score > 10 * _FEASIBLE, score, 0)
    return jnp.where(jnp.abs(slope).max() < 1e3 * _FEASIBLE, shares / shares.sum(), jnp.nan)


def _last_ascent(rate: Array, score: Array, change: Array) -> Array:
    """The step in (0, 1] at which the dual, rising at `rate` to begin with, stops rising."""

    def halve(at: Array, high: Array) -> Array:
        middle = high - 0.5 ** (at + 1)
        moved = jnp.maximum(score + middle * change, 0) - jnp.maximum(score, 0)
        return jnp.where(change @ moved > rate, middle, high)

    return jax.lax.fori_loop(0, 44, halve, jnp.array(1.0))


@jax.custom_jvp
def follow_gaps(gaps: Float[Array, "donor row"], weights: Float[Array, " donor"]) -> Array:
    """The optimal `weights`, with the derivative that the optimality conditions give them.

    On the donors in use, with mean gaps m and centred gaps C, the weights of least norm are
    1/n - C^+ m. The derivative is that of the pseudo-inverse at constant rank, so it holds with
    duplicate donors and inside the hull too.
    """
    return weights


@follow_gaps.defjvp
def _follow_gaps_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (gaps, weights), (nudge, _) = primals, tangents
    weights = follow_gaps(gaps, weights)
    used = weights > 0
    even = used / used.sum()
    centred, turned = ((each - (even @ each)[None]).T * used[None] for each in (gaps, nudge))
    inverse = _pseudo_inverse(centred)
    spill = ((weights - even) @ inverse) @ turned
    change = -inverse @ (weights @ nudge + ((weights @ gaps) @ turned) @ inverse)
    return weights, change + spill - inverse @ (centred @ spill)


@jax.custom_jvp
def _pseudo_inverse(matrix: Float[Array, "row column"]) -> Float[Array, "column row"]:
    basis = row_basis(matrix)
    columns = basis @ matrix.T  # independent or zero, so Greville's update has only one case

    def extend(at: Array, inverse: Array) -> Array:
        loading = inverse @ columns[at]
        normal = columns[at] - loading @ columns
        again = inverse @ normal
        normal -= again @ columns
        dual = jnp.where(normal.any(), normal / (normal @ normal), 0)
        return (inverse - jnp.outer(loading + again, dual)).at[at].set(dual)

    return basis.T @ jax.lax.fori_loop(0, len(basis), extend, jnp.zeros_like(columns))


@_pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Golub and Pereyra's formula, which second derivatives of the weights need."""
    (matrix,), (nudge,) = primals, tangents
    inverse = _pseudo_inverse(matrix)
    left = (inverse.T @ nudge.T) - (inverse.T @ nudge.T @ matrix) @ inverse
    right = nudge.T @ (inverse.T @ inverse)
    return inverse, inverse @ (left - nudge @ inverse) + right - inverse @ (matrix @ right)
