"""What the estimators would find with infinitely many workers. No value here is simulated."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxwage.errors import InputError, check_choice, check_count
from jaxwage.numerics.batching import map_rows
from jaxwage.numerics.checks import as_array, as_vector, check_shape
from jaxwage.quantiles.signs import as_signs
from jaxwage.simulate._economy import (
    Economy,
    by_kind,
    check_economy,
    labour_force,
    market_of,
    part_of,
    workforce,
)
from jaxwage.simulate._market import Market
from jaxwage.simulate._nodes import wage_nodes
from jaxwage.simulate._paths import Path
from jaxwage.simulate.dials import Survey, as_number, in_range, read_survey

OUTCOMES = ("employment", "mean_wage")
_TAIL_SHARE = 1e-3
Regions = Bool[ArrayLike, " region"] | None
Points = Float[ArrayLike, " point"] | Sequence[float]


class PooledMarkets(eqx.Module):
    """The workers of some regions, in periods of `span` quarters, as a survey reports them."""

    market: Market
    people: Float[Array, "quarter market 1"]
    survey: Survey | None
    span: int = eqx.field(static=True)

    def share(self, masses: Float[Array, "quarter market point"]) -> Float[Array, "period point"]:
        """Masses in each market, as a share of the period's workers."""

        def total(values: Array) -> Array:
            return (self.people * values).sum(1).reshape(-1, self.span, values.shape[-1]).sum(1)

        share = total(masses) / total(self.market.employed)
        return share if self.survey is None else jnp.where(in_range(self.survey), share, jnp.nan)

    def cdf(self, wages: Float[Array, "period point"]) -> Array:
        points = jnp.repeat(wages, self.span, axis=0)[:, None]
        return self.share(self.market.reported_mass(points, self.survey))

    @property
    def periods(self) -> int:
        return len(self.people) // self.span


def read_pool(
    economy: Economy, regions: Regions, span: int, survey: Survey | None
) -> PooledMarkets:
    """Check the arguments that say whose wages are meant."""
    check_economy(economy)
    check_count("span", span)
    quarters, count = economy.minimum_wage.shape
    if quarters % span:
        raise InputError(f"span={span} must divide the number of quarters, {quarters}.")
    mask = jnp.ones(count, bool) if regions is None else as_array("regions", regions)
    if mask.shape != (count,) or mask.dtype != bool:
        raise InputError(f"regions must be {count} booleans; got {mask.dtype} {mask.shape}.")
    survey = None if survey is None else read_survey(survey)
    return PooledMarkets(market_of(economy), _people(economy, mask), survey, int(span))


@jax.jit
def _people(economy: Economy, regions: Array) -> Array:
    people = labour_force(economy)
    return (by_kind(economy, people) * regions[None, :, None]).reshape(people.shape)


def true_cdf(
    economy: Economy,
    wages: Points,
    *,
    regions: Regions = None,
    span: int = 1,
    survey: Survey | None = None,
) -> Float[Array, "period point"]:
    """The share of workers paid at most each wage. The options are those of `true_quantiles`."""
    return _cdf(read_pool(economy, regions, span, survey), as_vector("wages", wages).astype(float))


@jax.jit
def _cdf(pool: PooledMarkets, wages: Array) -> Array:
    return pool.cdf(jnp.tile(wages[None], (pool.periods, 1)))


def true_quantiles(
    economy: Economy,
    quantiles: Points,
    *,
    regions: Regions = None,
    span: int = 1,
    survey: Survey | None = None,
    bin_width: ArrayLike | None = None,
) -> Float[Array, "period point"]:
    """The quantiles of workers' wages in each period, in levels. Not differentiable.

    Args:
        economy: The economy.
        quantiles: Probabilities between 0 and 1.
        regions: A mask of the regions to pool, each by its employment. By default all.
        span: The quarters in a period; 4 gives years.
        survey: Take wages as this survey reports them, rounded and top-coded, not as paid.
        bin_width: Interpolate within bins of this width, as the estimators do.
    """
    width = None if bin_width is None else as_number("bin_width", bin_width)
    points = as_vector("quantiles", quantiles).astype(float)
    return _quantiles(read_pool(economy, regions, span, survey), points, width)


@jax.jit
def _quantiles(pool: PooledMarkets, quantiles: Array, width: Array | None) -> Array:
    """The least wage w with F(w) >= p; with bins, F is linear between the edges of w's bin."""
    wanted = jnp.tile(quantiles[None], (pool.periods, 1))
    wages = _least_float(lambda wages: pool.cdf(wages) >= wanted, wanted)
    if width is not None:
        # The estimators count a wage on an edge, such as 7.25, in the bin above it.
        just_below = 1 - 8 * jnp.finfo(wages.dtype).eps
        middle = jnp.floor(wages / (width * just_below) + 0.5) * width
        low, high = jnp.maximum(middle - width / 2, 0), middle + width / 2
        start, stop = jax.vmap(pool.cdf)(jnp.stack([low, high]) * just_below**2)
        wages = low + (high - low) * (wanted - start) / (stop - start)
        wages = jnp.where(width > 0, wages, jnp.nan)
    valid = (wanted > 0) & (wanted < 1) & ~jnp.isnan(pool.share(pool.market.bite))
    return jnp.where(valid, wages, jnp.nan)


def _least_float(enough: Callable[[Array], Array], like: Array) -> Array:
    """The least positive float that is `enough`. Bisecting its bits lands exactly on a spike."""
    size = 8 * like.dtype.itemsize
    integer = jnp.dtype(f"int{size}")

    def as_float(bits: Array) -> Array:
        return jax.lax.bitcast_convert_type(bits, like.dtype)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = low + (high - low) // 2
        above = enough(as_float(middle))
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    bounds = np.array([1e-12, 1e18], like.dtype).view(integer)
    low, high = (jnp.full(like.shape, bound) for bound in bounds)
    _, least = jax.lax.fori_loop(0, size - 4, halve, (low, high))
    return as_float(least)


def true_spillovers(
    economy: Economy,
    quantiles: Points,
    *,
    signs: ArrayLike | Sequence[float] | None = None,
    comparator: ArrayLike | None = 0.5,
    regions: Regions = None,
    span: int = 1,
    survey: Survey | None = None,
    bin_width: ArrayLike | None = None,
) -> Float[Array, " point"]:
    """What `quantiles.spillovers` aims at: its contrast of the true log quantiles.

    `signs`, one a period, and `comparator` are as there, and the rest as in `true_quantiles`. Job
    loss moves quantiles too: for the effect of pay alone, pass `economy.with_effects(job_loss=0)`.
    """
    points = as_vector("quantiles", quantiles).astype(float)
    if comparator is not None:
        points = jnp.append(points, as_number("comparator", comparator))
    options: dict[str, Any] = {"regions": regions, "span": span, "survey": survey}
    logs = jnp.log(true_quantiles(economy, points, bin_width=bin_width, **options))
    change = as_signs(signs, len(logs)) @ logs
    return change if comparator is None else change[:-1] - change[-1]


def true_trend(
    economy: Economy, quantiles: Points, *, regions: Regions = None
) -> Float[Array, "quarter point"]:
    """What a structural model's trend aims at: log quantiles without seasons and passing noise."""
    check_economy(economy)
    paths = tuple(Path(path.lasting, jnp.zeros_like(path.passing)) for path in economy.paths)
    trend_only = dataclasses.replace(economy, paths=paths)
    return jnp.log(true_quantiles(trend_only, quantiles, regions=regions))


def true_inequality(
    economy: Economy, index: Callable[..., Array], *, regions: Regions = None, span: int = 1
) -> Float[Array, " period"]:
    """An index, such as `inequality.Gini()`, of the wages paid in each period, by quadrature.

    It is NaN where the tail is so heavy that the index is infinite or nearly so.
    """
    if isinstance(index, type) or not callable(index):
        raise InputError(f"index={index!r} must be an index, such as inequality.Gini().")
    return _inequality(read_pool(economy, regions, span, None), index)


@eqx.filter_jit
def _inequality(pool: PooledMarkets, index: Callable[..., Array]) -> Array:
    """The index of the weighted nodes; NaN if leaving out the farthest tails changes it."""
    wages, masses, extreme = wage_nodes(pool.market)
    masses *= pool.people

    def of_period(nodes: tuple[Array, ...]) -> Array:
        wages, masses, extreme = nodes
        both = jnp.stack([masses, jnp.where(extreme, 0, masses)])
        whole, trimmed = jax.vmap(index, (None, 0))(wages, both)
        return jnp.where(abs(whole - trimmed) <= _TAIL_SHARE * abs(whole), whole, jnp.nan)

    nodes = tuple(each.reshape(pool.periods, -1) for each in (wages, masses, extreme))
    return map_rows(of_period, nodes, elements=32 * nodes[0].shape[1])


def true_elasticity(
    economy: Economy,
    treated: Int[ArrayLike, ""],
    *,
    post_mask: Bool[ArrayLike, " quarter"],
    outcome: str = "employment",
    rise: ArrayLike | None = None,
) -> Float[Array, ""]:
    """What a synthetic control aims at: the relative effect of a region's rise, over that rise.

    Without the rise, the minimum would have stayed as it was in the quarter before `post_mask`.
    The result is NaN if the relative rise is zero or, as for a first minimum, infinite.

    Args:
        economy: The economy.
        treated: The region's position.
        post_mask: The quarters over which the effect is averaged.
        outcome: `"employment"`, or `"mean_wage"` of those in work.
        rise: By default the relative rise to the highest minimum in those quarters.
    """
    check_economy(economy)
    check_choice("outcome", outcome, OUTCOMES)
    post, region = as_array("post_mask", post_mask).astype(bool), as_array("treated", treated)
    check_shape("post_mask", post, (len(economy.minimum_wage),))
    if region.shape or region.dtype.kind not in "iu":
        raise InputError(f"treated must be one region's position; got {treated!r}.")
    size = None if rise is None else as_number("rise", rise)
    return _elasticity(economy, region, post, size, outcome)


@eqx.filter_jit
def _elasticity(
    economy: Economy, region: Array, post: Array, rise: Array | None, outcome: str
) -> Array:
    known = (region >= 0) & (region < economy.minimum_wage.shape[1]) & post.any() & ~post[0]
    own = part_of(economy, regions=region[None])
    before = own.minimum_wage[jnp.argmax(post) - 1, 0]

    def total(economy: Economy) -> Array:
        values = economy.employment if outcome == "employment" else mean_wages(economy)
        return jnp.where(post, values[:, 0], 0).sum()

    highest = jnp.where(post, own.minimum_wage[:, 0], 0).max()
    size = highest / before - 1 if rise is None else rise
    known &= jnp.isfinite(size) & (size != 0)
    return jnp.where(known, (total(own) / total(own.with_minimum(before)) - 1) / size, jnp.nan)


def mean_wages(economy: Economy) -> Float[Array, "quarter region"]:
    """The mean wage paid in each region and quarter; NaN if it is infinite or nearly so."""
    wages, masses, extreme = wage_nodes(market_of(economy), steps=65)
    bill, tail = (wages * masses).sum(-1), jnp.where(extreme, wages * masses, 0).sum(-1)
    means = jnp.where(tail <= _TAIL_SHARE * bill, bill / masses.sum(-1), jnp.nan)
    return (by_kind(economy, means) * workforce(economy)).sum(-1)
