"""The usual calls of the DataFrame functions, on made-up data of the usual sizes.

Programs depend on the class of a problem's size and not on its values, so these calls leave in the
store what most first questions need.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import JaxwageWarning, StorageError, check_choice
from jaxwage.hazard.frames import fit_wage_hazard
from jaxwage.inequality.frames import compare_inequality, measure_inequality
from jaxwage.programs import store
from jaxwage.quantiles.frames import estimate_quantile_effects, estimate_spillovers, wage_quantiles
from jaxwage.statespace.frames import check_stability, fit_trend
from jaxwage.synth.frames import fit_synthetic_control, pool_synthetic_controls

Calls = Iterator[Callable[[], Any]]
_YEARS = {"time": "year", "before": 0, "after": 1}


def _workers(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    state, year = rng.integers(50, size=size), rng.integers(2, size=size)
    minimum = 7 + state % 5 * (1 + year / 2)
    wage = rng.lognormal(2.8, 0.4, size)
    columns = {
        "wage": np.where((wage < minimum) & (rng.random(size) < 0.5), minimum, wage),
        "weight": rng.uniform(1, 2, size),
        "educ": rng.integers(4, size=size),
    }
    return pd.DataFrame(columns | {"state": state, "year": year, "minimum": minimum})


def _inequality() -> Calls:
    for size in (5_000, 20_000, 100_000):
        for index in ("gini", "theil"):
            yield partial(measure_inequality, _workers(size), "wage", index=index)
    for size in (4_000, 12_000):
        yield partial(compare_inequality, _workers(size), "wage", group="year")


def _quantiles() -> Calls:
    for size in (10_000, 60_000):
        for weights in (None, "weight"):
            given: Any = {"data": _workers(size), "wage": "wage", "weights": weights}
            yield partial(wage_quantiles, **given, time="year")
            yield partial(estimate_spillovers, **given, **_YEARS)
            treated = {"group": "educ", "treated": [0, 1], "data": _workers(2 * size)}
            yield partial(estimate_quantile_effects, **given | treated, **_YEARS)


def _synth() -> Calls:
    unit, year = np.divmod(np.arange(40 * 30), 30)
    outcome = np.random.default_rng(0).normal(10, 1, len(unit))
    panel = pd.DataFrame({"unit": unit, "year": 1990 + year, "y": outcome})
    given: Any = {"data": panel, "outcome": "y", "unit": "unit", "time": "year"}
    yield partial(fit_synthetic_control, **given, treated=0, start=2010)
    events = pd.DataFrame({"unit": range(5), "start": 2010, "pre": 16, "post": 4})
    yield partial(pool_synthetic_controls, **given, events=events)


def _statespace() -> Calls:
    steps = np.random.default_rng(0).normal(0, 0.01, (2, 80, 9))
    dates = pd.period_range("2000Q1", periods=80, freq="Q")
    logs = np.linspace(2, 4, 9) + steps[0].cumsum(axis=0) + steps[1]
    deciles = pd.DataFrame(logs, dates, [f"p{10 * n}" for n in range(1, 10)])
    for trend in ("smooth", "level"):
        for seasonal in (None, 4):
            yield partial(fit_trend, deciles["p10"], trend=trend, seasonal=seasonal)
    yield partial(check_stability, deciles)


def _fit_and_test(workers: pd.DataFrame, **options: Any) -> None:
    fit_wage_hazard(workers, "wage", minimum_wage="minimum", **options).joint_test()


def _hazard() -> Calls:
    for covariates in ("C(state) + C(year)", "C(state) + C(year) + C(educ)"):
        for cluster in ("state", None):
            options = {"covariates": covariates, "weights": "weight", "cluster": cluster}
            yield partial(_fit_and_test, _workers(100_000), **options)


USUAL_CALLS: dict[str, Callable[[], Calls]] = {
    "inequality": _inequality,
    "quantiles": _quantiles,
    "synth": _synth,
    "statespace": _statespace,
    "hazard": _hazard,
}


def warm_up(families: Sequence[str], say: Callable[[str], Any]) -> None:
    """Make the usual calls of these families, or of all, and say how it goes."""
    for family in families:
        check_choice("FAMILY", family, tuple(USUAL_CALLS))
    if not store.is_usable():
        raise StorageError(f"Nothing would be kept. {store.describe()}")
    for family in families or USUAL_CALLS:
        start = time.monotonic()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxwageWarning)
            for call in USUAL_CALLS[family]():
                call()
        if not store.entries():
            remedy = "Make room, or set JAXWAGE_CACHE to another folder."
            raise StorageError(f"No program could be written to {store.folder()}. {remedy}")
        say(f"{family}: ready after {time.monotonic() - start:.0f} s")
    say(store.describe().splitlines()[0])
