"""Sums over the bins: one bin after another on a CPU, and all at once on a GPU."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxwage.numerics.iterate import scan_first
from jaxwage.numerics.profile import is_wide


class BySegment(NamedTuple):
    """Marks a term that has one sum for each segment, on a new first axis."""

    values: Array


def _is_marked(term: Any) -> bool:
    return isinstance(term, BySegment)


def sum_over_bins(
    function: Callable[[Any], tuple[Any, Any]],
    rows: Any,
    segment: Int[Array, " bin"],
    segments: int,
    used: Array | None,
) -> tuple[Any, Any]:
    """Add up the first result of `function` over the bins' `rows`, and stack the second.

    The bins after the first `used` are padding, in which both results must be zero.
    """
    if is_wide():
        terms, stacked = jax.vmap(function)(rows)
        member = jax.nn.one_hot(segment, segments, axis=0)

        def total(term: Any) -> Array:
            return jnp.tensordot(member, term.values, 1) if _is_marked(term) else term.sum(axis=0)

        return jax.tree.map(total, terms, is_leaf=_is_marked), stacked

    def zeros(term: Any) -> Array:
        return jnp.zeros((segments, *term.values.shape) if _is_marked(term) else term.shape)

    def step(sums: Any, inputs: Any) -> tuple[Any, Any]:
        own, row = inputs

        def add(term: Any, total: Array) -> Array:
            if not _is_marked(term):
                return total + term
            where: dict[str, Any] = {"index": own, "axis": 0, "allow_negative_indices": False}
            running = lax.dynamic_index_in_dim(total, **where) + term.values[None]
            return lax.dynamic_update_index_in_dim(total, running, **where)

        terms, stacked = traced_once(row)
        return jax.tree.map(add, terms, sums, is_leaf=_is_marked), stacked

    traced_once = jax.jit(function)
    one_row = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape[1:], each.dtype), rows)
    start = jax.tree.map(zeros, traced_once.eval_shape(one_row)[0], is_leaf=_is_marked)
    if used is None:
        return lax.scan(step, start, (segment, rows))
    return scan_first(used, step, start, (segment, rows))


def sums_from_above(values: Float[Array, "bin group"]) -> Float[Array, "bin group"]:
    """The sum of each bin and all above it."""
    if is_wide():
        return lax.cumsum(values, reverse=True)

    # On a CPU this scan is several times as fast as `cumsum`.
    def add(above: Array, row: Array) -> tuple[Array, Array]:
        return above + row, above + row

    return lax.scan(add, jnp.zeros_like(values[0]), values, reverse=True)[1]


def sums_from_below(values: Float[Array, "bin group"]) -> Float[Array, "1+bin group"]:
    """The sums of the first 0, 1, 2, ... bins."""
    if is_wide():
        return jnp.pad(lax.cumsum(values), ((1, 0), (0, 0)))
    total, before = lax.scan(lambda s, row: (s + row, s), jnp.zeros_like(values[0]), values)
    return jnp.vstack([before, total])
