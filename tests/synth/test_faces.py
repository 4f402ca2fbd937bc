"""Each DataFrame function gives the numbers of the array functions.

`find_events` and `predictor_sets` estimate nothing, and have no array counterpart.
"""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxwage as jw
from jaxwage import synth
from jaxwage.numerics.padding import pad_to
from tests.synth.panels import KEYS, STATES, economy, wide

PANEL = economy()
OUTCOME = "wage"  # which no event moves, so that the ranks are not all extreme
OUTCOMES = wide(PANEL, OUTCOME).to_numpy()
NAMES = KEYS | {"minimum_wage": "mw"}
# The events of the states A to D, whose donors are the other ten.
START, PRE, POST = np.array([[12, 14, 9, 19], [12, 12, 8, 16], [12, 10, 12, 5]])
RISE = np.array([0.2, 0.3, 0.1, 0.25])
DATES, TREATED, DONORS = np.arange(24), np.arange(4), np.arange(14) >= 4
TEST = ["p_value", "conf_low", "conf_high"]
SEED = 3
# The DataFrame functions pad to this size, so that both faces share their compiled programs.
PADDED = 16


def fit_event(event, unit=None):
    period = DATES - START[event]
    return synth.fit_event(
        OUTCOMES,
        int(event if unit is None else unit),
        pre_mask=(period >= -PRE[event]) & (period < 0),
        post_mask=(period >= 0) & (period < POST[event]),
        donor_mask=DONORS,
        rise=RISE[event],
    )


def padded(function, own, placebos, mask, **options):
    placebos, mask = (pad_to(each, PADDED, PADDED) for each in (placebos, mask))
    return function(pad_to(own, PADDED), placebos, donor_mask=mask, **options)


@pytest.fixture(scope="module")
def fits():
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(fit_event, TREATED))


@pytest.fixture(scope="module")
def pooled(fits):
    matrices = fits.elasticities, fits.donor_mask, fits.weights[TREATED, TREATED]
    effects, mask, weights = (pad_to(each, PADDED, PADDED) for each in matrices)
    treated = pad_to(TREATED, PADDED)
    return synth.shared_donor_test(effects, treated, donor_mask=mask, weights=weights)


def single(**options):
    event = {"treated": "A", "start": "2003q1", "donors": STATES[4:]}
    return jw.fit_synthetic_control(PANEL, OUTCOME, **KEYS, **event, **options)


def test_one_event_on_the_outcome(fits):
    report, row = single(level=0.8), jax.tree.map(lambda leaf: leaf[:1], fits)
    assert_allclose(report.weights, fits.weights[0, 0, DONORS], atol=1e-9)
    assert_allclose(report.path.synthetic, fits.synthetic[0, :, 0])
    assert_allclose(report.placebos.pre_mspe, fits.pre_mspe[0, DONORS])
    own, placebos = RISE[0] * row.elasticity, RISE[0] * row.elasticities
    ranks = padded(synth.placebo_ranks, own, placebos, row.donor_mask, level=0.8)
    tidy = report.tidy().set_index("term")
    assert_allclose(
        tidy.loc["relative_effect", ["estimate", "rank", "conf_low", "conf_high"]],
        [own[0], ranks.ranks[0], ranks.conf_low[0], ranks.conf_high[0]],
    )


def test_one_event_on_predictors():
    columns = ["epop", "wage", "share"]
    report = single(predictors=[*columns, (OUTCOME, "2002q4", "2002q4")], placebos=False, seed=SEED)
    means = np.array([*(wide(PANEL, name)[:12].mean() for name in columns), OUTCOMES[11]])
    fit = synth.nested_weights(
        jax.random.key(SEED),
        pad_to(means[:, DONORS], 4, PADDED),
        means[:, 0],
        pad_to(OUTCOMES[:12, DONORS], PADDED, PADDED),
        pad_to(OUTCOMES[:12, 0], PADDED),
        donor_mask=np.arange(PADDED) < 10,
        predictor_mask=np.ones(4, bool),
        time_mask=np.arange(PADDED) < 12,
    )
    assert_allclose(report.weights, fit.weights[:10], atol=1e-9)
    assert_allclose(report.predictor_weights, fit.predictor_weights, rtol=1e-6)
    assert_allclose([report.pre_mspe, report.lower_bound], [fit.loss, fit.lower_bound])


def test_a_pooled_study(fits, pooled):
    study = jw.pool_synthetic_controls(PANEL, OUTCOME, **NAMES, event_level=0.8)
    assert_allclose(study.events.elasticity, fits.elasticity)
    assert_allclose(study.placebos.elasticity, fits.elasticities[fits.donor_mask])
    assert_allclose(study.weights.fillna(0), fits.weights[TREATED, TREATED], atol=1e-9)
    effects = fits.elasticity, fits.elasticities, fits.donor_mask
    ranks = padded(synth.placebo_ranks, *effects, level=0.8)
    assert_allclose(
        study.events[["rank", "conf_low", "conf_high"]].T,
        np.array([ranks.ranks, ranks.conf_low, ranks.conf_high])[:, TREATED],
    )
    tidy = study.tidy().set_index("term")
    assert_allclose(
        tidy.estimate[["mean_rank", "hodges_lehmann"]], [pooled.mean_rank, pooled.estimate]
    )
    assert_allclose(tidy.loc["hodges_lehmann", TEST], [getattr(pooled, name) for name in TEST])


@pytest.mark.parametrize("inference", ["discrete", "permutation", "mean"])
def test_simulated_inference(fits, inference):
    options = {"inference": inference, "draws": 20_000}
    study = jw.pool_synthetic_controls(PANEL, OUTCOME, **NAMES, **options, seed=SEED)
    # The permutation also needs the other treated units, each fitted from this event's donors.
    effects = fits.elasticities.copy()
    effects[:, TREATED] = [[fit_event(e, unit=u).elasticity for u in TREATED] for e in TREATED]
    test = synth.randomization_test(
        jax.random.key(SEED), effects, TREATED, donor_mask=fits.donor_mask, **options
    )
    row = study.tidy().set_index("term").loc["mean" if inference == "mean" else "hodges_lehmann"]
    names = ["estimate", *TEST]
    assert_allclose(row[names], [getattr(test, name) for name in names])


def test_choosing_predictors(fits, pooled):
    row = jw.choose_predictors(PANEL, OUTCOME, **NAMES, candidates={1: None}).tidy().iloc[0]
    errors = [
        ((OUTCOMES - fits.synthetic[e])[START[e] : START[e] + POST[e], DONORS] ** 2).mean()
        for e in TREATED
    ]
    assert row.post_rmspe == pytest.approx(np.mean(errors) ** 0.5)
    assert row.pre_rmspe == pytest.approx(fits.pre_mspe[fits.donor_mask].mean() ** 0.5)
    assert row.estimate == pytest.approx(float(pooled.estimate))


def test_power_is_that_of_the_mean_rank_test_on_injected_effects(fits):
    draws, grid = 50, [-0.2, -0.05, 0, 0.05, 0.2]
    options = {"elasticities": grid, "draws": draws, "level": 0.8, "seed": SEED}
    curve = jw.analyze_power(PANEL, OUTCOME, **NAMES, **options, inference="uniform").curve
    # analyze_power draws with NumPy: each event goes to its donor with the largest number.
    numbers = np.random.default_rng(SEED).random((draws, *fits.donor_mask.shape))
    chosen = np.where(DONORS, numbers, -1).argmax(-1)

    def rejects(units, elasticity):
        own = ((1 + RISE * fits.elasticities[TREATED, units]) * (1 + RISE * elasticity) - 1) / RISE
        others = DONORS & (np.arange(14) != units[:, None])
        return padded(synth.hodges_lehmann, own, fits.elasticities, others).p_value < 0.2

    rates = [np.mean([rejects(units, elasticity) for units in chosen]) for elasticity in grid]
    assert len(set(rates)) > 2
    assert_allclose(curve.rejection_rate, rates)
