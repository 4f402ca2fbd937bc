"""The test that allows for shared donors, against counts and the two-sample tests of SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxwage as jw
from jaxwage import synth
from tests.synth.panels import KEYS, STATES, economy

EVENTS, DONORS = 8, 8
TREATED = np.arange(EVENTS)
MASK = np.tile(np.arange(EVENTS + DONORS) >= EVENTS, (EVENTS, 1))
PANEL = economy()
TOGETHER = pd.DataFrame({"unit": STATES[:8], "start": "2004q1", "pre": 16, "post": 4})


def inflation(effects, treated=TREATED, mask=MASK, weights=None):
    found = synth.shared_donor_test(effects, treated, donor_mask=mask, weights=weights)
    return float(found.variance_inflation)


def one_window(seed=0):
    return np.tile(np.random.default_rng(seed).normal(size=EVENTS + DONORS), (EVENTS, 1))


def test_one_window_has_the_variance_of_mann_and_whitney():
    pairs = EVENTS * DONORS
    of_mean_rank = pairs * (EVENTS + DONORS + 1) / 12 / (EVENTS * (DONORS + 2)) ** 2
    assert inflation(one_window()) == pytest.approx(12 * EVENTS * of_mean_rank)


def test_events_that_share_nothing_get_the_papers_test():
    effects, mask = one_window(), MASK & (np.arange(16) % 8 == TREATED[:, None])
    ours = synth.shared_donor_test(effects, TREATED, donor_mask=mask)
    papers = synth.hodges_lehmann(effects[TREATED, TREATED], effects, donor_mask=mask)
    assert ours.variance_inflation == 1
    np.testing.assert_allclose(ours.p_value, papers.p_value)
    np.testing.assert_allclose(ours.critical_values, papers.critical_values)


def test_one_unit_or_one_donor_in_every_event_counts_as_few_events():
    assert inflation(one_window(), treated=0 * TREATED) > 0.7 * EVENTS
    weights = MASK * (np.arange(16) == 9) * 1.0
    # Any two effects then share half of their variance.
    assert inflation(one_window(), weights=weights) == pytest.approx(0.8 * (1 + (EVENTS - 1) / 2))
    assert inflation(one_window(), weights=MASK / DONORS) < 1.05 * inflation(one_window())


def test_size_and_coverage_with_many_events_on_few_donors():
    noise, mask = np.random.default_rng(1).normal(size=(1_000, 50)), np.arange(50) >= 40

    def run(units):
        effects = jax.numpy.tile(units, (40, 1))
        return synth.shared_donor_test(effects, np.arange(40), donor_mask=np.tile(mask, (40, 1)))

    found = jax.jit(jax.vmap(run))(noise)
    assert 0.03 < np.mean(found.p_value < 0.05) < 0.07
    np.testing.assert_array_equal(found.p_value < 0.05, found.conf_low * found.conf_high > 0)
    peer = stats.mannwhitneyu(noise[:, :40], noise[:, 40:], axis=1, use_continuity=False)
    np.testing.assert_allclose(found.p_value, peer.pvalue, atol=0.005)


def together(function=jw.pool_synthetic_controls, **options):
    return function(PANEL, "wage", **KEYS, events=TOGETHER, **options)


def test_every_table_allows_for_shared_donors_and_the_papers_test_warns():
    study = together()
    with pytest.warns(jw.JaxwageWarning, match="they share donors"):
        papers = together(inference="uniform")
    for name in ("tidy", "pre_treatment", "event_time", "trim_events", "trim_donors", "by_window"):
        ours, theirs = getattr(study, name)(), getattr(papers, name)()
        assert ours.p_value.sum() > theirs.p_value.sum(), name
        assert not (ours.conf_high < theirs.conf_high).any(), name
    assert study.rank_tests().p_value[1] > papers.rank_tests().p_value[1]
    half = study.subset(np.arange(8) < 4)
    assert half.tidy().p_value[3] == half.by_window().p_value[0]


def test_a_permutation_studys_further_tables_warn():
    with pytest.warns(jw.JaxwageWarning, match="This table takes the events as independent"):
        together(inference="permutation", draws=39).event_time()


def test_power_allows_for_shared_donors():
    ours = together(jw.analyze_power, level=0.8)
    with pytest.warns(jw.JaxwageWarning, match="they share donors"):
        papers = together(jw.analyze_power, level=0.8, inference="uniform")
    smallest = [np.ptp(each.tidy().estimate[:2]) for each in (ours, papers)]
    assert 1.2 < smallest[0] / smallest[1] < 2
    assert ours.tidy().estimate[2] == pytest.approx(0.2, abs=0.08)
    for report in (ours, papers):
        farthest = max(report.tidy().estimate[:2], key=abs)
        on_it = report.curve[np.isclose(report.curve.elasticity, farthest)]
        assert on_it.rejection_rate.item() >= 0.8
