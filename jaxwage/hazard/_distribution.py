"""Fitted and counterfactual wage distributions, with errors by the delta method."""

from collections.abc import Iterable, Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from jaxwage.errors import InputError
from jaxwage.hazard._cells import Cells, linear_predictor
from jaxwage.hazard._design import Design, by_group, usable_groups
from jaxwage.hazard._fit import Fit
from jaxwage.hazard._grid import find_bin, real_cents, rising_cents, upper_edge
from jaxwage.hazard._likelihood import integrated_hazard
from jaxwage.hazard._mixture import Mixture, mixture
from jaxwage.numerics.batching import map_rows
from jaxwage.numerics.checks import require_float64
from jaxwage.numerics.status import Result, Status, first_failure


class Curve(NamedTuple):
    """Estimates with their standard errors."""

    estimate: Float[Array, " point"]
    std_error: Float[Array, " point"]


class Distribution(Result):
    """The wage distribution of a mix of groups, or the difference between two.

    Values that the fit does not determine are NaN, and the status says so; the rest are valid.

    Attributes:
        points: The bins' upper edges, or the distances from the minimum that were asked for.
        cdf: The share of workers at or below each point.
        probability: The share between the point before and this one.
        density: That share for each unit of the real wage.
        hazard: That share among those above the point before.
        quantiles: The quantiles that were asked for, linear between points.
    """

    points: Float[Array, " point"]
    cdf: Curve
    probability: Curve
    density: Curve
    hazard: Curve
    quantiles: Curve

    remedies: ClassVar[Mapping[Status, str]] = {
        Status.INVALID_INPUT: "Check that weights are finite, not negative and not all zero, that "
        "covariates are finite, and that every minimum lies within the bins.",
        Status.DEGENERATE: "Some points lie outside the bins, or depend on coefficients without "
        "an estimate. Make the first bin wider, or choose other groups or points.",
        Status.INFEASIBLE: "A quantile lies in the open first bin or above the last edge.",
    }


class Counterfactual(Result):
    """The distribution as fitted and under another minimum, and the second less the first."""

    actual: Distribution
    counterfactual: Distribution
    change: Distribution

    remedies: ClassVar[Mapping[Status, str]] = Distribution.remedies


class _Statistics(NamedTuple):
    """One array for each curve of a `Distribution`: values, derivatives, or where it is known."""

    cdf: Array
    probability: Array
    density: Array
    hazard: Array
    quantiles: Array


class _WagePoints(NamedTuple):
    """Where a distribution is read, and for which mix of groups.

    Attributes:
        shares: The groups' shares of the workers.
        points: The wages, or the distances from the minimum.
        widths: Each point less the one before; the first is measured from a wage of zero.
        below: The number of each group's bins at or below each point.
        inside: Whether the point lies within the edges for every group with a share.
    """

    shares: Float[Array, " group"]
    points: Float[Array, " point"]
    widths: Float[Array, " point"]
    below: Int[Array, "point group"]
    inside: Bool[Array, " point"]


def cell_hazards(
    design: Design, coefficients: Real[ArrayLike, " coefficient"]
) -> Float[Array, "bin group"]:
    """The chance of a wage in each bin, given one in it or above, at these coefficients."""
    vector = jnp.asarray(coefficients, dtype=float)
    if vector.shape != (design.size,):
        raise InputError(f"coefficients must be ({design.size},); got {vector.shape}.")
    return _cell_hazards(design, vector)


@jax.jit
def _cell_hazards(design: Design, coefficients: Array) -> Array:
    hazards = -jnp.expm1(-integrated_hazard(linear_predictor(Cells(design), coefficients)))
    return jnp.where(usable_groups(design)[None], hazards, jnp.nan)


def _curves(cdf: Array, points: Array, widths: Array, levels: Array) -> _Statistics:
    r"""Every curve, from the distribution function $F_i$ at the points $y_i$.

    With $p_i = F_i - F_{i-1}$ and the widths $\Delta_i$, the density is $p_i / \Delta_i$ and the
    hazard $p_i / (1 - F_{i-1})$. The quantile of level $\tau$ is
    $y_i - (F_i - \tau) \Delta_i / p_i$, at the first $i$ with $F_i \ge \tau$.
    """
    before = jnp.append(0, cdf[:-1])
    probability, left = cdf - before, 1 - before
    hazard = jnp.where(left > 1e-12, probability / jnp.maximum(left, 1e-12), 1)
    upper = jnp.clip((cdf[None] < levels[:, None]).sum(axis=1), 0, len(cdf) - 1)
    excess = (cdf[upper] - levels) / jnp.maximum(probability[upper], 1e-100)
    density, quantiles = probability / widths, points[upper] - excess * widths[upper]
    return _Statistics(cdf, probability, density, hazard, quantiles)


def _known(mixed: Mixture, levels: Array) -> _Statistics:
    """Where each of the curves has a value."""
    cdf, known = mixed.cdf, mixed.determined
    step = known & jnp.append(True, known[:-1])
    crossed = (cdf[None, :-1] < levels[:, None]) & (cdf[None, 1:] >= levels[:, None])
    quantiles = (crossed & step[None, 1:]).any(axis=1)
    return _Statistics(cdf=known, probability=step, density=step, hazard=step, quantiles=quantiles)


def _points(design: Design, weights: Array, distances: tuple[int, ...] | None) -> _WagePoints:
    grid = design.grid
    if distances is None:
        # The barrier stops the compiler from folding tables of bins by groups.
        origin = jax.lax.optimization_barrier(jnp.zeros(design.groups, dtype=jnp.int32))
        points = jnp.asarray(grid._cents)
    else:
        points = jnp.asarray(distances)
        origin = upper_edge(grid, real_cents(grid, design.minimum_wage, design.deflator))
        weights = jnp.where(design.minimum_wage > 0, weights, 0)
    shares, cents = weights / weights.sum(), points[:, None] + origin[None]
    inside = ((cents >= grid._cents[0]) & (cents <= grid._cents[-1])) | (shares == 0)[None]
    widths = jnp.diff(points / 100, prepend=-(shares @ origin)[None] / 100)
    return _WagePoints(shares, points / 100, widths, find_bin(grid, cents + 1), inside.all(axis=1))


@eqx.filter_jit
def _distributions(
    designs: tuple[Design, ...],
    fitted: Fit,
    weights: Array,
    levels: Array,
    distances: tuple[int, ...] | None,
) -> list[Distribution]:
    """The distribution under each design and, if there are two, their difference.

    A value with the derivative $J$ in the coefficients has the variance $JVJ'$, where $V$ is their
    covariance. The chain rule takes $J$ from the derivative of $F$, which `mixture` gives.
    """
    shares, points, widths, below, inside = _points(designs[0], weights, distances)
    usable = jnp.stack([usable_groups(design) | (weights == 0) for design in designs])
    valid = usable.all() & (shares >= 0).all() & (weights >= 0).all()
    actual = Cells(designs[0])

    def under(minimums: tuple[Array, Array]) -> tuple[_Statistics, _Statistics, _Statistics]:
        design = eqx.tree_at(lambda d: (d.minimum_wage, d.coming_minimum), designs[0], minimums)
        mixed = mixture(Cells(design), actual, fitted._optimum, shares, below)
        values, along = jax.linearize(lambda cdf: _curves(cdf, points, widths, levels), mixed.cdf)
        known = _known(mixed._replace(determined=mixed.determined & inside), levels)
        return values, jax.vmap(along, 1, 1)(mixed.jacobian), known

    def finish(values: _Statistics, jacobians: _Statistics, known: _Statistics) -> Distribution:
        status = first_failure(
            (~valid, Status.INVALID_INPUT),
            (~known.cdf.all(), Status.DEGENERATE),
            (~known.quantiles.all(), Status.INFEASIBLE),
        )
        value, jacobian, shown = map(jnp.concatenate, (values, jacobians, known))
        variance = jnp.maximum((jacobian @ fitted._optimum.covariance * jacobian).sum(axis=1), 0)
        both = jnp.where(
            (shown & valid & fitted.ok)[None], jnp.stack([value, variance**0.5]), jnp.nan
        )
        parts = jnp.split(both, [k * len(points) for k in range(1, 5)], axis=1)
        curves = {name: Curve(*part) for name, part in zip(_Statistics._fields, parts, strict=True)}
        status = jnp.where(fitted.ok, status, fitted.status)
        return Distribution(status=status, points=points, **curves)

    minimums = [(design.minimum_wage, design.coming_minimum) for design in designs]
    elements = 8 * (actual.flags.size + below.size + len(points) * designs[0].size)
    stacked = map_rows(under, tuple(map(jnp.stack, zip(*minimums, strict=True))), elements=elements)
    each = [jax.tree.map(lambda x, i=i: x[i], stacked) for i in range(len(designs))]
    if len(designs) == 2:
        each.append(jax.tree.map(lambda x: x.all(0) if x.dtype == bool else x[1] - x[0], stacked))
    return [finish(*parts) for parts in each]


def _predict(
    designs: tuple[Design, ...],
    fitted: Fit,
    weights: ArrayLike,
    quantiles: ArrayLike | None,
    distances: Iterable[float] | None,
) -> list[Distribution]:
    require_float64("A fitted wage distribution")
    if designs[0].size != len(fitted.coefficients):
        raise InputError(
            f"design has {designs[0].size} coefficients and fitted {len(fitted.coefficients)}. "
            "The groups may differ from those of the fit, but not the specification."
        )
    levels = jnp.zeros(0) if quantiles is None else jnp.asarray(quantiles, dtype=float).ravel()
    cents = None if distances is None else rising_cents("distances", distances)
    if cents == ():
        raise InputError("distances is empty; give at least one, as in [0.0, 1.0].")
    sizes = by_group("weights", weights, designs[0].groups)
    return _distributions(designs, fitted, sizes, levels, cents)


def distribution(
    design: Design,
    fitted: Fit,
    weights: Real[ArrayLike, " group"],
    *,
    quantiles: Real[ArrayLike, " quantile"] | None = None,
    distances: Iterable[float] | None = None,
) -> Distribution:
    """The fitted wage distribution of a mix of groups. The errors hold the mix fixed.

    Args:
        design: The fitted specification, for the same groups or for others.
        fitted: The fit.
        weights: Each group's size, such as `counts.at_risk[0]`; 0 leaves it out.
        quantiles: Probabilities between 0 and 1.
        distances: Measure wages from the upper edge of the bin of each group's minimum, and read
            the distribution at these distances. Groups without a minimum are left out.
    """
    return _predict((design,), fitted, weights, quantiles, distances)[0]


def counterfactual(
    design: Design,
    fitted: Fit,
    weights: Real[ArrayLike, " group"],
    *,
    minimum_wage: Real[ArrayLike, " group"] | float = 0.0,
    quantiles: Real[ArrayLike, " quantile"] | None = None,
    distances: Iterable[float] | None = None,
) -> Counterfactual:
    """The distribution under another nominal minimum, by default none, beside the fitted one.

    The other arguments are those of `distribution`. Distances run from the actual minimum.
    """
    designs = (design, design.with_minimum(minimum_wage))
    actual, other, change = _predict(designs, fitted, weights, quantiles, distances)
    return Counterfactual(status=change.status, actual=actual, counterfactual=other, change=change)


def spillover_reach(
    design: Design, fitted: Fit, weights: Real[ArrayLike, " group"]
) -> Distribution:
    """The share of workers up to the top of each band of `design.spillovers`, as `.cdf`."""
    if not design.spillovers:
        raise InputError("The design has no band above the minimum, so no spillover to follow.")
    tops = [(cut - 1) / 100 for cut in design._cuts[-len(design.spillovers) :]]
    return distribution(design, fitted, weights, distances=tops)
