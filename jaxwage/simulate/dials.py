"""The settings of an economy and of its survey, each with the range in which it makes sense."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, fields
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxwage.errors import InputError, check_count, check_number
from jaxwage.numerics.checks import as_array, check_shape
from jaxwage.numerics.distributions import Number

Dials = TypeVar("Dials")


class Effects(eqx.Module):
    """What the minimum wage does, and how often jobs change hands.

    A worker's *free wage* is the one paid without a minimum. The dials act in this order.

    Args:
        job_loss: The share of those with a free wage below the minimum who have no job.
        non_compliance: The share of the rest of them who are paid their free wage.
        spillover: The share of the log gap between the free wage and the top of the reach that
            every other worker below that top gains. It lifts some from below the minimum past it.
        reach: The top of the reach is `1 + reach` times the minimum.
        spike: Of those who would still be below the minimum, the share paid exactly the minimum.
            The others find jobs like those above it, which leaves the hazard there as it was.
        turnover: The share of jobs that change hands in a quarter, whatever the minimum does.
        turnover_tilt: Turnover falls evenly with the rank of the free wage, from `1 + tilt` times
            its mean at the bottom to `1 - tilt` times at the top.
    """

    _: KW_ONLY
    job_loss: Number = 0.0
    non_compliance: Number = 0.0
    spillover: Number = 0.0
    reach: Number = 0.25
    spike: Number = 1.0
    turnover: Number = 0.1
    turnover_tilt: Number = 0.5


class Dynamics(eqx.Module):
    """How a quantity moves over regions and quarters: the sum of these parts, all off by default.

    Args:
        growth: A common rise each quarter.
        regional: The standard deviation of the regions' lasting differences.
        trends: That of the regions' own growth each quarter.
        bends: That of the steps of a random walk in each region's growth: a smooth trend.
        factors: That of the effect of three common AR(1) factors with coefficient 0.9. Half of
            its variance is the same in all regions, and half comes from their own loadings.
        walk: That of the steps of a common random walk.
        seasons: The amplitude of a yearly wave, on average; it varies between regions.
        season_drift: The standard deviation of shocks that change a region's seasons for good.
        noise: The standard deviation of each region's own AR(1) shocks.
        persistence: Their coefficient.
    """

    _: KW_ONLY
    growth: Number = 0.0
    regional: Number = 0.0
    trends: Number = 0.0
    bends: Number = 0.0
    factors: Number = 0.0
    walk: Number = 0.0
    seasons: Number = 0.0
    season_drift: Number = 0.0
    noise: Number = 0.0
    persistence: Number = 0.5


class Survey(eqx.Module):
    """How wages are sampled and reported.

    Args:
        size: The workers interviewed in each region and quarter.
        weight_spread: The standard deviation of the part of log weights that is unrelated to pay.
        oversampling: How many times as likely the lowest free wage is to be sampled as the
            highest, among workers of the same traits. The weights undo it.
        rounding: The share who report the nearest whole dollar, and at least one.
        top_code: Higher reports are replaced by this amount.
    """

    size: int = eqx.field(static=True, default=200)
    _: KW_ONLY
    weight_spread: Number = 0.0
    oversampling: Number = 1.0
    rounding: Number = 0.0
    top_code: Number | None = None

    def __check_init__(self) -> None:
        check_count("size", self.size)


class DialRange(NamedTuple):
    """A test of a dial's value, which NaN fails, and the same in words."""

    holds: Callable[[Any], Any]
    words: str


_SHARE = DialRange(lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
_POSITIVE = DialRange(lambda x: (x > 0) & (x < jnp.inf), "above 0 and finite")
_SPREAD = DialRange(lambda x: (x >= 0) & (x < jnp.inf), "0 or more, and finite")
RANGES: Mapping[str, DialRange] = {
    **dict.fromkeys(("job_loss", "non_compliance", "spike", "turnover_tilt", "rounding"), _SHARE),
    **dict.fromkeys(("regional", "trends", "factors", "walk", "seasons", "noise"), _SPREAD),
    **dict.fromkeys(("bends", "season_drift", "reach", "weight_spread", "rise"), _SPREAD),
    **dict.fromkeys(
        ("oversampling", "sigma", "b", "c", "scale", "initial", "bin_width"), _POSITIVE
    ),
    **dict.fromkeys(("chance", "raising"), _SHARE),
    "spillover": DialRange(lambda x: (x >= 0) & (x < 1), "at least 0 and below 1"),
    "turnover": DialRange(lambda x: (x >= 0) & (x <= 0.5), "between 0 and 0.5"),
    "spacing": DialRange(lambda x: (x >= 0) & (x <= 0.5), "between 0 and 0.5"),
    **dict.fromkeys(
        ("quantiles", "power"), DialRange(lambda x: (x > 0) & (x < 1), "between 0 and 1")
    ),
    **dict.fromkeys(("growth", "inflation"), DialRange(lambda x: abs(x) < jnp.inf, "finite")),
    "persistence": DialRange(lambda x: abs(x) < 1, "above -1 and below 1"),
    "top_code": DialRange(lambda x: x > 0, "above 0"),
}


def check_dial(name: str, value: Any, argument: str | None = None) -> float:
    """Refuse a dial that is known before tracing and lies out of its range."""
    number = value.item() if getattr(value, "shape", None) == () else value
    check_number(argument or name, number, RANGES[name].holds, f"a number, {RANGES[name].words}")
    return float(number)


def settings(dials: Any) -> dict[str, Any]:
    """The dials that have a range, by name. Only the top code may be left unset."""
    values = {field.name: getattr(dials, field.name) for field in fields(dials)}
    if values.get("top_code") is None:
        values.pop("top_code", None)
    return {name: value for name, value in values.items() if name in RANGES}


def as_number(name: str, value: Any) -> Array:
    """One float of the default precision."""
    number = as_array(name, value)
    check_shape(name, number, ())
    return number.astype(float)


def read_dials(name: str, dials: Dials, kind: type, example: str) -> Dials:
    """The dials as arrays, so that other values need no new compilation."""
    if not isinstance(dials, kind):
        raise InputError(f"{name} is a {type(dials).__name__}. Give one like simulate.{example}.")
    for dial, value in settings(dials).items():
        as_number(dial, value)
    return jax.tree.map(lambda value: jnp.asarray(value, dtype=float), dials)


def read_survey(survey: Survey) -> Survey:
    """As `read_dials`, for a survey."""
    return read_dials("survey", survey, Survey, "Survey(size=200)")


def in_range(*groups: Any) -> Bool[Array, ""]:
    """Whether every dial of these modules, or of these dicts, lies in its range."""
    named = [group if isinstance(group, dict) else settings(group) for group in groups]
    return jnp.array([RANGES[k].holds(v) for group in named for k, v in group.items()]).all()
