"""Coordinates for covariance matrices of each form, centred on a start.

Matrices are built from factors, so they are non-negative and a zero eigenvalue is an ordinary
minimum. Each factor is measured against the start, so no coordinate has units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxwage.numerics.linalg import cholesky, eigh, solve_lower
from jaxwage.statespace._model import Structural


class Parametrisation(NamedTuple):
    """The start in coordinates, and the map from coordinates back to matrices."""

    origin: Any
    build: Callable[[Any], Array]


def parametrise(
    model: Structural,
    start: Float[Array, "component series series"],
    least: np.ndarray,
    inflation: Array,
) -> Parametrisation:
    r"""Coordinates for all the components' matrices.

    Let $R R'$ be the sum of the matrices in `start`, and $U \Lambda U'$ one of them whitened
    by $R$. Its coordinates $X$ give $A X X' A'$, on the axes $A = R U (\Lambda + l^2)^{1/2}$. Here
    $l$ is the component's resolution, from `least`. The origin adds `inflation` times $l^2$ to
    $\Lambda$, since a search could not leave a zero. Restricted forms take their units from $A$.
    """
    root = cholesky(jnp.sum(start, axis=0))
    inverse = solve_lower(root, jnp.eye(len(root)))
    shares = inverse[None] @ start @ inverse.T[None]
    floors = least[:, None] ** 2
    if model.forms[0] == "homogeneous":
        return _homogeneous(root, jnp.einsum("kii->k", shares) / len(root), floors[:, 0], inflation)
    values, vectors = jax.vmap(eigh)(shares)
    values, axes = jnp.maximum(values[:, ::-1], 0), root[None] @ vectors[:, :, ::-1]
    scaled_axes = axes * jnp.sqrt(values + floors)[:, None]
    lengths = jnp.sqrt((values + inflation * floors) / (values + floors))
    parts = [
        _one_matrix(model, *part) for part in zip(model.forms, scaled_axes, lengths, strict=True)
    ]

    def build(points: list[Any]) -> Array:
        return jnp.stack([part.build(point) for part, point in zip(parts, points, strict=True)])

    return Parametrisation([part.origin for part in parts], build)


def _gram(factor: Array) -> Array:
    return factor @ factor.T


def _homogeneous(
    root: Array, shares: Array, floors: np.ndarray, inflation: Array
) -> Parametrisation:
    def build(point: Any) -> Array:
        scales, factor = point
        return ((shares + floors) * scales**2)[:, None, None] * _gram(root @ factor)[None]

    scales = jnp.sqrt((shares + inflation * floors) / (shares + floors))
    return Parametrisation((scales, jnp.eye(len(root))), build)


def _one_matrix(
    model: Structural, form: str | int, scaled_axes: Array, lengths: Array
) -> Parametrisation:
    units = jnp.linalg.norm(scaled_axes, axis=1)
    start = _gram(scaled_axes * lengths[None])
    deviations = jnp.sqrt(jnp.diagonal(start))
    if form == "diagonal":
        return Parametrisation(deviations / units, lambda point: jnp.diag((units * point) ** 2))
    if form == "distance":
        return _distance(model, units, deviations, start / jnp.outer(deviations, deviations))
    if form == "equal_variance":
        unit = jnp.sqrt(jnp.mean(units**2))

        def build(point: Any) -> Array:
            scale, factor = point
            rows = scaled_axes @ factor
            return _gram(unit * scale * rows / jnp.linalg.norm(rows, axis=1, keepdims=True))

        origin = jnp.sqrt(jnp.mean(deviations**2)) / unit, jnp.diag(lengths)
        return Parametrisation(origin, build)
    rank = form if isinstance(form, int) else len(scaled_axes)
    return Parametrisation(jnp.diag(lengths)[:, :rank], lambda point: _gram(scaled_axes @ point))


def _distance(
    model: Structural, units: Array, deviations: Array, correlation: Array
) -> Parametrisation:
    positions = np.array(model.positions or range(len(units)), float)
    gaps, apart = np.abs(np.subtract.outer(positions, positions)), ~np.eye(len(units), dtype=bool)
    gaps = np.where(apart, gaps / gaps[apart].min(), 1)
    nearest = jnp.mean(correlation[np.nonzero(apart & (gaps < 1.001))])

    def build(point: Any) -> Array:
        roots, angle = point
        scale = units * roots**2
        return jnp.outer(scale, scale) * jnp.where(apart, (jnp.sin(angle) ** 2) ** gaps, 1)

    angle = jnp.arcsin(jnp.sqrt(jnp.clip(nearest, 0.01, 0.9999)))
    return Parametrisation((jnp.sqrt(deviations / units), angle), build)
