"""Coordinates for covariance matrices of each form, centred on a guess.

Matrices are built from factors, so they are non-negative and a zero eigenvalue is an ordinary
minimum. Each factor is measured against the guess, so no coordinate has units.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxwage.numerics.linalg import cholesky, eigh, solve_lower
from jaxwage.statespace._model import Structural

# The guess in coordinates, and the map from coordinates back to matrices.
Chart = tuple[Any, Callable[[Any], Array]]


def chart(
    model: Structural,
    guess: Float[Array, "component series series"],
    least: np.ndarray,
    lift: Array,
) -> Chart:
    """`least` holds each component's resolution; `lift` times its square moves a guess off zero."""
    root = cholesky(jnp.sum(guess, axis=0))
    inverse = solve_lower(root, jnp.eye(len(root)))
    shares = inverse[None] @ guess @ inverse.T[None]
    floors = least[:, None] ** 2
    if model.forms[0] == "homogeneous":
        return _homogeneous(root, jnp.einsum("kii->k", shares) / len(root), floors[:, 0], lift)
    values, vectors = jax.vmap(eigh)(shares)
    values, axes = jnp.maximum(values[:, ::-1], 0), root[None] @ vectors[:, :, ::-1]
    frames = axes * jnp.sqrt(values + floors)[:, None]
    lengths = jnp.sqrt((values + lift * floors) / (values + floors))
    parts = [_part(model, *part) for part in zip(model.forms, frames, lengths, strict=True)]

    def build(points: list[Any]) -> Array:
        return jnp.stack([part[1](point) for part, point in zip(parts, points, strict=True)])

    return [part[0] for part in parts], build


def _gram(factor: Array) -> Array:
    return factor @ factor.T


def _homogeneous(root: Array, shares: Array, floors: np.ndarray, lift: Array) -> Chart:
    def build(point: Any) -> Array:
        return ((shares + floors) * point[0] ** 2)[:, None, None] * _gram(root @ point[1])[None]

    return (jnp.sqrt((shares + lift * floors) / (shares + floors)), jnp.eye(len(root))), build


def _part(model: Structural, form: str | int, frame: Array, lengths: Array) -> Chart:
    units = jnp.linalg.norm(frame, axis=1)
    guess = _gram(frame * lengths[None])
    deviations = jnp.sqrt(jnp.diagonal(guess))
    if form == "diagonal":
        return deviations / units, lambda point: jnp.diag((units * point) ** 2)
    if form == "distance":
        return _distance(model, units, deviations, guess / jnp.outer(deviations, deviations))
    if form == "equal_variance":
        unit = jnp.sqrt(jnp.mean(units**2))

        def build(point: Any) -> Array:
            rows = frame @ point[1]
            return _gram(unit * point[0] * rows / jnp.linalg.norm(rows, axis=1, keepdims=True))

        return (jnp.sqrt(jnp.mean(deviations**2)) / unit, jnp.diag(lengths)), build
    rank = form if isinstance(form, int) else len(frame)
    return jnp.diag(lengths)[:, :rank], lambda point: _gram(frame @ point)


def _distance(model: Structural, units: Array, deviations: Array, correlation: Array) -> Chart:
    positions = np.array(model.positions or range(len(units)), float)
    gaps, apart = np.abs(np.subtract.outer(positions, positions)), ~np.eye(len(units), dtype=bool)
    gaps = np.where(apart, gaps / gaps[apart].min(), 1)
    nearest = jnp.mean(correlation[np.nonzero(apart & (gaps < 1.001))])

    def build(point: Any) -> Array:
        scale = units * point[0] ** 2
        return jnp.outer(scale, scale) * jnp.where(apart, (jnp.sin(point[1]) ** 2) ** gaps, 1)

    angle = jnp.arcsin(jnp.sqrt(jnp.clip(nearest, 0.01, 0.9999)))
    return (jnp.sqrt(deviations / units), angle), build
