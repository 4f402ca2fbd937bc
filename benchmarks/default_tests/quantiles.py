"""Does the joint test find an effect on the percentiles, by a comparator or a control group?"""

import re
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import jaxwage as jw
from benchmarks.default_tests.harness import Design, data_file

Generator = np.random.Generator
Workers = Callable[[Generator, int], pd.DataFrame]
"""Draws that many samples: before and after, and then the same for a control group."""
Recorded = Callable[[Generator, pd.DataFrame], Any]

PAIR = {"time": "after", "before": 0, "after": 1}
LOW = [0.01, 0.02, 0.03, 0.05, 0.1, 0.25]
SPREAD_OUT = [0.1, 0.12, 0.15, 0.2, 0.25, 0.3, 0.35]
METHODS = {
    "changes_in_changes": "Quantiles: changes-in-changes",
    "quantile_did": "Quantiles: difference-in-differences",
}


def _layout(samples: int, size: int) -> pd.DataFrame:
    sample = np.repeat(np.arange(samples), size)
    return pd.DataFrame({"after": sample % 2, "treated": sample < 2})


def lognormal(size: int, mean: float = 3, spread: float = 0.55, growth: float = 0.03) -> Workers:
    def draw(rng: Generator, samples: int) -> pd.DataFrame:
        data = _layout(samples, size)
        return data.assign(wage=rng.lognormal(mean + growth * data["after"], spread))

    return draw


def clustered(count: int, inequality: float) -> Workers:
    """Each cluster has its own level, and a shock to its level and spread in each period."""

    def draw(rng: Generator, samples: int) -> pd.DataFrame:
        data, shares = _layout(samples, 2_000), rng.lognormal(0, inequality, count)
        own = rng.choice(count, len(data), p=shares / shares.sum())
        own[np.arange(len(data)) % 2_000 < count] = np.tile(np.arange(count), samples)
        cluster = own + count * ~data["treated"].to_numpy()
        cell = cluster, data["after"].to_numpy()
        level = rng.normal(3, 0.1, (2 * count, 1)) + rng.normal(0, 0.05, (2 * count, 2))
        spread = rng.lognormal(np.log(0.5), 0.1, (2 * count, 2))
        return data.assign(wage=rng.lognormal(level[cell], spread[cell]), cluster=cluster)

    return draw


def cells(count: int, *, unlike: bool) -> Workers:
    """Irrelevant dummies or, if `unlike`, cells that differ in size, level and spread."""

    def draw(rng: Generator, samples: int) -> pd.DataFrame:
        data, shares = _layout(samples, 1_000), np.exp(np.linspace(-1, 1, count) * unlike)
        cell = rng.choice(count, len(data), p=shares / shares.sum())
        level, spread = rng.normal(0, [[0.2], [0.2]], (2, count)) * unlike
        wage = rng.lognormal(3 + level[cell], 0.5 * np.exp(spread[cell]))
        return data.assign(wage=wage, cell=cell, age=rng.uniform(20, 60, len(data)))

    return draw


def schooled(rng: Generator, samples: int) -> pd.DataFrame:
    data = _layout(samples, 3_000)
    educ = rng.choice(4, len(data), p=[0.15, 0.35, 0.3, 0.2])
    return data.assign(educ=educ, wage=rng.lognormal(2.75 + 0.3 * educ, 0.4))


@cache
def _cps() -> pd.DataFrame:
    workers = pd.read_parquet(data_file("cps_org_2022_2023.parquet")).dropna(subset="wage")
    minimum = workers.groupby(["statefips", "year"])["mw"].max().unstack()
    workers["raised"] = workers["statefips"].map(minimum[2023] > minimum[2022])
    columns = ["year", "statefips", "raised", "educ", "female", "wage", "orgwgt"]
    return workers[columns].rename(columns={"orgwgt": "weight"})


def cps_shuffled(rng: Generator, samples: int) -> pd.DataFrame:
    """Workers of both years, with labels drawn by lot."""
    rows = _cps().iloc[rng.integers(len(_cps()), size=3_000 * samples)].reset_index(drop=True)
    return pd.concat([_layout(samples, 3_000), rows], axis=1)


@cache
def _unraised() -> list[pd.DataFrame]:
    return [year for _, year in _cps().query("not raised").groupby("year")]


def cps_placebo_law(rng: Generator, _: int) -> pd.DataFrame:
    """Half of the states whose minimum stayed put are said to have raised it in 2023."""
    states, parts = _unraised()[0]["statefips"].unique(), []
    chosen = rng.choice(states, len(states) // 2, replace=False)
    for treated in (True, False):
        for year in _unraised():
            rows = np.flatnonzero(year["statefips"].isin(chosen) == treated)
            parts.append(year.iloc[rng.choice(rows, 3_000, replace=False)])
    return pd.concat([_layout(4, 3_000), pd.concat(parts, ignore_index=True)], axis=1)


def cps_placebo_states(rng: Generator, _: int) -> pd.DataFrame:
    """All workers of those states, of which five are said to have raised it."""
    workers = pd.concat(_unraised(), ignore_index=True).drop(columns="raised")
    chosen = rng.choice(workers["statefips"].unique(), 5, replace=False)
    return workers.assign(treated=workers["statefips"].isin(chosen), after=workers["year"] - 2022)


def rounded(shares: dict[float, float], prices: float = 1) -> Recorded:
    """These shares of the workers round to each unit. Later wages are then divided by `prices`."""

    def record(rng: Generator, data: pd.DataFrame) -> Any:
        unit = rng.choice(list(shares), len(data), p=list(shares.values()))
        nominal = np.maximum(np.round(data["wage"] / unit), 1) * unit
        return nominal / prices ** (1 + data["after"])

    return record


def complying(minimum: float) -> Recorded:
    return lambda _, data: np.maximum(data["wage"], minimum * data["after"])


def _sampler(draw: Workers, samples: int, lift: float, record: Recorded | None) -> Any:
    """An effect lifts the treated's later log wages by `lift` up to their 30th percentile.

    It then fades, and is gone at the 45th.
    """

    def sample(rng: Generator, effect: bool) -> pd.DataFrame:
        data = draw(rng, samples)
        if effect:
            hit = data["treated"] & (data["after"] == 1)
            fading = np.interp(data["wage"], data["wage"][hit].quantile([0.3, 0.45]), [1, 0])
            data["wage"] *= np.exp(lift * hit * fading)
        return data if record is None else data.assign(wage=record(rng, data))

    return sample


def _estimate(function: Any, data: pd.DataFrame, seed: int, **options: Any) -> Any:
    """With `bin_width="advised"`, do as the warning of a first call says."""
    columns = {"weights": "weight", "cluster": "cluster"}
    options |= {argument: name for argument, name in columns.items() if name in data}
    if options.get("bin_width") == "advised":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jw.JaxwageWarning)
            first = function(data, "wage", **PAIR, **options | {"bin_width": None})
        advice = re.search(r"bin_width=([\d.]*\d)", " ".join(first.notes))
        options["bin_width"] = advice and float(advice[1])
    return function(data, "wage", seed=seed, **PAIR, **options)


def by_comparator(
    name: str,
    draw: Workers,
    lift: float,
    record: Recorded | None = None,
    *,
    former: dict[str, Any] | None = None,
    samples: int = 400,
    **options: Any,
) -> Design:
    """`former` has the arguments that change for the earlier default, or the earlier advice."""
    label = "Quantiles: spillovers" + " with covariates" * ("covariates" in options)

    def test(given: dict[str, Any]) -> Any:
        return lambda data, seed: {
            label: _estimate(jw.estimate_spillovers, data, seed, **given).joint_p_value
        }

    earlier = None if former is None else test(options | former)
    sample = _sampler(draw, 2, lift, record)
    return Design(name, sample, test(options), earlier, samples, real=name.startswith("CPS"))


def by_control_group(
    name: str,
    draw: Workers,
    lift: float,
    record: Recorded | None = None,
    *,
    samples: int = 200,
    **options: Any,
) -> Design:
    groups = {"group": "treated", "treated": True, "method": list(METHODS)}

    def test(data: pd.DataFrame, seed: int) -> dict[str, float]:
        tests = _estimate(jw.estimate_quantile_effects, data, seed, **groups, **options).joint_tests
        return dict(zip(tests["method"].map(METHODS), tests["p_value"], strict=True))

    sample = _sampler(draw, 4, lift, record)
    return Design(name, sample, test, samples=samples, real=name.startswith("CPS"))


def _top_coded(_: Generator, data: pd.DataFrame) -> Any:
    return data["wage"].clip(upper=38)


def _with_zeros(rng: Generator, data: pd.DataFrame) -> Any:
    return data["wage"] * (rng.random(len(data)) > 0.05)


def _smoothed_and_complying(rng: Generator, data: pd.DataFrame) -> Any:
    """Noise of 2% removes the heaps, whose warning would hide that of the minimum."""
    return np.maximum(data["wage"] * rng.lognormal(0, 0.02, len(data)), 12 * data["after"])


ANNUAL = lognormal(4_000, 10.6, 0.6), 0.05, rounded({1_000: 0.6, 5_000: 0.4})
INFLATED, HOURLY = lognormal(4_000, growth=0.08), {0.01: 0.5, 0.5: 0.15, 1: 0.35}
ADVISED: dict[str, Any] = {"bin_width": "advised", "former": {"bin_width": 0.5}}
DUMMIES: dict[str, Any] = {"covariates": "age + C(cell)", "quantiles": LOW, "samples": 100}
DUMMIES["former"] = {"inference": "hall_sheather"}
# Without `minimum_wage` every named percentile is tested, as all above the minimum once were.
BOUND: dict[str, Any] = {"quantiles": SPREAD_OUT, "minimum_wage": 12, "samples": 100}
BOUND["former"] = {"minimum_wage": None}

DESIGNS = [
    by_comparator("Clean", lognormal(4_000), 0.04),
    by_comparator(
        "Compliance alone", lognormal(4_000, growth=0), 0.04, complying(9), minimum_wage=9
    ),
    by_comparator("Heaped annual pay", *ANNUAL, samples=200),
    by_comparator("Heaped annual pay, advised bins", *ANNUAL, **ADVISED),
    by_comparator(
        "Inflation against heaps, advised bins",
        *(INFLATED, 0.04, rounded(HOURLY)),
        **ADVISED,
        samples=200,
    ),
    by_comparator(
        "Deflated heaps, bins of 1",
        *(INFLATED, 0.04, rounded(HOURLY, prices=1.08)),
        bin_width=1,
        samples=200,
    ),
    by_comparator("10 clusters", clustered(10, 0), 0.1, samples=200),
    by_comparator("30 clusters", clustered(30, 0), 0.08),
    by_comparator("50 unequal clusters", clustered(50, 1), 0.08),
    by_comparator(
        "Compliance alone, by schooling",
        *(schooled, 0.1, complying(12)),
        covariates="C(educ)",
        **BOUND,
    ),
    by_comparator("25 dummies", cells(25, unlike=False), 0.1, **DUMMIES),
    by_comparator("25 unlike cells", cells(25, unlike=True), 0.1, **DUMMIES),
    by_comparator("CPS, shuffled years, advised bins", cps_shuffled, 0.05, **ADVISED, samples=200),
    by_comparator(
        "CPS, placebo minimum",
        *(cps_shuffled, 0.1, _smoothed_and_complying),
        covariates="C(educ) + female",
        **BOUND,
    ),
    by_control_group("Clean", lognormal(2_000), 0.08, samples=400),
    by_control_group("Top code", lognormal(2_000), 0.08, _top_coded),
    by_control_group("5% earn nothing", lognormal(2_000), 0.08, _with_zeros),
    by_control_group("40 clusters a group", clustered(40, 0), 0.1),
    by_control_group("CPS, placebo laws, advised bins", cps_placebo_law, 0.08, bin_width="advised"),
    by_control_group(
        "CPS, five placebo states, all workers", cps_placebo_states, 0.03, bin_width=5
    ),
]
