"""The wage hazard: the spike, the joint test of no spillover, and the test that one spike fits.

Bins and bands are named where their defaults would differ from sample to sample, so that one
program serves a design. Without an effect, the minimum changes no wage unless the name says so.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import jaxwage as jw
from benchmarks.default_tests.harness import Design, Test, data_file

YEARS = 4
PAPERS_BANDS = (-0.4, -0.2, 0, 0.1, 0.3, 0.5, 1, 1.5, 2)
FORMER = {"heaping": "none", "inference": "analytic"}
MODEL = {"bins": np.arange(6.4, 14.1, 0.2), "bands": [-0.4, 0, 0.2, 0.4, 0.8, 1.2, 1.6, 2.0]}
MODEL |= {"segments": [], "covariates": "C(region) + C(year)"}
CLUSTERED = MODEL | {"cluster": "region"}
MONTHLY = {"bins": 200 * MODEL["bins"], "bands": 200 * np.array(MODEL["bands"]), "deflator": "cpi"}
CPS = {"bins": np.arange(8, 21.01, 0.1), "bands": "paper", "segments": [], "weights": "orgwgt"}
CPS |= {"covariates": "C(state) + C(year)"}


def enforce(
    rng: np.random.Generator, wages: Any, minimums: Any, spike: float, spillover: float
) -> np.ndarray:
    """Of those paid less, a share moves to the minimum, and another to at most 10% above it."""
    chance, low = rng.random(len(wages)), wages < minimums
    above = minimums * (1 + 0.1 * rng.random(len(wages)))
    wages = np.where(low & (chance < spike + spillover), above, wages)
    return np.where(low & (chance < spike), minimums, wages)


def regions(
    rng: np.random.Generator,
    effect: bool,
    *,
    count: int = 20,
    shocks: float = 1.0,
    skew: float = 0.0,
    spike: float = 0.0,
    size: tuple[float, float] = (0.02, 0.06),
    monthly: bool = False,
) -> pd.DataFrame:
    """40,000 workers in regions whose minimums rise independently.

    With `shocks`, regions differ in the level and spread of wages, and in a local pay scale.
    The size of the region of rank r is proportional to r to the power of minus `skew`.
    """
    shares = np.arange(1.0, count + 1) ** -skew
    cells = np.repeat(
        np.arange(count * YEARS), np.repeat(10_000 * shares / shares.sum(), YEARS).astype(int)
    )
    region, year = np.divmod(cells, YEARS)
    steps = np.cumsum(rng.integers(0, 2, (count, YEARS)), axis=1) + rng.integers(0, 5, (count, 1))
    minimums = (7 + 0.5 * steps)[region, year]
    level = rng.normal(0, 0.05, (count, 1)) + rng.normal(0, 0.02, (count, YEARS))
    spread = 0.35 * np.exp(shocks * rng.normal(0, 0.1, count))
    wages = rng.lognormal(2.5 + shocks * level[region, year], spread[region])
    on_scale = rng.random(len(wages)) < 0.03 * shocks
    wages = np.where(on_scale, rng.normal(rng.uniform(7, 14, count)[region], 0.3), wages)
    cpi = np.ones(len(wages))
    if monthly:
        cpi = 1.04**year
        wages, minimums = 200 * wages * cpi, 50 * np.round(4 * minimums * cpi)
        unit = rng.choice([0.01, 50, 100, 500], len(wages), p=[0.6, 0.1, 0.25, 0.05])
        wages = unit * np.maximum(np.round(wages / unit), 1)
    wages = enforce(rng, wages, minimums, spike + effect * size[0], effect * size[1])
    return pd.DataFrame({"wage": wages, "mw": minimums, "region": region, "year": year, "cpi": cpi})


def national(rng: np.random.Generator, effect: bool) -> pd.DataFrame:
    """A year without a minimum and a year with one, in a currency of large amounts."""
    year = np.arange(30_000) % 2
    wages, minimums = rng.lognormal(np.log(1.25e6) + 0.02 * year, 0.35), 1e6 * year
    wages = enforce(rng, wages, minimums, 0.012 * effect, 0.05 * effect)
    return pd.DataFrame({"wage": wages, "mw": minimums, "year": year})


@cache
def cps() -> tuple[pd.DataFrame, np.ndarray]:
    """The workers of the states at the federal minimum, and the other states' two minimums."""
    workers = pd.read_parquet(data_file("cps_org_2022_2023.parquet")).dropna(subset="wage")
    prices = pd.read_csv(data_file("cpi_quarterly.csv"))
    workers = workers.merge(prices, on=["year", "quarter"])
    workers["cpi"] = workers["cpi_u"] / workers["cpi_u"].max()
    laws = workers.pivot_table("mw", "state", "year", aggfunc="max")
    federal = workers[workers["state"].isin(laws.index[laws.max(axis=1) == 7.25])]
    federal = federal.assign(state=pd.factorize(federal["state"], sort=True)[0])
    columns = ["wage", "state", "year", "orgwgt", "cpi"]
    return federal[columns], laws[laws.min(axis=1) > 9].to_numpy()


def placebo_laws(rng: np.random.Generator, effect: bool) -> pd.DataFrame:
    workers, laws = cps()
    minimums = rng.permutation(laws)[workers["state"], workers["year"] - 2022]
    wages = enforce(rng, workers["wage"].to_numpy(), minimums, 0.025 * effect, 0.07 * effect)
    return workers.assign(wage=wages, mw=minimums)


def whole_dollar_laws(rng: np.random.Generator, _: bool) -> pd.DataFrame:
    workers, _ = cps()
    laws = np.sort(rng.integers(10, 16, (20, 2)), axis=1).astype(float)
    return workers.assign(mw=laws[workers["state"], workers["year"] - 2022])


def deflated_by_hand(rng: np.random.Generator, _: bool) -> pd.DataFrame:
    workers = placebo_laws(rng, False)
    return workers.assign(wage=workers["wage"] / workers["cpi"], mw=workers["mw"] / workers["cpi"])


def without_effect(name: str, draw: Any, **options: Any) -> Design:
    """The default bands, in bins as wide as the default ones."""
    model = CPS | {"bins": np.arange(8, 21.1, 0.18), "bands": 1.8 * np.array(PAPERS_BANDS)}
    return Design(name, draw, tests(**model | options), samples=200, powered=False, real=True)


def tests(*names: str, **options: Any) -> Test:
    def p_values(workers: pd.DataFrame, seed: int) -> dict[str, float]:
        fit = jw.fit_wage_hazard(workers, "wage", minimum_wage="mw", seed=seed, **options)
        bands = fit.estimates[fit.estimates["kind"] == "bands"]
        found: dict[str, Callable[[], float]] = {
            "spike": lambda: bands["p_value"][bands["low"] == 0].item(),
            "no spillover": lambda: fit.joint_test().p_value,
            "one spike fits": lambda: fit.spike_test().p_value,
        }
        return {f"Hazard: {name}": found[name]() for name in names or ("spike", "no spillover")}

    return p_values


def clustered(
    name: str, draw: Any, samples: int = 200, real: bool = False, **options: Any
) -> Design:
    return Design(name, draw, tests(**options), tests(**options | FORMER), samples, real=real)


def spike_that_grows(rng: np.random.Generator, effect: bool) -> pd.DataFrame:
    return regions(rng, False, spike=0.1 * effect)


BINDING = partial(regions, shocks=0, spike=0.6, size=(0, 0.05))
DESIGNS = [
    Design("Independent workers", partial(regions, shocks=0, size=(0.012, 0.04)), tests(**MODEL)),
    Design("A new national minimum", national, tests(covariates="C(year)"), samples=200),
    clustered("20 regions", regions, **CLUSTERED),
    clustered("8 regions", partial(regions, count=8, size=(0.03, 0.2)), **CLUSTERED),
    clustered("50 unequal regions", partial(regions, count=50, skew=1), **CLUSTERED),
    clustered(
        "Monthly pay in heaps, inflation", partial(regions, monthly=True), **CLUSTERED | MONTHLY
    ),
    Design("20 regions, no cluster=", regions, tests(**MODEL), samples=200, powered=False),
    Design("A spike at many levels", BINDING, tests("no spillover", **MODEL), samples=200),
    Design(
        "A spike at many levels, spike='varying'",
        BINDING,
        tests("no spillover", spike="varying", **MODEL),
        samples=200,
    ),
    Design(
        "20 regions, a spike that grows",
        spike_that_grows,
        tests("one spike fits", **CLUSTERED),
        samples=200,
    ),
    clustered("CPS placebo laws", placebo_laws, 600, True, cluster="state", **CPS),
    clustered(
        "CPS placebo laws, deflated",
        placebo_laws,
        400,
        True,
        cluster="state",
        deflator="cpi",
        **CPS,
    ),
    Design(
        "CPS placebo laws, no cluster=",
        placebo_laws,
        tests(**CPS),
        samples=100,
        powered=False,
        real=True,
    ),
    without_effect("CPS placebo laws, deflated by hand", deflated_by_hand, cluster="state"),
    without_effect("CPS whole-dollar laws", whole_dollar_laws, cluster="state"),
    without_effect(
        "CPS whole-dollar laws, deflated", whole_dollar_laws, cluster="state", deflator="cpi"
    ),
    without_effect("CPS whole-dollar laws, no cluster=", whole_dollar_laws),
]
