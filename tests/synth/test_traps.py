"""Real panels' faults: each is mended or warned of, and named."""

import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from jaxwage.programs import loaded
from jaxwage.synth.frames._inference import rank
from tests.synth.panels import KEYS, STATES, at, economy

PANEL = economy()
DATE = 4 * (PANEL.year - 2000) + PANEL.quarter - 1
NAMES = KEYS | {"minimum_wage": "mw"}
EVENTS = jw.find_events(PANEL, **NAMES)


def pool(panel=PANEL, outcome="epop", **options):
    return jw.pool_synthetic_controls(panel, outcome, **NAMES | options)


def single(panel=PANEL, **options):
    event = {"treated": "A", "start": "2003q1", "donors": STATES[4:]}
    return jw.fit_synthetic_control(panel, "epop", **KEYS, **event | options)


def warned(words, function, *arguments, **options):
    """The result of a call, one of whose warnings has these words."""
    with pytest.warns(jw.JaxwageWarning) as caught:
        found = function(*arguments, **options)
    messages = [str(each.message) for each in caught if words in str(each.message)]
    assert messages, [str(each.message) for each in caught]
    assert messages[0] in getattr(found, "notes", messages)
    return found


def in_steps():
    """Each minimum rises again a year on, and the elasticity is -0.3 at every date."""
    again = PANEL.groupby("state").mw.shift(4).fillna(5) / 5
    panel = PANEL.assign(mw=PANEL.mw * again)
    return panel.assign(y=(PANEL.wage / 0.5) ** 0.01 * (panel.mw / 5) ** -0.3)


def test_rises_in_steps():
    panel = in_steps()
    papers = warned("rises in steps", pool, panel, "y")
    assert papers.tidy().estimate[3] > -0.22
    pd.testing.assert_frame_equal(pool(panel, "y", rise="highest").tidy(), papers.tidy())
    events = jw.find_events(panel, **NAMES)
    logs = pool(panel.eval("y = log(y)"), "y", rise="mean", effect="difference", events=events)
    np.testing.assert_allclose(logs.events.elasticity, -0.3, atol=0.002)
    np.testing.assert_allclose(logs.event_time().query("first >= 0")["mean"], -0.3, atol=0.002)
    assert pool(panel, "y", rise="mean").events.rise[0] == pytest.approx((0.2 + 2 * 0.44) / 3)
    with pytest.raises(jw.JaxwageError, match="Name `minimum_wage`"):
        pool(rise="mean", minimum_wage=None, events=EVENTS)


def test_a_stale_rise():
    panel = in_steps()
    edited = jw.find_events(panel, **NAMES).assign(post=4)
    warned("A 2003Q1 (0.44, not 0.2)", pool, panel, "y", events=edited)
    assert pool(panel, "y", events=edited, rise="highest").events.rise[0] == pytest.approx(0.2)
    assert pool(events=EVENTS.assign(rise=np.log1p(EVENTS.rise))).events.rise[0] < 0.19


def test_logarithms():
    panel = PANEL.assign(lnwage=PANEL.wage, logging=PANEL.wage, floor=np.log(PANEL.mw))
    warned('effect="difference"', pool, panel, "lnwage")
    pool(panel, "lnwage", effect="difference")
    pool(panel, "logging")
    warned("looks like a logarithm", jw.find_events, panel, **KEYS, minimum_wage="floor")
    warned("looks like a logarithm", pool, panel, minimum_wage="floor")


def test_exact_fits():
    study = warned("exactly before the start", pool, events=EVENTS.assign(pre=1))
    assert (study.trim_donors().events == 4).all()
    warned("fit A exactly", single, fit_window=("2002q4", "2002q4"))


def test_treated_units_unlike_their_placebos():
    many = pd.DataFrame({"unit": STATES[:4] * 4, "start": np.repeat([2003, 2004, 2005, 2002], 4)})
    many = many.assign(start=many.start.astype(str) + "q1", pre=4, post=4, rise=1)
    many["unit"] = np.roll(STATES[:8] * 2, 1)
    noise = np.random.default_rng(0).normal(size=len(PANEL))
    treated = PANEL.state.isin(STATES[:8])
    options = {"events": many, "donors": STATES[8:], "minimum_wage": None}
    warned("fit worse", pool, PANEL.assign(epop=1 + noise * (0.001 + 0.02 * treated)), **options)
    warned("differ from", pool, PANEL.assign(epop=1 + 0.01 * noise + 0.1 * treated), **options)


def test_indexed_minimums():
    indexed = PANEL.assign(
        mw=PANEL.mw.mask(PANEL.state == "A", 5 * 1.02 ** (DATE // 4 - 2).clip(0))
    )
    assert len(warned("indexed to prices", jw.find_events, indexed, **NAMES)) == 4
    assert jw.find_events(indexed, **NAMES, min_step=0.025).unit.tolist() == list("BCD")
    assert len(jw.find_events(indexed, **NAMES, min_step=0)) == 4


def test_treated_units_among_the_donors():
    warned("Without `minimum_wage`", pool, events=EVENTS[:1], minimum_wage=None)
    lists = EVENTS[:2].assign(donors=[["B", *STATES[4:]], STATES[4:]])
    for column in ("mw", None):
        warned("B for A 2003Q1", pool, events=lists, minimum_wage=column)


def test_units_in_groups_and_weights_that_are_not_used():
    warned("events['weight'] is not used", pool, events=EVENTS.assign(weight=2))
    one_law = PANEL.assign(mw=np.where(PANEL.state.isin(STATES[:5]) & (DATE >= 16), 6, 5))
    warned("5 treated units have the same minimum", pool, one_law, "wage")


@pytest.mark.parametrize("column", ["epop", "mw"])
def test_a_donor_with_a_gap_leaves_only_those_windows(column):
    panel = PANEL.assign(**{column: PANEL[column].mask(at(PANEL, "G", 2000, 2))})
    others = pool(PANEL[PANEL.state != "G"]).events.elasticity
    expected = np.where([True, False, True, False], others, pool().events.elasticity)
    for events in (None, EVENTS):
        study = warned("no value for G in 2000Q2", pool, panel, events=events)
        np.testing.assert_allclose(study.events.elasticity, expected)


def test_a_gap_does_not_refuse_the_other_functions():
    panel = PANEL[~at(PANEL, "G", 2000, 2)]
    assert warned("for G in", jw.find_events, panel, **NAMES).donors.tolist() == [9, 10, 9, 10]
    fit = warned("for G in", single, panel)
    pd.testing.assert_frame_equal(fit.tidy(), single(donors=set(STATES[4:]) - {"G"}).tidy())
    warned("stands in where these have gaps: G", pool, panel, inference="permutation", draws=39)
    empty = PANEL.assign(epop=PANEL.epop.mask(PANEL.state == "G", 0))
    assert "G" not in warned("zero or less for G", pool, empty).placebos.donor.tolist()


def test_a_treated_units_gap_shortens_or_drops_its_own_event():
    panel = PANEL.assign(epop=PANEL.epop.mask(DATE > 18))
    for events in (None, EVENTS):
        study = warned("Events left out: D 2004Q4", pool, panel, events=events)
        assert study.events.post.tolist() == [7, 5, 10]
    bare = EVENTS.assign(donors=[STATES[4:]] * 3 + [[]])
    study = warned("D 2004Q4 has 0 donors", pool, events=bare)
    pd.testing.assert_frame_equal(study.events, pool().events[:3])


def test_finding_events_among_named_donors():
    found = jw.find_events(PANEL, **NAMES, donors=STATES[8:])
    pd.testing.assert_frame_equal(found, pool(donors=STATES[8:]).events[found.columns])


def windows(dates):
    minimum = np.full((len(dates), 7), 5.0)
    minimum[2 * len(dates) // 3 :, 0] = 6
    columns = {"unit": np.tile(range(7), len(dates)), "date": pd.Index(dates).repeat(7)}
    panel = pd.DataFrame(columns | {"mw": minimum.ravel()})
    found = jw.find_events(panel, unit="unit", time="date", minimum_wage="mw")
    return found[["pre", "post"]].to_numpy().tolist()


YEARS = range(2000, 2015)
SPACINGS = {
    "biennial": (range(1970, 2010, 2), [4, 1]),
    "biennial periods": (pd.period_range("1970", periods=20, freq="2Y"), [4, 1]),
    "decennial": (range(1900, 2020, 10), [2, 1]),
    "halves": ([f"{year}-S{half}" for year in YEARS for half in (1, 2)], [16, 6]),
    "52 weeks": ([100 * year + week for year in YEARS for week in range(1, 53)], [416, 156]),
    "all weeks": (pd.date_range("2000-01-03", periods=780, freq="7D"), [416, 156]),
    "Stata's weeks": (
        [day for year in YEARS for day in pd.date_range(str(year), periods=52, freq="7D")],
        [416, 156],
    ),
}


@pytest.mark.parametrize("name", SPACINGS)
def test_default_windows_are_in_years(name):
    dates, expected = SPACINGS[name]
    assert windows(dates) == [expected]


def test_whole_numbers_are_said_to_be_taken_for_quarters():
    assert warned("taken for quarters", windows, range(480, 660)) == [[32, 12]]
    panel, names = PANEL.assign(date=DATE), NAMES | {"time": "date"}
    lengths = {"min_pre": 8, "max_pre": 32, "pre_step": 4, "min_post": 4, "max_post": 12}
    study = pool(panel, time="date", events=jw.find_events(panel, **names, **lengths))
    pd.testing.assert_frame_equal(warned("set `width`", study.event_time), study.event_time(4))
    warned("taken for quarters", pool, panel, time="date")


def test_limits_count_only_the_work_that_is_done(monkeypatch):
    events = pd.DataFrame({"unit": STATES[:4], "start": "2004q1", "pre": 12, "post": 4})
    options = {"events": events, "donors": STATES[8:], "minimum_wage": None, "outcome": "wage"}
    expected = pool(**options).tidy()
    # Four treated units and six donors: ten distinct fits, and four units that take no part.
    monkeypatch.setattr("jaxwage.synth.frames._engine.MOST_FITS", 10)
    monkeypatch.setattr("jaxwage.synth.frames._study.MOST_CELLS", 4 * 10 * 16)
    pd.testing.assert_frame_equal(pool(**options).tidy(), expected)


def test_padding_refuses_nothing_within_the_limits(monkeypatch):
    placebos = np.tile([-1.0, 1, 2], (4_200, 1))
    ranks = rank(np.zeros(4_200), placebos, np.isfinite(placebos), 0.9)["rank"]
    np.testing.assert_allclose(ranks, 0.4)

    expected = single().tidy()
    # The 12 dates and 10 donors would be padded to 36 by 52, and their ranks to 48 by 64.
    monkeypatch.setattr("jaxwage.synth._inputs.MOST_CELLS", 120)
    loaded.release()
    monkeypatch.setenv("JAXWAGE_CACHE", "off")
    pd.testing.assert_frame_equal(single().tidy(), expected)


def test_units_labelled_by_numbers_and_by_text():
    mixed = PANEL.state.map(lambda name: ord(name) if name in "ACEG" else name)
    pd.testing.assert_frame_equal(pool(PANEL.assign(state=mixed)).tidy(), pool().tidy())


def test_treated_units_of_one_region():
    wave = 1 + 0.2 * np.sin(DATE) * PANEL.state.isin(EVENTS.unit)
    warned("moved together", pool, PANEL.assign(epop=PANEL.epop * wave))


def test_short_names_of_logarithms_and_a_minimum_too_small_for_the_tolerance():
    warned("like a logarithm", pool, PANEL.assign(lemp=PANEL.epop), "lemp")
    small = PANEL.assign(mw=PANEL.mw / 100)
    warned("Give a smaller one", jw.find_events, small, **NAMES)
    pd.testing.assert_frame_equal(jw.find_events(small, **NAMES, tolerance=5e-5), EVENTS)
