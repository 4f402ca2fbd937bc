"""`simulate_economy` and `analyze_power`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxwage as jw
from jaxwage import simulate
from jaxwage.errors import InputError, JaxwageWarning

DATES = pd.period_range("2001Q3", periods=18, freq="Q")
STARTS = {"a": 9, "b": 10, "c": 12}
SCHEDULE = pd.DataFrame(
    [
        (state, date.year, date.quarter, 9.0 if at >= STARTS.get(state, 99) else 7.25)
        for state in "abcdefghijklmnop"
        for at, date in enumerate(DATES)
    ],
    columns=["state", "year", "quarter", "mw"],
)
NAMES = {"unit": "state", "time": ["year", "quarter"], "minimum_wage": "mw"}
DIALS = {
    "effects": simulate.Effects(job_loss=0.4, spillover=0.2),
    "survey": simulate.Survey(1_000, rounding=0.3),
}
PANEL = {"unit": "region", "time": "date", "minimum_wage": "minimum_wage"}


@pytest.fixture(scope="module")
def world():
    return jw.simulate_economy(SCHEDULE, **NAMES, **DIALS)


def test_the_users_schedule_is_kept_in_any_order_or_form(world):
    text = SCHEDULE.assign(when=SCHEDULE.year.astype(str) + "q" + SCHEDULE.quarter.astype(str))
    text = text.astype({"mw": "float32", "state": "category"}).sample(frac=1, random_state=0)
    again = jw.simulate_economy(text, **NAMES | {"time": "when"}, **DIALS)
    pd.testing.assert_frame_equal(again.workers, world.workers)
    merged = world.panel.rename(columns={"region": "state"}).merge(SCHEDULE)
    assert len(merged) == len(SCHEDULE)
    assert (merged.minimum_wage == merged.mw).all()
    matrix = jw.simulate_economy(world.economy.minimum_wage, start="2001Q3", **DIALS)
    pd.testing.assert_frame_equal(matrix.workers.iloc[:, 1:], world.workers.iloc[:, 1:])


def test_one_schedule_for_all_regions():
    path, options = [7.25] * 9 + [8.1] * 9, {"regions": 16, **DIALS}
    for given in (path, np.float32(path), pd.Series(path)):
        found = jw.simulate_economy(given, **options).economy.minimum_wage
        np.testing.assert_array_equal(found, np.tile(path, (16, 1)).T)
    found = jw.simulate_economy(np.array(7.3, np.float32), quarters=18, **options)
    assert (found.panel.minimum_wage == 7.3).all()


def test_fiscal_quarters_stay_in_order():
    fiscal = pd.PeriodIndex(np.tile(DATES, 16)).asfreq("Q-MAR")
    panel = jw.simulate_economy(SCHEDULE.assign(t=fiscal), **NAMES | {"time": "t"}, **DIALS).panel
    assert (4 * panel.year + panel.quarter).is_monotonic_increasing


def test_a_schedule_in_other_units_than_the_wages_is_pointed_out(world):
    assert "scale" not in repr(world)
    with pytest.warns(JaxwageWarning, match="above 100% of free wages"):
        jw.simulate_economy(SCHEDULE.assign(mw=100), **NAMES, **DIALS)
    assert (
        "less than 0.5%" in jw.simulate_economy(SCHEDULE.assign(mw=2), **NAMES, **DIALS).notes[-1]
    )
    assert "scale" not in repr(jw.simulate_economy(SCHEDULE.assign(mw=0), **NAMES, **DIALS))


def test_true_values_take_the_names_of_the_data(world):
    quarterly = world.true_quantiles([0.15, 0.5], time=["year", "quarter"])
    pd.testing.assert_frame_equal(quarterly, world.true_quantiles([0.15, 0.5]))
    assert (world.true_elasticities(outcome="mean_wage").elasticity > 0).all()
    lasting = simulate.Dynamics(growth=0.005, regional=0.08, trends=0.0005, factors=0.01)
    still = simulate.Dynamics(regional=0.2, trends=0.002, factors=0.08)
    calm = jw.simulate_economy(SCHEDULE, **NAMES, **DIALS, wage_level=lasting, employment=still)
    expected = np.log(calm.true_quantiles([0.15, 0.5], regions=["a", "d"]))
    pd.testing.assert_frame_equal(world.true_trend([0.15, 0.5], regions=["a", "d"]), expected)


def test_workers_agree_with_the_true_values(world):
    workers = world.workers.query("region in ['a', 'b']")

    def logs(year, column):
        rows = workers[workers.year == year]
        options = {"weights": rows.weight, "method": "inverted_cdf"}
        return np.log(np.quantile(rows[column], [0.15, 0.5], **options))

    options = {"time": "year", "regions": ["a", "b"]}
    truth = np.log(world.true_quantiles([0.15, 0.5], **options))
    assert list(truth.index) == [2001, 2002, 2003, 2004, 2005]
    np.testing.assert_allclose(logs(2002, "true_wage"), truth.loc[2002], atol=0.025)
    change = logs(2005, "true_wage") - logs(2002, "true_wage")
    effect = world.true_spillovers(0.15, before=2002, after=2005, **options)[0.15]
    assert effect == pytest.approx(change[0] - change[1], abs=0.025)
    dates = {"before": 2002, "after": 2005, "baseline": (2002, 2005)}
    assert world.true_spillovers(0.15, **dates, **options)[0.15] == 0

    rows = world.workers[world.workers.date == DATES[2]]
    ratio = rows.true_wage / np.average(rows.true_wage, weights=rows.weight)
    theil = np.average(ratio * np.log(ratio), weights=rows.weight)
    assert world.true_inequality("theil").at[DATES[2], "theil"] == pytest.approx(theil, abs=0.007)
    assert (world.panel.mean_wage / world.panel.true_mean_wage).mean() == pytest.approx(1, abs=4e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"regions": []}, "regions is empty"),
        ({"regions": "z"}, "no unit 'z'"),
        ({"quantiles": 50}, "between 0 and 1"),
        ({"time": "month"}, "not an option"),
    ],
)
def test_true_values_that_are_refused(world, options, words):
    with pytest.raises(InputError, match=words):
        world.true_quantiles(**options)


def test_true_elasticities_are_the_gap_to_a_world_without_rises(world):
    steady = jw.simulate_economy(SCHEDULE.assign(mw=7.25), **NAMES, **DIALS)
    found = world.true_elasticities()
    assert list(found.unit) == list(STARTS)
    after = (world.panel.region == "a") & (world.panel.date >= DATES[9])
    gap = world.panel.true_employment[after].sum() / steady.panel.true_employment[after].sum() - 1
    assert found.elasticity[0] == pytest.approx(gap / (9 / 7.25 - 1))


@pytest.mark.parametrize(
    ("schedule", "options", "words"),
    [
        (SCHEDULE.iloc[1:], NAMES, "missing for a in 2001Q3"),
        (SCHEDULE.query("quarter == 1"), NAMES | {"time": "year"}, "consecutive quarters"),
        (SCHEDULE, NAMES | {"regions": 3}, "Leave them out"),
        (SCHEDULE.assign(mw=1e6), NAMES, "above every free wage"),
        (-1, {}, "is -1 for R01"),
        ("7.25", {}, "long DataFrame"),
        ([[7.25, 8.0], [9.0]], {}, "no one shape"),
        (None, {"minimum_wage": 9.0}, "minimum_wage=9.0 names a column"),
        ([7.25, 8.0], {"quarters": 2}, "sets the quarters"),
        (pd.Series(7.25, DATES), {}, "index would be lost"),
        (pd.DataFrame({"a": 7.25, "b": 8.0}, DATES), {}, "each column is a region"),
        (7.25, {"effects": simulate.Effects(job_loss=None)}, "job_loss=None"),
        (7.25, {"start": "soon"}, "must be a quarter"),
        (7.25, {"regions": 10**7}, "limit"),
        (7.25, {"survey": simulate.Survey(10**6)}, "limit"),
        (7.25, {"effects": simulate.Effects(job_loss=20, spike=-1)}, "(?s)job_loss=20.*spike=-1"),
        (7.25, {"effects": {"job_loss": 0.2}}, "simulate.Effects"),
    ],
)
def test_economies_that_are_refused(schedule, options, words):
    with pytest.raises(jw.JaxwageError, match=words):
        jw.simulate_economy(schedule, **options)


PAPERS = {"inference": "uniform", "draws": 4_000, "level": 0.8}


@pytest.fixture(scope="module")
def analysis(world):
    return jw.analyze_power(world.panel, "employment", **PANEL, **PAPERS)


def exact_power(panel, elasticity):
    """Inject the effect into the data of every choice of three donors, with SciPy's fits."""
    wide = panel.pivot(index="date", columns="region", values="employment").to_numpy()[:, 3:]
    total, rise, count = 0, 9 / 7.25 - 1, wide.shape[1]
    for event in jw.find_events(panel, **PANEL).itertuples():
        start, ratios = STARTS[event.unit], []
        before, after = wide[start - event.pre : start], wide[start : start + event.post]
        for unit in range(count):
            gaps = np.delete(before, unit, 1) - before[:, [unit]]
            weights = optimize.nnls(
                np.vstack([gaps, np.ones(count - 1)]), np.eye(len(gaps) + 1)[-1]
            )[0]
            ratios.append(
                after[:, unit].sum() / (np.delete(after, unit, 1) @ weights).sum() * weights.sum()
            )
        injected = np.array(ratios) * (1 + elasticity * rise)
        ranks = 1 + ((injected[:, None] > np.array(ratios)[None]) & ~np.eye(count, dtype=bool)).sum(
            1
        )
        total = np.add.outer(total, ranks / (count + 1))
    return np.mean(np.abs(total - 1.5) > stats.irwinhall(3).ppf(0.9) - 1.5)


def test_power_equals_that_of_injecting_the_effect_by_hand(world, analysis):
    for row in analysis.curve.iloc[[10, 30, 40, 55]].itertuples():
        assert row.rejection_rate == pytest.approx(
            exact_power(world.panel, row.elasticity), abs=0.03
        )
    for smallest in analysis.tidy().estimate[:2]:
        assert exact_power(world.panel, smallest) == pytest.approx(0.8, abs=0.04)


def test_power_does_not_depend_on_units_or_order(world, analysis):
    panel = world.panel.assign(employment=100 * world.panel.employment).iloc[::-1]
    again = jw.analyze_power(panel, "employment", **PANEL, **PAPERS)
    pd.testing.assert_frame_equal(again.tidy(), analysis.tidy())


def test_planned_events(world):
    def smallest(panel=world.panel, **options):
        found = jw.analyze_power(panel, "employment", **PANEL, pre=8, post=4, **options)
        return found.tidy().estimate[1]

    many = smallest(events=12)
    assert many < 0.7 * smallest(events=3)
    assert smallest(events=12, rise=0.2) == pytest.approx(many / 2)
    logs = world.panel.assign(employment=np.log(world.panel.employment))
    assert smallest(logs, events=12, effect="difference") == pytest.approx(many, rel=0.15)
    with pytest.warns(JaxwageWarning, match="no rank is extreme enough"):
        assert smallest(events=1) == np.inf
    with pytest.warns(JaxwageWarning, match="room for 13 events"):
        smallest(world.panel.query("region not in ['a', 'b', 'c'] and date < '2004Q3'"), events=14)


def test_planned_events_pass_over_gaps(world):
    panel = world.panel.query("date < '2004Q3'")
    gap = (panel.region == "p") & (panel.date == DATES[3])
    options = PANEL | {"events": 12, "pre": 8, "post": 4}
    found = jw.analyze_power(panel[~gap], "employment", **options)
    assert "lack a value: 1." in repr(found)
    without = jw.analyze_power(panel[panel.region != "p"], "employment", **options)
    np.testing.assert_allclose(found.tidy().estimate[:2], without.tidy().estimate[:2], rtol=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pre": 8}, "Give their number"),
        ({"events": 5}, "hold no window of pre=16"),
        ({"events": 2.5}, "whole number"),
        ({"events": 5, "rise": 0}, "other than 0"),
        ({"events": [1, 2]}, "table like that of find_events"),
        ({"inference": "mean"}, "not an option"),
        ({"power": 80}, "power=80"),
        ({"power": 0.04}, "no effect at all"),
        ({"power": 0.999}, "3,996 or more"),
        ({"draws": 10**8}, "limit"),
        ({"elasticities": ["low"]}, "finite numbers"),
        ({"donors": ["d", "e"], "events": 3, "pre": 4, "post": 4}, "admit more units"),
    ],
)
def test_power_analyses_that_are_refused(world, options, words):
    with pytest.raises(InputError, match=words):
        jw.analyze_power(world.panel, "employment", **PANEL, **options)


def test_reports(world, analysis):
    for report in (world, analysis):
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(report)).tidy(), report.tidy())
        assert report.title in repr(report)
        assert report.title in report._repr_html_()
        assert "tabular" in report.to_latex()
        assert all(ax.get_xlabel() and ax.get_ylabel() for ax in np.ravel(report.plot()))
    assert pickle.loads(pickle.dumps(world)).economy.paths[0].lasting.dtype == np.float64
