"""Three small clean tables, and one call of every DataFrame function on them.

Their numbers have few decimals, so that float32 and every kind of file hold them exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxwage as jw
from jaxwage import simulate

QUARTERS = pd.period_range("2003Q1", periods=20, freq="Q")
STATES = list("ABCDEFGH")


def _workers(size=1200):
    rng = np.random.default_rng(0)
    state, quarter, educ = (
        rng.integers(8, size=size),
        np.arange(size) % 4,
        rng.integers(3, size=size),
    )
    minimum = np.where((quarter > 1) & (state < 4), 7.15, 5.15) + state % 2
    columns = {
        "date": QUARTERS[quarter],
        "state": np.array(STATES)[state],
        "fips": 2 * state + 1,
        "educ": np.array(["college", "none", "school"])[educ],
        "age": rng.integers(2, 5, size=size) * 10,
        "female": rng.integers(2, size=size),
        "wage": np.maximum(rng.lognormal(2.3, 0.4, size), minimum * rng.uniform(0.7, 1.1, size)),
        "weight": rng.integers(60, 127, size=size),
        "mw": minimum,
        "cpi": 1 + quarter / 100,
        "tenure": rng.integers(6, size=size),
        "later": rng.integers(6, size=size),
        "employed": rng.random(size) < 0.8,
        "joiner": rng.random(size) < 0.3,
    }
    return pd.DataFrame(columns).round({"wage": 3, "mw": 2, "cpi": 2})


def _panel():
    rng = np.random.default_rng(1)
    quarter, state = np.divmod(np.arange(160), 8)
    columns = {
        "date": QUARTERS[quarter],
        "state": np.array(STATES)[state],
        "fips": 2 * state + 1,
        "epop": rng.uniform(0.3, 0.5, 160).round(4),
        "mw": np.where((state < 2) & (quarter >= 12 + state), 6.15, 5.15),
    }
    return pd.DataFrame(columns)


def _series():
    steps = np.random.default_rng(2).normal(size=(2, 20, 3))
    wages = [6, 12, 25] + 0.2 * steps[0].cumsum(axis=0) + 0.1 * steps[1]
    return pd.DataFrame(wages.round(3), columns=["p10", "p50", "p90"]).assign(date=QUARTERS)


TABLES = {"workers": _workers(), "panel": _panel(), "series": _series()}


class Call(NamedTuple):
    """A function's table, a column of numbers that it reads, and its call."""

    table: str
    number: str
    run: Callable
    """Takes the data, `time`, a function from a quarter's position to its name, and options."""


def _call(table, number, *positional, dates=None, dated=True, **fixed):
    def call_of(function):
        def run(data, time="date", when=lambda at: str(QUARTERS[at]), **options):
            named = {argument: when(at) for argument, at in (dates or {}).items()}
            named |= {"time": time} if dated else {}
            return getattr(jw, function)(data, *positional, **fixed | named | options)

        return Call(table, number, run)

    return call_of


_WAGE, _PAIR = ("workers", "wage", "wage"), {"before": 1, "after": 2}
_PANEL, _FEW = {"unit": "state", "minimum_wage": "mw"}, {"draws": 39}
_DECILES = ("series", "p10", ["p10", "p50", "p90"])
_BINS = [5, 5.5, 6, 6.5, 7, 7.5, 8, 8.5, 9, 10]
_SPECIFIED = {
    "measure_inequality": _call(
        *_WAGE, dated=False, index="theil", weights="weight", by="female", cluster="state", **_FEW
    ),
    "compare_inequality": _call(
        *_WAGE, dated=False, index="theil", group="female", reference=1, weights="weight", **_FEW
    ),
    "wage_quantiles": _call(*_WAGE, weights="weight", bin_width=0.5, deflator="cpi"),
    "estimate_spillovers": _call(
        *_WAGE, dates=_PAIR, quantiles=[0.3, 0.4], weights="weight", covariates="age + educ"
    ),
    "estimate_quantile_effects": _call(
        *_WAGE, dates=_PAIR, group="fips", treated=[1, 3, 5, 7], quantiles=[0.4], weights="weight"
    ),
    "fit_wage_hazard": _call(
        *_WAGE,
        dated=False,
        minimum_wage="mw",
        covariates="age + educ + C(female)",
        bins=_BINS,
        segments=[],
        bands=[0, 0.5],
        weights="weight",
        cluster="state",
    ),
    "classify_workers": _call(
        "workers",
        "tenure",
        dated=False,
        tenure="tenure",
        employed_next="employed",
        tenure_next="later",
    ),
    "decompose_wage_change": _call(
        *_WAGE, dates=_PAIR, joiner="joiner", horizon="long_run", weights="weight", deflator="cpi"
    ),
    "find_events": _call("panel", "mw", **_PANEL),
    "fit_synthetic_control": _call(
        "panel", "epop", "epop", dates={"start": 12}, unit="fips", treated=1, donors=[5, 7, 9, 11]
    ),
    "pool_synthetic_controls": _call("panel", "epop", "epop", **_PANEL),
    "choose_predictors": _call("panel", "epop", "epop", candidates={"outcome": None}, **_PANEL),
    "analyze_power": _call("panel", "epop", "epop", level=0.6, **_PANEL, **_FEW),
    "simulate_economy": _call("panel", "mw", survey=simulate.Survey(size=8), **_PANEL),
    "quantile_contrasts": _call(*_DECILES, log=True),
    "fit_trend": _call("series", "p10", "p10", dates={"interventions": 9}, trend="level"),
    "check_stability": _call(*_DECILES, contrasts="p90-p10", log=True, **_FEW),
    "check_common_trends": _call(*_DECILES, rank=1, **_FEW),
}
CALLS = {function: call_of(function) for function, call_of in _SPECIFIED.items()}


def table_of(result):
    """A report's table, or a DataFrame with its dates as a column."""
    if not isinstance(result, pd.DataFrame):
        return result.tidy()
    return result.reset_index(names="date") if isinstance(result.index, pd.PeriodIndex) else result
