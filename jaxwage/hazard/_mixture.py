"""The fitted distribution function of a mix of groups, with its derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxwage.hazard._cells import Cells, linear_predictor
from jaxwage.hazard._fit import Optimum
from jaxwage.hazard._likelihood import integrated_hazard

# Beyond these log hazards a cell's hazard is 0 or 1, wherever its coefficients were held.
_NEVER, _CERTAIN = -15.0, 2.5
# A share of workers too small to matter, and a move along a flat direction that is rounding error.
_NO_SHARE, _NO_MOVE = 1e-6, 1e-3


class Mixture(NamedTuple):
    """The distribution function at some points, and where the fit determines it."""

    cdf: Float[Array, " point"]
    jacobian: Float[Array, "point coefficient"]
    determined: Bool[Array, " point"]


def _running(values: Float[Array, "bin group"]) -> Float[Array, "1+bin group"]:
    """The sums of the first 0, 1, 2, ... bins. On a CPU this scan is faster than `cumsum`."""
    total, before = jax.lax.scan(lambda s, row: (s + row, s), jnp.zeros_like(values[0]), values)
    return jnp.vstack([before, total])


def _jacobian(cells: Cells, mu: Array, below: Array, survivors: Array) -> Array:
    r"""The derivative, $\sum_g w_g S_g \sum_{b \le point} \mu_{bg} x_{bg}$, pattern by pattern."""
    segment, level, flags = cells.by_bin

    def times(pattern: Array, features: Array) -> Array:
        sums = jnp.take_along_axis(_running(mu * pattern), below, axis=0)
        return features @ (sums * survivors).T

    bins, segments = jnp.arange(len(mu))[:, None], jnp.arange(len(cells.design.grid._stops))
    parts = [
        jax.lax.map(lambda p: jnp.where(bins < p[0][None], mu, 0) @ p[1], (below, survivors)).T
    ]
    if len(cells.covariates):
        each = jax.lax.map(lambda s: times(segment[:, None] == s, cells.covariates), segments)
        parts.append(each[cells.covariate_index])
    if len(cells.slopes):
        parts.append(times(level[:, None], cells.slopes))
    bits = jnp.arange(cells.design._dummies, dtype=flags.dtype)
    each = jax.lax.map(lambda j: times((flags >> j) & 1 == 1, cells.modifiers), bits)
    return jnp.vstack([*parts, each[cells.effect_index]]).T


def _undetermined(cells: Cells, actual: Cells, optimum: Optimum, eta: Array) -> Array:
    """The cells whose hazard depends on where a coefficient without an estimate was held.

    A hazard of 0 or 1 stands unless the change of minimum moved it along a flat direction, and one
    of 0 also where the cell now lies in a band without events.
    """
    loose = linear_predictor(cells, optimum.flat)
    unmoved = jnp.abs(loose - linear_predictor(actual, optimum.flat)) < _NO_MOVE
    effects = linear_predictor(cells, optimum.parameters.at[: cells.design.effects.start].set(0))
    never = (eta < _NEVER) & (unmoved | (effects < _NEVER))
    return (jnp.abs(loose) > _NO_MOVE) & ~never & ~((eta > _CERTAIN) & unmoved)


def mixture(
    cells: Cells,
    actual: Cells,
    optimum: Optimum,
    shares: Float[Array, " group"],
    below: Int[Array, "point group"],
) -> Mixture:
    r"""$F = 1 - \sum_g w_g \exp(-\sum_b \mu_{bg})$, over each group's first `below` bins."""
    eta = linear_predictor(cells, optimum.parameters)
    mu = jnp.where(shares[None] > 0, integrated_hazard(eta), 0)
    surviving = shares[None] * jnp.exp(-_running(mu))
    survivors = jnp.take_along_axis(surviving, below, axis=0)
    exposed = jnp.where(_undetermined(cells, actual, optimum, eta), surviving[:-1], 0)
    doubt = jnp.take_along_axis(_running(exposed), below, axis=0).sum(axis=1)
    cdf = (shares[None] - survivors).sum(axis=1)
    return Mixture(cdf, _jacobian(cells, mu, below, survivors), doubt < _NO_SHARE)
