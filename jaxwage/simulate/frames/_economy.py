"""An economy and its survey, as DataFrames."""

from collections.abc import Hashable, Sequence
from math import prod
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxwage import simulate
from jaxwage.errors import InputError, check_count, check_limit, raise_faults
from jaxwage.frames.calls import key_from, raise_unless_ok, takes_tables, warn
from jaxwage.frames.columns import Names
from jaxwage.numerics.distributions import Distribution
from jaxwage.programs.host import in_float64, to_numpy
from jaxwage.programs.running import launch, run
from jaxwage.simulate._economy import DISPERSION, EFFECTS, EMPLOYMENT, WAGE_LEVEL, WAGES
from jaxwage.simulate._survey import SURVEY
from jaxwage.simulate._traits import Trait, levels_of, read_traits, usable
from jaxwage.simulate._truth import mean_wages
from jaxwage.simulate.dials import Dynamics, Effects, Survey, check_dial, settings
from jaxwage.simulate.frames._result import SimulatedEconomy
from jaxwage.simulate.frames._schedule import MOST_CELLS, Schedule, from_frame, from_values

MOST_WORKERS, MOST_PREDICTORS = 30_000_000, 100
_LEAST_BITE, _MOST_BITE = 0.005, 0.95
_DEFAULT_COLUMNS = {"unit": "region", "time": "date", "minimum_wage": "minimum_wage"}
_WORKER_COLUMNS = ("wage", "weight", "true_wage", "free_wage", "leaver", "joiner")


@takes_tables
@in_float64
def simulate_economy(
    schedule: Any = None,
    *,
    unit: Hashable = "region",
    time: Names = "date",
    minimum_wage: Hashable = "minimum_wage",
    regions: int | None = None,
    quarters: int | None = None,
    start: Any = None,
    wages: Distribution = WAGES,
    effects: Effects = EFFECTS,
    wage_level: Dynamics = WAGE_LEVEL,
    dispersion: Dynamics = DISPERSION,
    employment: Dynamics = EMPLOYMENT,
    traits: Trait | Sequence[Trait] = (),
    inflation: float = 0.0,
    predictors: int = 0,
    survey: Survey = SURVEY,
    seed: int = 0,
) -> SimulatedEconomy:
    """Draw an economy under a minimum wage and survey it, keeping the truth beside the data.

    Args:
        schedule: The minimum wages: a long DataFrame, an array by quarter and region, a list by
            quarter for all regions, or one number; 0 means none. By default half of the regions
            raise theirs at random dates.
        unit: The DataFrame's column of regions.
        time: Its column of quarters, or two such as `["year", "quarter"]`.
        minimum_wage: Its column of minimum wages.
        regions: Their number, if the schedule does not set it; by default 20.
        quarters: Likewise; by default 40.
        start: The first quarter, if the schedule has no dates; by default 2010Q1.
        wages: `simulate.Lognormal` or `simulate.SinghMaddala`. By default the median is 15.
        effects: Job loss, non-compliance, spillovers, the spike and turnover.
        wage_level: How the log of the real median wage moves over regions and quarters.
        dispersion: How the log of the spread of log wages moves.
        employment: How the log odds of wanting a job move.
        traits: Covariates of workers, as in `simulate.Trait("educ", [0, 0.2, 0.4])`.
        inflation: The rise of the log price level each quarter. All amounts are nominal.
        predictors: The number of series from `simulate.draw_predictors` to add to the panel.
        survey: The sample size, weights, rounding and top code.
        seed: Drives all draws. With the same seed, other dials meet the same shocks.
    """
    dials: dict[str, Any] = {"wages": wages, "effects": effects, "wage_level": wage_level}
    dials |= {"dispersion": dispersion, "employment": employment}
    _check_dials(dials | {"survey": survey})
    dials |= {"traits": _read_traits(traits), "inflation": check_dial("inflation", inflation)}
    check_count("predictors", predictors, least=0)
    check_limit("predictors", predictors, MOST_PREDICTORS)
    schedule_key, economy_key, sample_key, predictor_key = launch(
        _four_keys, key_from(seed), light=True
    )
    if not isinstance(schedule, pd.DataFrame):
        _refuse_columns(unit=unit, time=time, minimum_wage=minimum_wage)
        known = from_values(schedule_key, schedule, regions, quarters, start)
    elif regions is None and quarters is None and start is None:
        known = from_frame(schedule, unit, time, minimum_wage)
    else:
        raise InputError("The schedule sets regions, quarters and start. Leave them out.")
    remedy = "Lower the survey's size, or draw several economies."
    check_limit("workers", known.values.size * survey.size, MOST_WORKERS, remedy)
    groups = known.values.size * prod(levels_of(dials["traits"]))
    check_limit("groups (quarters by regions by the levels of each trait)", groups, MOST_CELLS)

    # As arrays, other values of the dials need no new compilation.
    dials = jax.tree.map(lambda dial: np.asarray(dial, float), dials)
    economy = run(simulate.draw_economy, economy_key, known.values, light=True, **dials)
    raise_unless_ok(economy, "The economy")
    settings_of_survey = jax.tree.map(lambda dial: np.asarray(dial, float), survey)
    sample = run(simulate.draw_sample, sample_key, economy, settings_of_survey, heavy=True)
    panel = _panel(known, economy, sample)
    if predictors:
        series = run(simulate.draw_predictors, predictor_key, economy, predictors, heavy=True)
        panel = panel.assign(**{f"predictor_{n}": each.ravel() for n, each in enumerate(series, 1)})
    title = f"A simulated economy of {len(known.regions)} regions and {len(known.dates)} quarters"
    shown = ", ".join(f"{name}={float(value):g}" for name, value in settings(effects).items())
    notes = [*known.notes, f"{shown}; {survey.size:,} workers a region and quarter; seed {seed}."]
    notes += _bite_notes(panel)
    if np.isnan(panel["true_mean_wage"].to_numpy()).any():
        notes.append("true_mean_wage is NaN where the tail makes the mean infinite, or nearly so.")
    parts = to_numpy((economy, survey))
    return SimulatedEconomy(title, notes, _workers(panel, sample, economy), panel, *parts)


def _four_keys(key: Any) -> list[Any]:
    return list(jax.random.split(key, 4))


def _check_dials(groups: dict[str, Any]) -> None:
    """Name every dial that is out of range; the array face could only give a status."""
    kinds, faults = {"wages": Distribution, "effects": Effects, "survey": Survey}, []
    for argument, group in groups.items():
        if not isinstance(group, kind := kinds.get(argument, Dynamics)):
            example = "Lognormal" if kind is Distribution else kind.__name__
            faults.append(f"{argument}={group!r} must be made as simulate.{example}(...).")
            continue
        for name, value in settings(group).items():
            try:
                check_dial(name, value)
            except InputError as error:
                faults.append(f"In {argument}, {error}")
    raise_faults(faults)


def _refuse_columns(**names: Any) -> None:
    """Elsewhere `minimum_wage=9` may be a number; here it would be passed over in silence."""
    for argument, name in names.items():
        if not (isinstance(name, str) and name == _DEFAULT_COLUMNS[argument]):
            raise InputError(
                f"{argument}={name!r} names a column, but schedule is no DataFrame. Give the "
                f"minimum wages first, as in simulate_economy(7.25), and leave {argument}= out."
            )


def _bite_notes(panel: pd.DataFrame) -> list[str]:
    """Say so where the schedule and the wages seem to be in different units or prices."""
    remedy = "Set the wages' scale, or inflation, to suit the schedule."
    bite = panel["bite"].where(panel["minimum_wage"] > 0)
    if bite.max() > _MOST_BITE:
        cell = panel.iloc[int(np.nanargmax(bite))]
        where = f"In {cell['region']} in {cell['date']} the minimum of {cell['minimum_wage']:g}"
        return [warn(f"{where} is above {cell['bite']:.0%} of free wages. {remedy}")]
    if (unbound := int((bite < _LEAST_BITE).sum())) > bite.count() / 4:
        rows = f"In {unbound:,} of the panel's {len(panel):,} rows"
        return [f"{rows} the minimum is above less than {_LEAST_BITE:.1%} of free wages. {remedy}"]
    return []


def _read_traits(given: Trait | Sequence[Trait]) -> tuple[Trait, ...]:
    traits = run(read_traits, given, light=True) if given else read_traits(given)
    for trait in traits:
        if trait.name in ("date", "year", *_WORKER_COLUMNS):
            raise InputError(f"The name {trait.name!r} is taken. Give the trait another.")
        if not run(usable, [trait], light=True):
            raise InputError(
                f"The trait {trait.name!r} has premiums {trait.premiums} and shares "
                f"{trait.shares}. Give finite numbers, with no share below 0 and one above it."
            )
    return traits


def _true_columns(economy: simulate.Economy) -> tuple[Any, Any, Any]:
    return economy.employment, mean_wages(economy), economy.bite


def _panel(schedule: Schedule, economy: simulate.Economy, sample: simulate.Sample) -> pd.DataFrame:
    dates, regions = schedule.dates.repeat(len(schedule.regions)), schedule.regions
    names = "true_employment", "true_mean_wage", "bite"
    truths = zip(names, run(_true_columns, economy, light=True), strict=True)
    numbers = {
        "minimum_wage": schedule.values,
        "price_level": np.repeat(np.asarray(economy.price_level), len(regions)),
        "employment": sample.employment,
        "mean_wage": np.average(sample.wages, axis=-1, weights=sample.weights),
        **dict(truths),
    }
    codes = np.tile(np.arange(len(regions)), len(schedule.dates))
    labels = {"region": pd.Categorical.from_codes(codes, regions.rename(None)), "date": dates}
    # The quarters of a fiscal year are in order only beside that year.
    labels |= {"year": dates.qyear.to_numpy(np.int16), "quarter": dates.quarter.to_numpy(np.int16)}
    return pd.DataFrame(labels | {name: np.ravel(values) for name, values in numbers.items()})


def _workers(
    panel: pd.DataFrame, sample: simulate.Sample, economy: simulate.Economy
) -> pd.DataFrame:
    cells = np.arange(len(panel)).repeat(sample.wages.shape[-1])
    workers = panel.loc[:, :"price_level"].take(cells).reset_index(drop=True)
    for name in _WORKER_COLUMNS:
        workers[name] = getattr(sample, f"{name}s").ravel()
    places = np.indices((len(panel), *levels_of(economy.traits)), np.int32)[1:]
    for trait, levels in zip(economy.traits, places, strict=True):
        workers[trait.name] = levels.ravel().astype(np.int16)[np.ravel(sample.group)]
    return workers
