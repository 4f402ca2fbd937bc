"""An economy of regions and quarters."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxwage.errors import InputError, check_choice
from jaxwage.numerics.checks import as_array, check_shape
from jaxwage.numerics.distributions import Distribution, Lognormal
from jaxwage.numerics.status import Result, Status, first_failure
from jaxwage.simulate._market import Market
from jaxwage.simulate._paths import Path, draw_path
from jaxwage.simulate._traits import Trait, kinds_of, levels_of, read_traits, usable
from jaxwage.simulate.dials import Dynamics, Effects, as_number, in_range, read_dials, settings

WAGES = Lognormal(sigma=0.5, scale=15.0)
EFFECTS = Effects()
WAGE_LEVEL = Dynamics(
    growth=0.005, regional=0.08, trends=0.0005, factors=0.01, seasons=0.005, noise=0.01
)
DISPERSION = Dynamics()
EMPLOYMENT = Dynamics(regional=0.2, trends=0.002, factors=0.08, seasons=0.1, noise=0.04)
_EMPLOYMENT_ODDS = 1.5
REMEDIES = {
    Status.INVALID_INPUT: "A dial or trait is out of its range, or a minimum wage is negative or "
    "not finite. Shares lie between 0 and 1, spillover below 1 and turnover at most 0.5.",
    Status.DEGENERATE: "Somewhere the minimum is above every free wage. Give it in the wages' "
    "units, or raise their scale.",
}


class Economy(Result):
    """Everything about an economy but its workers, whom `draw_sample` draws.

    If it is not `ok`, its properties, samples and true values are NaN.

    Attributes:
        minimum_wage: The schedule; 0 where there is no minimum.
        wages: The distribution of free wages before any movement.
        effects: What the minimum does.
        paths: The movements of the log wage level, the log dispersion and the log odds of work.
        traits: What workers differ in.
        price_level: 1 in the first quarter.
        loadings: Those of the regions on the factors of employment.
    """

    minimum_wage: Float[Array, "quarter region"]
    wages: Distribution
    effects: Effects
    paths: tuple[Path, Path, Path]
    traits: tuple[Trait, ...]
    price_level: Float[Array, " quarter"]
    loadings: Float[Array, "factor region"]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES

    @property
    def bite(self) -> Float[Array, "quarter region"]:
        """The share of would-be workers whose free wage is below the minimum."""
        return by_kind(self, market_of(self).bite) @ kinds_of(self.traits).shares

    @property
    def employment(self) -> Float[Array, "quarter region"]:
        """The share of the population that has a job."""
        return _wanting_work(self) * (1 - self.effects.job_loss * self.bite)

    @property
    def groups(self) -> dict[str, Array]:
        """A table of every quarter, region and combination of traits, which `Sample.group` indexes.

        Its columns are `quarter`, `region`, each trait, `minimum_wage` and `price_level`.
        """
        check_economy(self)
        places = jnp.indices((*self.minimum_wage.shape, *levels_of(self.traits)))
        quarter, region, *levels = places.reshape(len(places), -1)
        return {
            "quarter": quarter,
            "region": region,
            **{trait.name: level for trait, level in zip(self.traits, levels, strict=True)},
            "minimum_wage": self.minimum_wage[quarter, region],
            "price_level": self.price_level[quarter],
        }

    def with_minimum(self, minimum_wage: Float[ArrayLike, "#quarter #region"]) -> "Economy":
        """The same economy under another schedule, or one number; 0 for no minimum."""
        schedule, shape = as_array("minimum_wage", minimum_wage), self.minimum_wage.shape
        sizes = zip(schedule.shape, shape, strict=False)
        if schedule.ndim not in (0, 2) or any(got not in (1, n) for got, n in sizes):
            raise InputError(f"minimum_wage has shape {schedule.shape}. Give a number or {shape}.")
        schedule = jnp.broadcast_to(schedule.astype(float), shape)
        return _checked(dataclasses.replace(self, minimum_wage=schedule))

    def with_effects(self, **dials: ArrayLike) -> "Economy":
        """The same economy with some `Effects` changed, as in `with_effects(job_loss=0)`."""
        for name in dials:
            check_choice("A dial", name, settings(self.effects))
        effects = dataclasses.replace(self.effects, **dials)
        effects = read_dials("effects", effects, Effects, "Effects()")
        return _checked(dataclasses.replace(self, effects=effects))


def draw_economy(
    key: PRNGKeyArray,
    minimum_wage: Float[ArrayLike, "quarter region"],
    *,
    wages: Distribution = WAGES,
    effects: Effects = EFFECTS,
    wage_level: Dynamics = WAGE_LEVEL,
    dispersion: Dynamics = DISPERSION,
    employment: Dynamics = EMPLOYMENT,
    traits: Trait | Sequence[Trait] = (),
    inflation: ArrayLike = 0.0,
) -> Economy:
    """Draw the movements of an economy's regions, under a schedule of minimum wages.

    Args:
        key: The random key. The draws do not depend on the schedule's values or on any dial.
        minimum_wage: From `draw_schedule`, or your own; 0 where there is none. Its shape sets the
            number of quarters and regions.
        wages: `Lognormal` or `SinghMaddala` free wages. By default the median is 15.
        effects: What the minimum does. By default it only raises lower wages to itself.
        wage_level: How the log of the median free wage moves, in real terms.
        dispersion: How the log of the spread of log free wages about their median moves.
        employment: How the log odds of wanting a job move, about a rate of 60%.
        traits: Covariates of workers, which shift their free wages.
        inflation: The rise of the log price level each quarter. Free wages keep up with it; the
            schedule, samples and true values are nominal.
    """
    schedule = as_array("minimum_wage", minimum_wage).astype(float)
    check_shape("minimum_wage", schedule, ("quarter", "region"))
    if schedule.size == 0:
        raise InputError("minimum_wage is empty. Give at least one quarter and one region.")
    dynamics = {"wage_level": wage_level, "dispersion": dispersion, "employment": employment}
    return _draw(
        key,
        schedule,
        read_dials("wages", wages, Distribution, "Lognormal(sigma=0.5, scale=15)"),
        read_dials("effects", effects, Effects, "Effects(job_loss=0.2)"),
        [
            read_dials(name, each, Dynamics, "Dynamics(noise=0.01)")
            for name, each in dynamics.items()
        ],
        read_traits(traits),
        as_number("inflation", inflation),
    )


@jax.jit
def _draw(
    key: PRNGKeyArray,
    schedule: Array,
    wages: Distribution,
    effects: Effects,
    dynamics: list[Any],
    traits: tuple[Trait, ...],
    inflation: Array,
) -> Economy:
    stacked = jax.tree.map(lambda *dials: jnp.stack(dials), *dynamics)
    drawn, loadings = jax.vmap(lambda key, dials: draw_path(key, dials, schedule.shape))(
        jax.random.split(key, 3), stacked
    )
    # A dial out of range makes the paths NaN, so that economies derived from this one fail too.
    lasting = jnp.where(in_range(*dynamics), drawn.lasting, jnp.nan)
    level, dispersion, employment = map(Path, lasting, drawn.passing)
    paths = level, dispersion, employment
    prices = jnp.exp(inflation * jnp.arange(len(schedule), dtype=float))
    employment_loadings = loadings[2]
    return _checked(
        Economy(jnp.int32(0), schedule, wages, effects, paths, traits, prices, employment_loadings)
    )


@jax.jit
def _checked(economy: Economy) -> Economy:
    economy = dataclasses.replace(economy, status=jnp.int32(0))
    finite = jnp.isfinite(economy.minimum_wage + sum(path.total for path in economy.paths))
    valid = in_range(economy.wages, economy.effects) & (finite & (economy.minimum_wage >= 0)).all()
    valid &= usable(economy.traits) & jnp.isfinite(jnp.log(economy.price_level)).all()
    status = first_failure(
        (~valid, Status.INVALID_INPUT), (~(market_of(economy).bite < 1).all(), Status.DEGENERATE)
    )
    return dataclasses.replace(economy, status=status)


def check_economy(economy: object) -> None:
    """Refuse anything but one economy."""
    if not isinstance(economy, Economy):
        raise InputError(f"economy is a {type(economy).__name__}. Draw one with draw_economy.")
    check_shape("economy.minimum_wage", economy.minimum_wage, ("quarter", "region"))


def part_of(economy: Economy, quarters: Any = slice(None), regions: Any = slice(None)) -> Economy:
    """Some quarters and regions of an economy, each given as a slice, a mask or positions."""
    schedule, paths = jax.tree.map(
        lambda table: table[quarters][:, regions], (economy.minimum_wage, economy.paths)
    )
    rest = {"price_level": economy.price_level[quarters], "loadings": economy.loadings[:, regions]}
    return dataclasses.replace(economy, minimum_wage=schedule, paths=paths, **rest)


@jax.jit
def market_of(economy: Economy) -> Market:
    """The wage distributions of all groups. Each region has a market for each kind of worker."""
    level, dispersion, _ = (path.total for path in economy.paths)
    level += jnp.log(economy.price_level)[:, None]
    level = level[..., None] + kinds_of(economy.traits).premiums[None, None]
    tables = level, jnp.exp(dispersion)[..., None], economy.minimum_wage[..., None]
    level, power, minimum = (
        _by_market(jnp.where(economy.ok, jnp.broadcast_to(table, level.shape), jnp.nan))
        for table in tables
    )
    return Market(economy.wages, level, power, minimum, economy.effects)


def labour_force(economy: Economy) -> Float[Array, "quarter market 1"]:
    """The share of a region's population that would work in each market without a minimum."""
    return _by_market(
        _wanting_work(economy)[..., None] * kinds_of(economy.traits).shares[None, None]
    )


def workforce(economy: Economy) -> Float[Array, "quarter region kind"]:
    """Each kind's share of those who have a job."""
    jobs = by_kind(economy, labour_force(economy) * market_of(economy).employed)
    return jobs / jobs.sum(-1, keepdims=True)


def by_kind(economy: Economy, values: Array) -> Float[Array, "quarter region kind"]:
    """One value for each market, with the kinds of a region on an axis of their own."""
    return values.reshape(*economy.minimum_wage.shape, -1)


def _by_market(values: Array) -> Array:
    return values.reshape(len(values), -1, 1)


def _wanting_work(economy: Economy) -> Float[Array, "quarter region"]:
    _, _, employment = economy.paths
    return jax.nn.sigmoid(jnp.log(_EMPLOYMENT_ODDS) + employment.total)
