"""Portnoy and Koenker's reduction of a long quantile regression to the rows near its fit.

Rows well above a trial fit are merged into one, and so are those well below. If none of them
changes sides, the optimum of the short problem is that of the long one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxwage.numerics.iterate import iterate
from jaxwage.numerics.sorting import sort
from jaxwage.quantiles._interior import interior_point

# Below this, a second solver takes longer to compile than it saves.
_LEAST_ROWS = 40_000
_MOST_ROUNDS = 5
_PROBES = 4096


class PrimalDual(NamedTuple):
    """The fields of the same names in the interior-point method's last iterate."""

    coefficients: Float[Array, " regressor"]
    dual: Float[Array, " row"]
    scaling: Float[Array, " row"]


class _ReductionRound(NamedTuple):
    """The fit so far, whether there is one, and whether every merged row `held` to its side."""

    found: PrimalDual
    started: Bool[Array, ""]
    held: Bool[Array, ""]


def find_optimum(
    design: Float[Array, "regressor row"],
    outcome: Float[Array, " row"],
    quantile: Float[Array, ""],
    run: Bool[Array, ""],
    length: Int[Array, ""] | None,
) -> PrimalDual:
    """Solve by reduction if the problem is long, and on all rows if it is short or that fails.

    In a short problem, the rows beyond `length` change nothing.
    """
    size = int(1.5 * design.size ** (2 / 3))
    if outcome.size < max(_LEAST_ROWS, 3 * size):
        return _on_all_rows(design, outcome, quantile, run, length)
    short, held = _reduce(design, outcome, quantile, run, size)
    whole = _on_all_rows(design, outcome, quantile, run & ~held)
    return PrimalDual(*(jnp.where(held, a, b) for a, b in zip(short, whole, strict=True)))


def _on_all_rows(
    design: Array, outcome: Array, quantile: Array, run: Array, length: Array | None = None
) -> PrimalDual:
    end = interior_point(design, outcome, quantile, run, length)
    return PrimalDual(end.coefficients, end.dual, end.scaling)


def _reduce(
    design: Array, outcome: Array, quantile: Array, run: Array, size: int
) -> tuple[PrimalDual, Bool[Array, ""]]:
    """Fit a subsample, then the `size` rows nearest the last fit, until the others stay put."""
    # The regressors are orthonormal, so a row's length scales the error of its fitted value.
    lengths = jnp.sqrt(jnp.sum(design**2, axis=0))

    def refit(state: _ReductionRound) -> _ReductionRound:
        last, started = state.found, state.started
        residual = outcome - last.coefficients @ design
        distance = jnp.where(lengths > 0, jnp.abs(residual) / lengths, jnp.inf)
        rows = jnp.where(started, _nearest(distance, size), _scattered(outcome.size, size))
        above = (residual > 0).astype(float)
        merged = _put(jnp.where(started, jnp.stack([above, 1 - above]), 0), rows, 0)
        # The short problem has the chosen rows, then the sums of the others above and below.
        short = _on_all_rows(
            jnp.hstack([_take(design, rows), design @ merged.T]),
            jnp.concatenate([_take(residual, rows), merged @ residual]),
            quantile,
            run,
        )
        sides = (merged[0] - merged[1]) * (residual - short.coefficients @ design)
        found = PrimalDual(
            last.coefficients + short.coefficients,
            _put(short.dual[size:] @ merged, rows, short.dual[:size]),
            _put(jnp.zeros_like(outcome), rows, short.scaling[:size]),
        )
        return _ReductionRound(found, jnp.array(True), started & jnp.all(sides >= 0))

    zeros = PrimalDual(jnp.zeros(len(design)), jnp.zeros_like(outcome), jnp.zeros_like(outcome))
    start = _ReductionRound(zeros, jnp.array(False), jnp.array(False))
    end = iterate(refit, start, lambda state: state.held | ~run, max_steps=_MOST_ROUNDS)[0]
    return end.found, end.held


def _scattered(rows: int, size: int) -> Int[Array, " size"]:
    """One row from each of `size` equal stretches, at offsets that follow no cycle in the data."""
    edges = np.arange(size + 1) * rows // size
    offsets = np.arange(size) * (5**0.5 - 1) / 2 % 1 * np.diff(edges)
    return jnp.asarray(edges[:-1] + offsets.astype(int), jnp.int32)


def _nearest(distance: Float[Array, " row"], size: int) -> Int[Array, " size"]:
    """Nearly `size` rows of least distance, then positions past the end. No full sort is needed."""
    probes = sort(distance[_scattered(distance.size, _PROBES)])
    near = distance <= probes[int(0.9 * _PROBES * size / distance.size)]
    place = jnp.where(near, jnp.cumsum(near, dtype=jnp.int32) - 1, size)
    rows = lax.iota(jnp.int32, distance.size)
    return _put(jnp.full(size, distance.size, jnp.int32), place, rows)


def _put(values: Array, rows: Array, new: Array | int) -> Array:
    """Only positions past the end repeat. Unless told so, a GPU sorts them to be repeatable."""
    return values.at[..., rows].set(new, mode="drop", unique_indices=True)


def _take(values: Array, rows: Array) -> Array:
    return jnp.take(values, rows, axis=-1, mode="fill", fill_value=0)
