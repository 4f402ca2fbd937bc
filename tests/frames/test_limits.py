"""Sizes beyond the limits of docs/data.md are refused before memory is taken for them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from jaxwage import simulate
from tests.frames.calls import CALLS, TABLES

HUGE = 10**12
IDS = np.arange(10_000)


def own_units_and_dates(data):
    """Ten thousand rows that would make a panel of a hundred million cells."""
    return pd.DataFrame({"state": IDS, "fips": IDS, "date": IDS, "epop": 0.4, "mw": 5.15})


def a_far_date(data):
    return data.assign(date=[*range(len(data) - 1), HUGE])


def person_numbers(data):
    return pd.concat([data] * 25, ignore_index=True).reset_index(names="person")


PANELS = [name for name, call in CALLS.items() if call.table == "panel"]
SERIES = [name for name, call in CALLS.items() if call.table == "series"]
DRAWN = ["measure_inequality", "compare_inequality", "estimate_spillovers"]
DRAWN += ["estimate_quantile_effects", "fit_wage_hazard", "pool_synthetic_controls"]
DRAWN += ["choose_predictors", "analyze_power", "check_stability", "check_common_trends"]
QUANTILES = ["wage_quantiles", "estimate_spillovers", "estimate_quantile_effects"]
CASES = [
    *((name, None, {"draws": HUGE}) for name in DRAWN),
    *((name, None, {"quantiles": IDS[1:] / 10_000}) for name in QUANTILES),
    *((name, own_units_and_dates, {}) for name in PANELS),
    *((name, a_far_date, {}) for name in [*SERIES, "find_events", "pool_synthetic_controls"]),
    ("fit_wage_hazard", person_numbers, {"covariates": "C(person)"}),
    ("fit_wage_hazard", person_numbers, {"covariates": "person", "bins": IDS[1:2_500] / 100}),
    ("estimate_spillovers", person_numbers, {"covariates": "C(person)"}),
    ("decompose_wage_change", None, {"bins": IDS[1:]}),
    ("analyze_power", None, {"events": HUGE}),
    ("simulate_economy", None, {"survey": simulate.Survey(size=10**9)}),
]


@pytest.mark.parametrize(("function", "change", "options"), CASES)
def test_too_much_is_refused_before_it_is_allocated(function, change, options):
    call = CALLS[function]
    data = TABLES[call.table] if change is None else change(TABLES[call.table])
    getattr(jw, function)  # Importing it takes memory too.
    tracemalloc.start()
    try:
        with pytest.raises(jw.JaxwageError, match="limit of"):
            call.run(data, **options)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_contrasts_pick_from_more_columns_than_a_model_holds():
    data = TABLES["series"].set_index("date")
    wide = pd.DataFrame({f"p{n}": data["p50"] + n for n in range(1, 100)} | dict(data.items()))
    found = jw.quantile_contrasts(wide, contrasts="p90-p10")
    np.testing.assert_allclose(found["p90-p10"], data["p90"] - data["p10"])
    for function in (jw.fit_trend, jw.quantile_contrasts, jw.check_stability):
        with pytest.raises(jw.JaxwageError, match=r"99 series.* limit of 25"):
            function(wide)


def test_a_window_may_be_left_unbounded():
    call, data = CALLS["find_events"], TABLES["panel"]
    found = call.run(data, max_pre=HUGE, max_post=HUGE)
    assert found[["pre", "post"]].to_numpy().tolist() == [[12, 8], [12, 7]]


def test_one_mistyped_date_in_a_series_is_warned_of():
    data = TABLES["series"]
    days = data["date"].dt.to_timestamp().mask(data.index == 3, pd.Timestamp("2003-11-01"))
    with pytest.warns(jw.JaxwageWarning, match="66% of the span"):
        jw.quantile_contrasts(data.assign(date=days), time="date")
