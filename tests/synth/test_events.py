"""Finding events, and refusing faulty input. Nothing here reaches a solver."""

import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from tests.synth.panels import KEYS, at, economy

PANEL = economy()
EVENT = {"unit": "A", "start": "2003q1", "pre": 8, "post": 4}


def find(panel=PANEL, **options):
    return jw.find_events(panel, **KEYS | options, minimum_wage="mw")


def test_the_rule_takes_whole_years_before_and_then_the_longest_window_after():
    expected = {
        "unit": list("ABCD"),
        "start": pd.PeriodIndex(["2003Q1", "2003Q3", "2002Q2", "2004Q4"], freq="Q"),
        "pre": [12, 12, 8, 16],
        "post": [12, 10, 12, 5],
        "donors": [10, 10, 10, 10],
        "rise": [0.2, 0.3, 0.1, 0.25],
    }
    pd.testing.assert_frame_equal(find(), pd.DataFrame(expected))
    noisy = PANEL.assign(mw=PANEL.mw + np.random.default_rng(0).uniform(0, 1e-7, len(PANEL)))
    pd.testing.assert_frame_equal(find(noisy.sample(frac=1, random_state=0)), find(), atol=1e-6)


def test_thresholds():
    assert find(min_rise=0.2).unit.tolist() == ["A", "B", "D"]
    assert find(min_pre=13, pre_step=1).pre.tolist() == [14, 19]
    assert find(min_post=11, max_post=11).unit.tolist() == ["A", "C"]
    # Eleven donors need D, whose own rise ends the windows; C is a donor to D once it has settled.
    assert find(min_donors=11)[["pre", "post"]].to_numpy().tolist() == [
        [12, 7],
        [12, 5],
        [8, 10],
        [8, 5],
    ]
    assert find(min_donors=14).columns.tolist() == find().columns.tolist()
    assert find(tolerance=2.0).empty


def test_a_window_may_not_open_on_a_change_and_the_rise_is_to_the_highest_minimum():
    panel, date = PANEL.copy(), 4 * (PANEL.year - 2000) + PANEL.quarter - 1
    panel.loc[(panel.state == "D") & (date < 3), "mw"] = 4.0
    panel.loc[(panel.state == "D") & (date == 21), "mw"] = 7.0
    assert find(panel).iloc[-1][["pre", "rise"]].tolist() == [12, pytest.approx(0.4)]


def test_default_windows_follow_the_frequency():
    yearly = PANEL.assign(date=1980 + 4 * (PANEL.year - 2000) + PANEL.quarter)
    assert find(yearly, time="date").iloc[0][["pre", "post"]].tolist() == [8, 3]
    with pytest.warns(jw.JaxwageWarning, match="taken for quarters"):
        assert find(yearly.eval("date = date - 1900"), time="date").pre[0] == 12


@pytest.mark.parametrize(("months", "windows"), [(3, [12, 12]), (6, [12, 6]), (12, [8, 3])])
def test_a_year_is_twelve_months_however_far_apart_the_dates_lie(months, windows):
    dates = pd.period_range("2000-01", periods=24 * months, freq="M")[::months]
    panel = PANEL.assign(date=dates[4 * (PANEL.year - 2000) + PANEL.quarter - 1])
    assert find(panel, time="date").iloc[0][["pre", "post"]].tolist() == windows


def single(panel=PANEL, **options):
    arguments = KEYS | {"treated": "A", "start": "2003q1"} | options
    return jw.fit_synthetic_control(panel, "epop", **arguments)


def pooled(panel=PANEL, **options):
    return jw.pool_synthetic_controls(panel, "epop", **KEYS | {"minimum_wage": "mw"} | options)


@pytest.mark.parametrize("function", [find, single, pooled])
def test_faults_of_the_panel_name_the_unit_and_date(function):
    with pytest.raises(jw.JaxwageError, match="G has a duplicate row for 2001Q2"):
        function(pd.concat([PANEL, PANEL[at(PANEL, "G", 2001, 2)]]))


@pytest.mark.parametrize("quarter", [(2003, 1), (2002, 4)])
def test_a_gap_of_the_only_treated_unit_is_refused(quarter):
    panel = PANEL[~at(PANEL, "A", *quarter) & ~PANEL.state.isin(list("BCD"))]
    for function in (find, single, pooled):
        with pytest.raises(jw.JaxwageError, match="no value for A in {}Q{}".format(*quarter)):
            function(panel)


def events(**changes):
    return {"events": pd.DataFrame([EVENT | changes])}


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (single, {"treated": "Z"}, "no unit 'Z'"),
        (single, {"start": "2000q1"}, "leaves A no date to fit"),
        (single, {"start": "2010q1"}, "not a date of the data"),
        (single, {"donors": ["A", "F"]}, "A 2003Q1 has 1 donor"),
        (single, {"fit_window": ("2001q1", "2003q1")}, "reaches start"),
        (single, {"predictors": [("wage", "1990q1", "1991q1")]}, "holds no date"),
        (single, {"predictors": [("wage", "anual")]}, "Did you mean 'annual'"),
        (single, {"predictors": "wage"}, "must be a list"),
        (single, {"predictor_weights": [1]}, "needs `predictors`"),
        (pooled, {"predictors": ("wage", -4, -1)}, "Put it in a list"),
        (pooled, {"predictors": ["wages"]}, "Did you mean 'wage'"),
        (pooled, {"predictors": [("wage", 2000, 2001)]}, "count periods back"),
        (pooled, {"predictors": [("wage", -20, -17)]}, "before the data for the event A 2003Q1"),
        (pooled, {"minimum_wage": None}, "or give `events`"),
        (pooled, {"donors": ["E", "F"]}, "has no event"),
        (pooled, {"inference": "exact"}, "not an option"),
        (pooled, {"draws": 10**9}, "limit"),
        (pooled, events(unit="Z"), "no unit 'Z'"),
        (pooled, events(pre=13), "A 2003Q1 has pre=13.*at most pre=12"),
        (pooled, events(post=0), "A 2003Q1 has pre=8 and post=0"),
        (pooled, events(donors=["F"]), "A 2003Q1 has 1 donor"),
        (pooled, events(unit="G"), "G 2003Q1 has a rise of 0"),
        (pooled, events(rise=np.nan), "A 2003Q1 has a rise of nan"),
        (pooled, {"events": pd.DataFrame([EVENT, EVENT])}, "A 2003Q1 is listed twice"),
        (pooled, {"panel": PANEL.eval("epop = epop - 0.5")}, 'effect="difference"'),
        (
            pooled,
            {"panel": PANEL.query("year != 2001"), **events(pre=12)},
            "no value for A in 2001Q1",
        ),
        (pooled, {"panel": PANEL.assign(x=np.nan), "predictors": ["x"]}, "no value for A from"),
        (find, {"panel": PANEL.assign(mw=0)}, "is 0 for A in 2000Q1"),
        (find, {"min_pre": 9, "max_pre": 8}, "above max_pre"),
    ],
)
def test_faulty_arguments(function, options, message):
    with pytest.raises(jw.JaxwageError, match=message):
        function(**options)


def test_predictor_sets():
    sets = jw.predictor_sets("epop", others=["epop", "wage"], covariates="share")
    annual = [("epop", "annual"), ("wage", "annual")]
    assert sets == {1: None, 2: annual[:1], 3: annual, 4: [*annual, ("share", "mean")]}
    assert list(jw.predictor_sets("epop")) == [1, 2]
