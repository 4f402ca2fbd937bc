r"""The fitted distribution function of a mix of groups, with its derivative.

Group $g$ has the share $w_g$ of the workers, and $B_g$ of its bins lie at or below a given point.
With each cell's integrated hazard $\mu_{bg} = \exp(x_{bg}'\theta)$, the survivor function of
equations (8) and (10) of Brochu et al. gives

$$S_g = \exp\Big(-\sum_{b \le B_g} \mu_{bg}\Big), \qquad F = 1 - \sum_g w_g S_g, \qquad
  \frac{\partial F}{\partial \theta} = \sum_g w_g S_g \sum_{b \le B_g} \mu_{bg} x_{bg}.$$

A column of the design is a feature of the group times a pattern (see `_cells`). So one cumulative
sum of $\mu$ times a pattern serves all points, and all columns with that pattern.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxwage.hazard._bin_sums import sums_from_below
from jaxwage.hazard._cells import Cells, linear_predictor
from jaxwage.hazard._fit import Optimum
from jaxwage.hazard._indexing import entries
from jaxwage.hazard._likelihood import integrated_hazard
from jaxwage.numerics.batching import map_rows

# Beyond these log hazards a cell's hazard is 0 or 1, wherever its coefficients were held.
_HAZARD_ZERO, _HAZARD_ONE = -15.0, 2.5
# A share of workers too small to matter, and a move along a flat direction that is rounding error.
_NEGLIGIBLE_SHARE, _NEGLIGIBLE_MOVE = 1e-6, 1e-3


class Mixture(NamedTuple):
    """The distribution function at some points, and where the fit determines it."""

    cdf: Float[Array, " point"]
    jacobian: Float[Array, "point coefficient"]
    determined: Bool[Array, " point"]


def _jacobian(cells: Cells, mu: Array, below: Array, survivors: Array) -> Array:
    """The derivative of $F$. `below` is $B_g$ and `survivors` is $w_g S_g$, for each point."""
    segment, edge, flags, _ = cells.patterns

    def of_pattern(pattern: Array, features: Array) -> Array:
        sums = jnp.take_along_axis(sums_from_below(mu * pattern), below, axis=0)
        return features @ (sums * survivors).T

    def of_bins(point: tuple[Array, Array]) -> Array:
        own_below, own_survivors = point
        return jnp.where(bins < own_below[None], mu, 0) @ own_survivors

    def of_amount(amount: tuple[Array, Array]) -> Array:
        own_bins, own_mu = amount
        return jnp.where(own_bins[None] < below, survivors, 0) @ own_mu

    bins, segments = jnp.arange(len(mu))[:, None], jnp.arange(len(cells.design.grid._stops))
    over = partial(map_rows, elements=2 * (mu.size + below.size))
    parts = [over(of_bins, (below, survivors)).T]
    if len(cells.covariates):
        each = over(lambda s: of_pattern(segment[:, None] == s, cells.covariates), segments)
        parts.append(entries(each, cells.covariate_index))
    if cells.amount_bins is not None:
        parts.append(over(of_amount, (cells.amount_bins, cells.at_amounts(mu))))
    if len(cells.slopes):
        parts.append(of_pattern(edge[:, None], cells.slopes))
    bits = jnp.arange(cells.design._dummies, dtype=flags.dtype)
    each = over(lambda j: of_pattern((flags >> j) & 1 == 1, cells.modifiers), bits)
    return jnp.vstack([*parts, entries(each, cells.effect_index)]).T


def _undetermined(cells: Cells, actual: Cells, optimum: Optimum, eta: Array) -> Array:
    """The cells whose hazard depends on where a coefficient without an estimate was held.

    These are the cells whose log hazard moves along `optimum.flat`, a direction in which the
    likelihood is flat. But a fitted hazard of 0 or 1 is determined if the cell moves just as it
    does under the `actual` minimum. So is a hazard of 0 in a band without events.
    """
    flat_move = linear_predictor(cells, optimum.flat)
    unmoved = jnp.abs(flat_move - linear_predictor(actual, optimum.flat)) < _NEGLIGIBLE_MOVE
    effects = linear_predictor(cells, optimum.parameters.at[: cells.design.effects.start].set(0))
    zero = (eta < _HAZARD_ZERO) & (unmoved | (effects < _HAZARD_ZERO))
    return (jnp.abs(flat_move) > _NEGLIGIBLE_MOVE) & ~zero & ~((eta > _HAZARD_ONE) & unmoved)


def mixture(
    cells: Cells,
    actual: Cells,
    optimum: Optimum,
    shares: Float[Array, " group"],
    below: Int[Array, "point group"],
) -> Mixture:
    """$F$ at each point, from the `shares` $w_g$ and the numbers of bins `below` it, $B_g$.

    A point is determined if hardly any worker is at risk in an undetermined cell below it.
    """
    eta = linear_predictor(cells, optimum.parameters)
    mu = jnp.where(shares[None] > 0, integrated_hazard(eta), 0)
    surviving = shares[None] * jnp.exp(-sums_from_below(mu))
    survivors = jnp.take_along_axis(surviving, below, axis=0)
    exposed = jnp.where(_undetermined(cells, actual, optimum, eta), surviving[:-1], 0)
    undetermined_share = jnp.take_along_axis(sums_from_below(exposed), below, axis=0).sum(axis=1)
    cdf = (shares[None] - survivors).sum(axis=1)
    return Mixture(
        cdf, _jacobian(cells, mu, below, survivors), undetermined_share < _NEGLIGIBLE_SHARE
    )
