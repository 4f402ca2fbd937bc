"""What the wage hazard and its decompositions aim at."""

from math import prod

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxwage import hazard
from jaxwage.errors import InputError, check_choice
from jaxwage.numerics.checks import as_array, as_vector
from jaxwage.simulate._economy import Economy, check_economy, market_of, workforce
from jaxwage.simulate._survey import SURVEY
from jaxwage.simulate._traits import levels_of
from jaxwage.simulate._truth import Points, PooledMarkets, Regions, read_pool
from jaxwage.simulate.dials import Survey, in_range, read_survey

_STEPS = {"leavers": 1, "joiners": -1}


def expected_counts(
    economy: Economy,
    grid: hazard.Grid,
    survey: Survey = SURVEY,
    *,
    deflator: Float[ArrayLike, " group"] | float = 1.0,
    weighted: bool = False,
) -> hazard.Counts:
    """The mean of `hazard.count_events` over all samples, for the groups of `economy.groups`.

    Each region and quarter holds `survey.size` workers or, if `weighted`, that times its employment
    rate, as the sampling weights have it. Any oversampling is taken to be undone, and wages are
    censored at the top code.
    """
    check_economy(economy)
    prices, groups = as_array("deflator", deflator).astype(float), _groups(economy)
    if prices.shape not in ((), (groups,)):
        raise InputError(f"deflator must be a number or ({groups} groups,); got {prices.shape}.")
    return _counts(economy, grid, read_survey(survey), jnp.broadcast_to(prices, groups), weighted)


def _groups(economy: Economy) -> int:
    return economy.minimum_wage.size * prod(levels_of(economy.traits))


@eqx.filter_jit
def _counts(
    economy: Economy, grid: hazard.Grid, survey: Survey, prices: Array, weighted: bool
) -> hazard.Counts:
    """For n workers, bin j has n (F_j - F_{j-1}) events among n (1 - F_{j-1}) at risk."""
    market = market_of(economy)
    # Wages are rounded to the cent before they are binned.
    edges = jnp.asarray(grid.edges + 0.005)[None, None] * prices.reshape(market.level.shape)
    cdf = market.reported_mass(edges, survey) / market.employed
    before = jnp.pad(cdf[..., :-1], ((0, 0), (0, 0), (1, 0)))
    size = survey.size * workforce(economy) * (economy.employment[..., None] if weighted else 1.0)
    size = size.reshape(market.level.shape)
    if survey.top_code is not None:
        size = jnp.where(edges < survey.top_code, size, 0)
    at_risk = size * jnp.maximum(1 - before, 0)
    events = jnp.clip(size * (cdf - before), 0, at_risk)
    tables = (table.reshape(-1, grid.size).T for table in (events, at_risk))
    return hazard.Counts(*tables, valid=economy.ok & in_range(survey) & (prices > 0).all())


def true_hazard(
    economy: Economy, design: hazard.Design, survey: Survey = SURVEY, *, weighted: bool = False
) -> hazard.Fit:
    """The fit of `design` to `expected_counts`: its coefficients are what `hazard.fit` aims at.

    The economy's hazards are not exactly proportional, so these are the coefficients that fit it
    best. The standard errors are those of a survey of this size with independent workers.
    """
    check_economy(economy)
    if design.groups != _groups(economy):
        raise InputError(
            f"design has {design.groups} groups, but the economy has {_groups(economy)}. "
            "Build it from the columns of economy.groups."
        )
    counts = expected_counts(
        economy, design.grid, survey, deflator=design.deflator, weighted=weighted
    )
    return hazard.fit(design, counts)


def true_turnover(
    economy: Economy, wages: Points, *, movers: str = "leavers", regions: Regions = None
) -> hazard.Turnover:
    """Each quarter's split into `"leavers"` or `"joiners"` and the others, at these wages paid.

    Every field has a leading axis of quarters; pick two for `hazard.decompose_short_run`.
    """
    check_choice("movers", movers, _STEPS)
    points = as_vector("wages", wages).astype(float)
    return _turnover(read_pool(economy, regions, 1, None), points, _STEPS[movers])


@eqx.filter_jit
def _turnover(pool: PooledMarkets, wages: Array, step: int) -> hazard.Turnover:
    market = pool.market
    bite = market.bite
    higher = jnp.maximum(market.neighbouring_bite(step), bite)

    def moving(rank: Array) -> Array:
        """The movers' mass up to a rank: the integral of t + (1 - t) job_loss exposed.

        Here t is the turnover, and a rank is exposed if only the other quarter's minimum binds it.
        """
        exposed = jnp.clip(rank, bite, higher)
        otherwise_staying = (
            exposed - bite - market.turnover_up_to(exposed) + market.turnover_up_to(bite)
        )
        return market.turnover_up_to(rank) + market.effects.job_loss * otherwise_staying

    points = jnp.append(wages, jnp.inf)[None, None]
    movers = pool.share(market.mass(points, counted=moving))
    others = pool.share(market.mass(points)) - movers
    curves = (each[:, :-1] / each[:, -1:] for each in (movers, others))
    return jax.vmap(hazard.Turnover)(movers[:, -1], *curves)
