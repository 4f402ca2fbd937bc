"""Synthetic controls: the pooled test, its follow-up tables, and the test of one treated unit."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxwage as jw
from benchmarks.default_tests.harness import Design, data_file

PRE, POST = 16, 4
KEYS = {"unit": "unit", "time": "date"}
Outcomes = Callable[[np.random.Generator, int, int, int], np.ndarray]
"""Takes a generator and the numbers of dates, treated units and donors."""


class Sample(NamedTuple):
    """A panel whose first units are treated."""

    panel: pd.DataFrame
    events: pd.DataFrame
    donors: Any


def independent(rng: np.random.Generator, dates: int, treated: int, donors: int) -> np.ndarray:
    """Normal noise of 1% about one level."""
    return 1 + 0.01 * rng.normal(size=(dates, treated + donors))


def factors(rng: np.random.Generator, dates: int, treated: int, donors: int) -> np.ndarray:
    """Adds a level for each unit, and two random walks on which units load unequally."""
    units = treated + donors
    common = rng.normal(size=(dates, 2)).cumsum(0) @ rng.normal(size=(2, units))
    return independent(rng, dates, treated, donors) + 0.003 * common + rng.normal(0, 0.01, units)


def walks(rng: np.random.Generator, dates: int, treated: int, donors: int) -> np.ndarray:
    """A random walk for each unit, with heavy-tailed steps."""
    return 1 + 0.004 * rng.standard_t(4, (dates, treated + donors)).cumsum(0)


def higher(rng: np.random.Generator, dates: int, treated: int, donors: int) -> np.ndarray:
    """Levels that differ by twice the noise, and are one such deviation higher if treated."""
    levels = rng.normal(size=treated + donors) + (np.arange(treated + donors) < treated)
    return independent(rng, dates, treated, donors) + 0.02 * levels


def noisier(rng: np.random.Generator, dates: int, treated: int, donors: int) -> np.ndarray:
    """Twice the noise in the treated units."""
    scale = 1 + (np.arange(treated + donors) < treated)
    return 1 + scale * (independent(rng, dates, treated, donors) - 1)


def counties(rng: np.random.Generator, dates: int, treated: int, donors: int) -> np.ndarray:
    """Ten units in a row share a shock of half their own noise."""
    shocks = 0.005 * rng.normal(size=(dates, (treated + donors) // 10))
    return independent(rng, dates, treated, donors) + shocks.repeat(10, 1)


@cache
def _teen_employment(years: tuple[int, int]) -> np.ndarray:
    """The states whose minimum stood still from the first of these years to the last."""
    rows = pd.read_csv(data_file("teen_state_quarter_1979_2019.csv.gz"))
    rows = rows.merge(pd.read_csv(data_file("minwage_state_quarter.csv.gz")))
    wide = rows[rows["year"].between(*years)].pivot(index=["year", "quarter"], columns="state")
    return wide["epop"].loc[:, np.ptp(wide["mw_mean"].to_numpy(), axis=0) < 0.005].to_numpy()


def teens(
    years: tuple[int, int], rng: np.random.Generator, dates: int, treated: int, donors: int
) -> np.ndarray:
    """Real teen employment rates, for states and a run of quarters drawn at random."""
    rates = _teen_employment(years)
    first = rng.integers(len(rates) - dates + 1)
    return rates[first : first + dates, rng.permutation(rates.shape[1])[: treated + donors]]


@cache
def _teens_by_division() -> pd.DataFrame:
    rows = pd.read_csv(data_file("teen_state_quarter_1979_2019.csv.gz"))
    wide = rows.pivot(index=["year", "quarter"], columns=["division", "state"], values="epop")
    return wide.dropna(axis=1)


def two_divisions(rng: np.random.Generator, _: bool) -> Sample:
    """The states of two census divisions are said to be treated, within five quarters."""
    wide = _teens_by_division()
    divisions = wide.columns.get_level_values("division")
    treated = divisions.isin(rng.choice(divisions.unique(), 2, replace=False))
    dates, units = pd.period_range("1979Q1", periods=len(wide), freq="Q"), np.arange(wide.shape[1])
    names = rng.permutation(units)
    starts = rng.integers(24, 145) + rng.integers(5, size=treated.sum())
    events = pd.DataFrame({"unit": names[treated], "start": dates[starts], "pre": 20, "post": 12})
    columns = {"unit": np.tile(names, len(dates)), "date": dates.repeat(len(units))}
    return Sample(pd.DataFrame(columns | {"y": wide.to_numpy().ravel()}), events, names[~treated])


def draw(
    outcomes: Outcomes,
    treated: int,
    donors: int,
    starts: int,
    size: float,
    rng: np.random.Generator,
    effect: bool,
) -> Sample:
    """Events on `starts` consecutive dates, each of which multiplies the outcome by 1 + `size`."""
    dates = pd.period_range("2000Q1", periods=PRE + POST + starts - 1, freq="Q")
    values = outcomes(rng, len(dates), treated, donors)
    first = PRE + np.arange(treated) % starts
    values[:, :treated] *= 1 + effect * size * (np.arange(len(dates))[:, None] >= first)
    units = np.arange(treated + donors)
    columns = {"unit": np.tile(units, len(dates)), "date": dates.repeat(len(units))}
    events = pd.DataFrame({"unit": units[:treated], "start": dates[first]})
    panel = pd.DataFrame(columns | {"y": values.ravel()})
    return Sample(panel, events.assign(pre=PRE, post=POST), range(treated, len(units)))


def pooled(sample: Sample, _: int, *, tables: bool = False, **options: str) -> dict[str, float]:
    """The pooled test, and with `tables` one row of each follow-up table."""
    given = {"events": sample.events, "donors": sample.donors}
    study = jw.pool_synthetic_controls(sample.panel, "y", **KEYS, **given, **options)
    found = {"pooled": study.tidy()["p_value"].iloc[-1]}
    if tables:
        ranks = study.rank_tests()["p_value"]
        found |= {
            "before the start": study.pre_treatment()["p_value"].iloc[-1],
            "event time": study.event_time(2)["p_value"].iloc[-1],
            "trimmed events": study.trim_events(2)["p_value"].iloc[2],
            "trimmed donors": study.trim_donors([2])["p_value"].iloc[0],
            "Kolmogorov-Smirnov, zero effect": ranks[0],
            "Anderson-Darling, zero effect": ranks[1],
            "Kolmogorov-Smirnov, constant effect": ranks[2],
            "Anderson-Darling, constant effect": ranks[3],
        }
    return {f"Synthetic controls: {name}": p_value for name, p_value in found.items()}


def single(sample: Sample, _: int) -> dict[str, float]:
    """Both tests of one treated unit."""
    event = {"treated": 0, "start": sample.events["start"][0]}
    table = jw.fit_synthetic_control(sample.panel, "y", **KEYS, **event).tidy().set_index("term")
    return {
        "Synthetic controls: one unit's effect": table["p_value"]["effect"],
        "Synthetic controls: one unit's MSPE ratio": table["p_value"]["mspe_ratio"],
    }


def _pooled(name: str, *design: object, tables: bool = False, **options: int) -> Design:
    test = partial(pooled, tables=tables)
    former = partial(test, inference="uniform")
    unaffected = ("before the start", "constant effect")
    return Design(name, partial(draw, *design), test, former, unaffected=unaffected, **options)


# A two-sided test of one unit needs 38 donors to reach 5%, and only the early years have them.
EARLY, RECENT = partial(teens, (1981, 1985)), partial(teens, (1998, 2005))
DESIGNS = [
    _pooled("10 staggered events, 30 donors", factors, 10, 30, 5, 0.007, samples=300),
    _pooled("20 events on 20 donors", independent, 20, 20, 1, 0.0045, tables=True, samples=300),
    _pooled("100 events on 20 donors", independent, 100, 20, 1, 0.0035, samples=300),
    _pooled("Random walks, 40 events on 10 donors", walks, 40, 10, 3, 0.012, samples=300),
    _pooled("Treated units above their donors", higher, 20, 20, 1, 0.005, samples=100),
    _pooled("Treated units twice as noisy", noisier, 20, 20, 1, 0.007, samples=100),
    _pooled("Counties that share state shocks", counties, 60, 60, 1, 0.004, samples=100),
    _pooled("Placebo laws on teen employment", RECENT, 16, 16, 4, -0.06, samples=100, real=True),
    Design(
        "Placebo laws in two census divisions",
        two_divisions,
        pooled,
        samples=200,
        powered=False,
        real=True,
    ),
    Design("One unit, 39 donors", partial(draw, factors, 1, 39, 1, 0.025), single, samples=200),
    Design("One unit twice as noisy", partial(draw, noisier, 1, 39, 1, 0.025), single, samples=200),
    Design(
        "One placebo law on teen employment",
        partial(draw, EARLY, 1, 39, 1, -0.3),
        single,
        samples=800,
        real=True,
    ),
]
