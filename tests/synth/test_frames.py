import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxwage as jw
from jaxwage.synth.frames._uniformity import anderson_darling_cdf
from tests.synth import oracle
from tests.synth.panels import ELASTICITY, KEYS, STATES, at, economy, wide

PANEL = economy()
EPOP = wide(PANEL, "epop").to_numpy()
WINDOWS = [(12, 12, 12, 0.2), (14, 12, 10, 0.3), (9, 8, 12, 0.1), (19, 16, 5, 0.25)]
ALL = np.ones((4, 10), bool)


def pool(panel=PANEL, **options):
    return jw.pool_synthetic_controls(panel, "epop", **KEYS | {"minimum_wage": "mw"} | options)


@pytest.fixture(scope="module")
def study():
    return pool(inference="uniform")


def expected(first=0, stop=99):
    """Elasticities over some periods from the start: events by treated unit, then donors."""
    rows = []
    for unit, (start, pre, post, rise) in enumerate(WINDOWS):
        block = EPOP[start - pre : start + post][:, [unit, *range(4, 14)]]
        own = block[:, 0] - block[:, 1:] @ oracle.simplex(block[:pre, 1:], block[:pre, 0])
        gaps = np.column_stack([own, oracle.placebo_gaps(block[:, 1:], pre)])
        dates = slice(max(pre + first, 0), pre + stop)
        rows.append(gaps[dates].mean(axis=0) / (block - gaps)[dates].mean(axis=0) / rise)
    return np.array(rows)


def mean_rank(effects, mask=ALL):
    return oracle.mean_rank(effects[:, 0], effects[:, 1:], mask)


def test_the_study_against_scipy(study):
    effects, tidy = expected(), study.tidy().set_index("term")
    np.testing.assert_allclose(study.events.elasticity, effects[:, 0])
    np.testing.assert_allclose(study.placebos.elasticity, effects[:, 1:].ravel())
    # With equal numbers of donors, Hodges-Lehmann is the median of all differences.
    pooled = np.median(effects[:, :1] - effects[:, 1:])
    own = effects[:, 0]
    np.testing.assert_allclose(tidy.estimate, [own.mean(), np.median(own), 1 / 12, pooled])
    assert tidy.p_value["mean_rank"] == pytest.approx(2 * stats.irwinhall(4).cdf(4 / 12))
    assert tidy.conf_low["hodges_lehmann"] < ELASTICITY < tidy.conf_high["hodges_lehmann"]
    np.testing.assert_allclose(study.weights.sum(axis=1), 1)


def test_order_units_and_forms_of_the_data_do_not_matter():
    panel = PANEL.sample(frac=1, random_state=1)
    names = dict(zip(STATES, [*"ABCD", *"zyxwvutsrq"], strict=True))
    other = panel.assign(
        state=panel.state.map(names).astype("category"),
        date=panel.year.astype(str) + "q" + panel.quarter.astype(str),
        epop=(1e6 * panel.epop).astype("Float64"),
        mw=panel.mw.astype("float32"),
    )
    untouched = other.copy()
    events = jw.find_events(other, unit="state", time="date", minimum_wage="mw")
    pd.testing.assert_frame_equal(pool(other, time="date", events=events).tidy(), pool().tidy())
    pd.testing.assert_frame_equal(other, untouched)


def test_changing_the_table_of_events_leaves_the_study_alone(study):
    events = study.events
    events["unit"] = list("DCBA")
    assert study.weights.index.get_level_values("unit").tolist() == list("ABCD")


def test_choosing_predictors_passes_on_options_and_notes():
    panel = PANEL.assign(epop=PANEL.epop.mask(at(PANEL, "D", 2000, 1)))
    options = {"minimum_wage": "mw", "donors": STATES[5:], "effect": "difference", "level": 0.8}
    choice = jw.choose_predictors(panel, "epop", **KEYS, candidates={1: None}, **options)
    pd.testing.assert_frame_equal(choice.studies[1].tidy(), pool(panel, **options).tidy())
    assert "Missing values of epop" in repr(choice)


def test_any_staggered_policy():
    events = pd.DataFrame({"state": ["A", "D"], "start": ["2003q1", "2004q4"], "pre": 8, "post": 4})
    plain = pool(minimum_wage=None, events=events, effect="difference")
    assert plain.events[["donors", "rise"]].to_numpy().tolist() == [[13, 1], [12, 1]]
    assert plain.events.elasticity[0] == pytest.approx(plain.path("A").gap[8:].mean())
    events = events.assign(rise=[2, -4], donors=[list("EFG"), list("AGHI")])
    own = pool(minimum_wage=None, events=events, effect="difference", donors=STATES[1:])
    assert own.placebos.donor.tolist() == list("EFGGHI")
    gap = EPOP[11:23, 3] - EPOP[11:23, 6:9] @ oracle.simplex(EPOP[11:19, 6:9], EPOP[11:19, 3])
    assert own.events.elasticity[1] == pytest.approx(gap[8:].mean() / -4)
    with pytest.warns(jw.JaxwageWarning, match="changes before the start in: A 2003Q3"):
        late = pool(events=events[:1].assign(start="2003q3", donors=9))
    assert "other than `events` says in: A 2003Q3 (11)" in repr(late)


def test_tables_that_do_not_refit(study, monkeypatch):
    monkeypatch.setattr("jaxwage.synth.frames._study.fit_events", None)
    effects, events = expected(), study.events
    assert study.pre_treatment().estimate[2] == pytest.approx(mean_rank(expected(-99, 0)))
    path = study.event_time().set_index("first")
    assert path.events.tolist() == [1, 3, 4, 4, 4, 4, 3]
    assert path["mean"][-4] == pytest.approx(expected(-4, 0)[:, 0].mean())
    assert path["mean"][4] == pytest.approx(expected(4, 8)[:, 0].mean())
    assert path.rise[[-4, 0]].tolist() == pytest.approx([0, 0.2125])

    best = events.pre_mspe < events.pre_mspe.max()
    trimmed = study.trim_events(1).set_index(["window", "dropped"])
    assert trimmed["mean"]["post", 1] == pytest.approx(effects[best, 0].mean())
    assert trimmed["mean"]["pre", 1] == pytest.approx(expected(-99, 0)[best, 0].mean())
    assert trimmed.conf_low["post", 1] == study.subset(best).tidy().conf_low[3]

    close = study.placebos.pre_mspe.to_numpy().reshape(4, 10) < 2 * events[["pre_mspe"]].to_numpy()
    donors = study.trim_donors([2, 1e-9])
    assert donors.placebos.tolist() == [close.sum(), 0]
    assert donors.mean_rank[0] == pytest.approx(mean_rank(effects, close))
    assert donors["kurtosis"][0] == pytest.approx(stats.kurtosis(effects[:, 1:][close]) + 3)
    long = study.by_window(pre=12, post=[10, 13])
    assert long.events.tolist() == [2, 0]
    assert long["mean"][0] == pytest.approx(effects[:2, 0].mean())
    assert len(study.by_window()) == 5


def test_tests_of_ranks_and_placebos(study):
    effects, tests = expected(), study.rank_tests().set_index(["effect", "test"])
    ranks = ((effects[:, 1:] < effects[:, :1] - effects[:, 0].mean()).sum(axis=1) + 1) / 12
    ours = tests.loc["constant", "kolmogorov_smirnov"]
    np.testing.assert_allclose(ours, stats.kstest(ranks, "uniform")[:2])
    known = {"known_params": {"loc": 0, "scale": 1}, "n_mc_samples": 9}
    statistic = stats.goodness_of_fit(stats.uniform, ranks, **known).statistic
    assert tests.statistic["constant", "anderson_darling"] == pytest.approx(statistic)
    assert (tests.p_value["zero"] < 0.01).all()
    normality = stats.shapiro(effects[:, 1:].ravel()).pvalue
    assert study.placebo_summary()["p_value"] == pytest.approx(normality)


def test_anderson_darling_law_against_r():
    # goftest::pAD(q, n = 29)
    values = {0.2: 0.009502222416, 0.5: 0.2546090376, 1: 0.6434553972, 1.933: 0.8995870135}
    values |= {2.492: 0.9495616815, 3.857: 0.9895907048, 6: 0.9989986675}
    ours = [anderson_darling_cdf(statistic, 29) for statistic in values]
    np.testing.assert_allclose(ours, list(values.values()), atol=1e-9)


def test_geography(study):
    weights = study.weights.to_numpy()[:, 4:]
    regions = {state: number % 2 for number, state in enumerate(STATES)}
    same = np.arange(4)[:, None] % 2 == np.arange(4, 14)[None] % 2
    ours = study.weights_by_region(regions).iloc[0]
    assert ours.ratio == pytest.approx(weights[same].mean() / weights[~same].mean())
    pairs = pd.DataFrame([(STATES[j], STATES[i], j - i) for j in range(14) for i in range(j)])
    near = np.arange(4, 14)[None] - np.arange(4)[:, None] <= 5
    assert study.weights_by_distance(pairs, 5).inside[0] == pytest.approx(weights[near].mean())
    with pytest.raises(jw.JaxwageError, match="between A and N"):
        study.weights_by_distance(pairs[pairs[0] != "N"], 5)
    with pytest.raises(jw.JaxwageError, match="none for B"):
        study.weights_by_region({"A": 1})


def test_permutation_fits_every_unit_in_every_window():
    panel = PANEL.assign(epop=PANEL.wage)
    study = pool(panel, inference="permutation", draws=20_000)
    outcomes, effects = wide(panel, "epop").to_numpy(), np.zeros((4, 14))
    for row, (start, pre, post, _) in enumerate(WINDOWS):
        for unit in range(14):
            donors = outcomes[:, [j for j in range(4, 14) if j != unit]]
            weights = oracle.simplex(
                donors[start - pre : start], outcomes[start - pre : start, unit]
            )
            after = slice(start, start + post)
            effects[row, unit] = outcomes[after, unit].sum() / (donors[after] @ weights).sum()
    labels = np.random.default_rng(0).permuted(np.tile(np.arange(14), (20_000, 1)), axis=1)
    own = effects[np.arange(4), labels[:, :4]].T
    null = ((effects[:, labels[:, 4:]] < own[..., None]).sum(axis=2) + 1).mean(axis=0) / 12
    seen = study.tidy().estimate[2]
    p_value = 2 * min((null <= seen + 1e-9).mean(), (null >= seen - 1e-9).mean())
    assert study.tidy().p_value[2] == pytest.approx(min(p_value, 1), abs=0.03)

    table = study.compare_inference(draws=20_000).set_index("inference")
    assert table.p_value["permutation"] == study.tidy().p_value[2]
    assert table.estimate["mean"] == pytest.approx(study.events.elasticity.mean())


def single(panel=PANEL, **options):
    arguments = KEYS | {"treated": "A", "start": "2003q1", "donors": STATES[4:]} | options
    return jw.fit_synthetic_control(panel, "epop", **arguments)


def test_one_event():
    fit, effects = single(level=0.8), 0.2 * expected()[0]
    np.testing.assert_allclose(fit.weights, oracle.simplex(EPOP[:12, 4:], EPOP[:12, 0]), atol=1e-9)
    assert fit.weights.index.tolist() == STATES[4:]
    np.testing.assert_allclose(fit.placebos.relative_effect, effects[1:])
    tidy = fit.tidy().set_index("term")
    ends = effects[0] - effects[1:].max(), effects[0] - effects[1:].min()
    np.testing.assert_allclose(tidy.loc["relative_effect"], [effects[0], 2 / 12, *ends, 1 / 12])
    assert tidy.p_value["mspe_ratio"] == pytest.approx(1 / 11)


def test_a_date_that_no_unit_has_is_named():
    uneven = PANEL.query("year != 2000 or quarter != 3")
    with pytest.warns(jw.JaxwageWarning, match="between 2000Q2 and 2000Q4"):
        single(uneven, placebos=False)
    with pytest.raises(jw.JaxwageError, match="2000Q4, which 'annual' predictors need"):
        single(uneven, predictors=[("epop", "annual")])


def test_a_gap_outside_the_fitted_dates_is_shown_and_noted():
    window = ("2001q1", "2002q2")
    fit = single(PANEL[~at(PANEL, "A", 2000, 2)], fit_window=window, placebos=False)
    np.testing.assert_allclose(
        fit.weights, oracle.simplex(EPOP[4:10, 4:], EPOP[4:10, 0]), atol=1e-9
    )
    assert fit.path.gap.isna().tolist() == [date == 1 for date in range(24)]
    assert "Missing values of epop" in repr(fit)
    assert fit.tidy().columns.tolist() == ["term", "estimate"]


def test_reports_pickle_print_and_draw(study):
    odd = PANEL.replace({"state": {"A": "<b>$A_$"}})
    fit = pickle.loads(pickle.dumps(single(odd, treated="<b>$A_$")))
    assert "<b>" not in fit._repr_html_()
    copy = pickle.loads(pickle.dumps(study))
    assert repr(copy) == repr(study)
    assert r"hodges\_lehmann" in copy.to_latex()
    figures = [fit.plot(), fit.plot_gap(), fit.plot_placebos(ratio=5), copy.plot()]
    figures += [copy.plot_event("B", start="2003q3")]
    figures += [copy.plot_event_time(), copy.plot_ranks(), copy.plot_placebos()]
    figures += [copy.plot_trimming()[1], copy.plot_against(study.subset(study.events.pre > 8))]
    assert all(ax.get_xlabel() and ax.get_ylabel() and ax.lines for ax in figures)
    np.testing.assert_allclose(figures[0].lines[0].get_ydata(), EPOP[:, 0])
    figures[0].figure.canvas.draw()
    with pytest.raises(jw.JaxwageError, match="start='2003q3'"):
        copy.plot_event("B", "2003q3")
