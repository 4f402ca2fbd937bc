"""Uniform permutations, by the inside-out form of Fisher and Yates.

For u = 0, 1, ... and a target t_u uniform on 0, ..., u:

    labels[u] = labels[t_u];  labels[t_u] = u.

A GPU reads the same result from the targets, with no step for each unit. Place p ends with the last
u that has t_u = p. If there is none, it keeps what step p moved there: the last earlier u with the
same target, or failing that, what step t_p had moved to t_p.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxwage.numerics.profile import is_wide


def shuffle(targets: Int[Array, "unit draw"]) -> Int[Array, "unit draw"]:
    """The permutation of each draw."""
    return _at_once(targets) if is_wide() else _in_turn(targets)


def _in_turn(targets: Array) -> Array:
    draw = jnp.arange(targets.shape[1])

    def place(unit: Array, labels: Array) -> Array:
        labels = labels.at[unit].set(labels[targets[unit], draw])
        return labels.at[targets[unit], draw].set(unit.astype(labels.dtype))

    return jax.lax.fori_loop(0, len(targets), place, jnp.zeros_like(targets))


def _at_once(targets: Array) -> Array:
    units, draw = len(targets), jnp.arange(targets.shape[1])[None]
    unit, none = (
        jax.lax.broadcasted_iota(targets.dtype, targets.shape, 0),
        jnp.full_like(targets, -1),
    )
    last = none.at[targets, draw].max(unit)
    ordered, by_target = jax.lax.sort((targets, unit), dimension=0, is_stable=True)
    earlier = none.at[by_target[1:], draw].max(
        jnp.where(ordered[1:] == ordered[:-1], by_target[:-1], -1)
    )
    # Each pass doubles the distance that a place has followed its chain of targets.
    source = jax.lax.fori_loop(
        0,
        (units - 1).bit_length(),
        lambda _, source: source[source, draw],
        jnp.where(earlier >= 0, unit, targets),
    )
    return jnp.where(last >= 0, last, earlier[source, draw])
