"""A survey of an economy's workers."""

from collections.abc import Mapping
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxwage.errors import check_limit
from jaxwage.numerics.distributions import Number
from jaxwage.numerics.sorting import search_sorted
from jaxwage.numerics.status import Result, Status, Tree, first_failure, nan_unless
from jaxwage.simulate._economy import REMEDIES, Economy, check_economy, market_of, workforce
from jaxwage.simulate._market import Market
from jaxwage.simulate.dials import Survey, in_range, read_survey

POPULATION = 1_000_000
MOST_WORKERS = 200_000_000
SURVEY = Survey()
# What each of a sample's keys draws.
_RANK, _PAY, _WEIGHT, _EMPLOYMENT, _FLOWS, _KIND = range(6)


class Sample(Result):
    """A new cross-section in every region and quarter. Under `jit`, unused fields cost nothing.

    Attributes:
        wages: As reported, after rounding and the top code.
        weights: They add up, on average, to the workers among a million people in each region.
        true_wages: As paid.
        free_wages: What the same workers would be paid without a minimum.
        leavers: Whose job ends before the next quarter.
        joiners: Whose job began since the last. The others are stayers.
        employment: The employment rate, with the sampling error of a survey of this size.
        group: Each worker's row in `economy.groups`, as `hazard.count_events` takes it.
    """

    wages: Float[Array, "quarter region worker"]
    weights: Float[Array, "quarter region worker"]
    true_wages: Float[Array, "quarter region worker"]
    free_wages: Float[Array, "quarter region worker"]
    leavers: Bool[Array, "quarter region worker"]
    joiners: Bool[Array, "quarter region worker"]
    employment: Float[Array, "quarter region"]
    group: Int[Array, "quarter region worker"]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


def draw_sample(key: PRNGKeyArray, economy: Economy, survey: Survey = SURVEY) -> Sample:
    """Interview `survey.size` workers in every region and quarter."""
    check_economy(economy)
    survey = read_survey(survey)
    check_limit("workers", economy.minimum_wage.size * survey.size, MOST_WORKERS, "Lower the size.")
    return _draw(key, economy, survey)


@jax.jit
def _draw(key: PRNGKeyArray, economy: Economy, survey: Survey) -> Sample:
    shape, keys = (*economy.minimum_wage.shape, survey.size), jax.random.split(key, 6)
    markets = market_of(economy)
    tables = markets, markets.neighbouring_bite(1), markets.neighbouring_bite(-1)
    group, (market, next_bite, last_bite) = _assign_groups(keys[_KIND], economy, shape, tables)
    place, inverse_chance = _oversample(jax.random.uniform(keys[_RANK], shape), survey.oversampling)
    rank = _rank_of_employed(market, place)
    # One draw settles both the pay and its rounding, which halves the generator's work.
    rounds, uniform = _event_and_uniform(jax.random.uniform(keys[_PAY], shape), survey.rounding)
    paid = _pay(market, rank, uniform)
    reported = jnp.where(rounds, jnp.maximum(jnp.floor(paid + 0.5), 1), paid)
    if survey.top_code is not None:
        reported = jnp.minimum(reported, survey.top_code)

    rate = economy.employment
    weights = POPULATION * rate[..., None] / survey.size * inverse_chance
    weights *= _lognormal_factors(keys[_WEIGHT], shape, survey.weight_spread)
    measured = rate * _lognormal_factors(
        keys[_EMPLOYMENT], rate.shape, jnp.sqrt((1 - rate) / survey.size)
    )
    ends, begins = jax.random.uniform(keys[_FLOWS], (2, *shape))
    flows = (
        ends < _chance_of_moving(market, rank, next_bite),
        begins < _chance_of_moving(market, rank, last_bite),
    )
    status = first_failure((~economy.ok, economy.status), (~in_range(survey), Status.INVALID_INPUT))
    free = market.free_wage(rank)
    sample = Sample(status, reported, weights, paid, free, *flows, measured, group)
    return nan_unless(sample.ok, sample)


def _assign_groups(
    key: PRNGKeyArray, economy: Economy, shape: tuple[int, ...], tables: Tree
) -> tuple[Array, Tree]:
    """Each worker's group, and the entries of the markets' tables that apply to it."""
    cells = jnp.arange(economy.minimum_wage.size, dtype=jnp.int32).reshape(*shape[:2], 1)
    if not economy.traits:
        return jnp.broadcast_to(cells, shape), tables
    bounds = jnp.cumsum(workforce(economy), axis=-1)
    search = jax.vmap(jax.vmap(partial(search_sorted, side="right")))
    kind = search(bounds / bounds[..., -1:], jax.random.uniform(key, shape))
    group = cells * bounds.shape[-1] + jnp.minimum(kind, bounds.shape[-1] - 1).astype(jnp.int32)
    return group, jax.tree.map(lambda x: x.ravel()[group] if x.ndim else x, tables)


def _oversample(uniform: Array, ratio: Number) -> tuple[Array, Array]:
    """Places in (0, 1) whose density falls in a line by this ratio, and one over that density.

    The density is f(p) = b - 2 (b - 1) p, with b = f(0). Solving F(p) = u gives
    f^2 = b^2 - 4 (b - 1) u and p = 2 u / (b + f), which also holds at b = 1.
    """
    bottom = 2 * ratio / (1 + ratio)
    density = jnp.sqrt(bottom**2 - 4 * (bottom - 1) * uniform)
    return 2 * uniform / (bottom + density), 1 / density


def _rank_of_employed(market: Market, place: Array) -> Array:
    """The rank of the free wage at a place among those who have a job."""
    kept = 1 - market.effects.job_loss
    beyond = place * market.employed - kept * market.bite
    return market.bite + beyond / jnp.where(beyond < 0, kept, 1)


def _event_and_uniform(uniform: Array, chance: Number) -> tuple[Array, Array]:
    """An event of this chance, and a new uniform number that is independent of it."""
    happens = uniform < chance
    return happens, jnp.where(happens, uniform, uniform - chance) / jnp.where(
        happens, chance, 1 - chance
    )


def _pay(market: Market, rank: Array, uniform: Array) -> Array:
    """The wage paid at a rank: a draw from the four parts of `Market.mass`."""
    underpaid, uniform = _event_and_uniform(uniform, market.effects.non_compliance)
    underpaid &= rank < market.bite
    floored = ~underpaid & (rank < market.floored)
    at_minimum, uniform = _event_and_uniform(uniform, market.effects.spike)
    free = market.free_wage(jnp.where(floored, market.rank_among_lifted(uniform), rank))
    legal = jnp.maximum(market.lift(free), market.minimum)
    return jnp.where(underpaid, free, jnp.where(floored & at_minimum, market.minimum, legal))


def _chance_of_moving(market: Market, rank: Array, bite_then: Array) -> Array:
    """The chance of not holding the same job a quarter later or earlier."""
    exposed = (rank >= market.bite) & (rank < bite_then)
    return 1 - (1 - market.turnover(rank)) * (1 - exposed * market.effects.job_loss)


def _lognormal_factors(key: PRNGKeyArray, shape: tuple[int, ...], spread: Number) -> Array:
    """Lognormal factors of mean one, whose logs have the standard deviation `spread`."""
    return jnp.exp(spread * jax.random.normal(key, shape) - spread**2 / 2)
