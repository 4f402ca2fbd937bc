import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxwage as jw
from jaxwage import synth
from tests.synth import oracle, panels

# The DataFrame functions pad to this shape, so that all the tests here share one program.
ROWS, DONORS = 16, 16
KEY = jax.random.key(0)


def nested_problem(seed, shift=1.0):
    rng = np.random.default_rng(seed)
    predictors = rng.normal(size=(4, DONORS + 1))
    outcomes = rng.normal(size=(ROWS, 4)) @ predictors + 2 * rng.normal(size=(ROWS, DONORS + 1))
    treated = predictors[:, 1:].mean(axis=1) + shift * (2 + rng.normal(size=4))
    return predictors[:, 1:], treated, outcomes[:, 1:], outcomes[:, 0]


@pytest.mark.parametrize("seed", range(5))
def test_search_is_sound_and_beats_a_random_one(seed):
    predictors, own, outcomes, path = nested_problem(seed)
    ours = synth.nested_weights(KEY, predictors, own, outcomes, path)
    importance = np.asarray(ours.predictor_weights)
    assert importance.min() >= 0.999999e-8 * importance.max()
    np.testing.assert_allclose(ours.weights, oracle.inner(predictors, own, importance), atol=1e-6)

    def loss(weights):
        return np.mean((outcomes @ weights - path) ** 2)

    tries = 10 ** np.random.default_rng(0).uniform(-8, 0, size=(1500, 4))
    assert ours.loss <= min(loss(oracle.inner(predictors, own, v)) for v in tries) * (1 + 1e-6)
    assert ours.lower_bound == pytest.approx(loss(oracle.simplex(outcomes, path)))

    units = np.array([1e-6, 1, 7, 1e5])
    turned = synth.nested_weights(
        KEY, (predictors.T * units).T[:, ::-1], own * units, 50 * outcomes[:, ::-1], 50 * path
    )
    np.testing.assert_allclose(turned.weights[::-1], ours.weights, atol=1e-7)


def test_inside_the_hull_the_outcome_decides():
    predictors, own, outcomes, path = nested_problem(0, shift=0)
    ours = synth.nested_weights(KEY, predictors, own, outcomes, path)
    constraint = {"type": "eq", "fun": lambda w: np.append(predictors @ w - own, w.sum() - 1)}
    best = minimize(
        lambda w: np.mean((outcomes @ w - path) ** 2),
        np.full(DONORS, 1 / DONORS),
        bounds=[(0, 1)] * DONORS,
        constraints=constraint,
        tol=1e-13,
    )
    assert ours.inside_hull
    np.testing.assert_allclose(ours.weights, best.x, atol=1e-5)
    np.testing.assert_allclose(predictors @ ours.weights, own, atol=1e-9)


def test_duplicate_donors_share_and_a_constant_predictor_gets_nothing():
    predictors, own, outcomes, path = nested_problem(1)
    predictors, outcomes = np.tile(predictors[:, :8], 2), np.tile(outcomes[:, :8], 2)
    predictors[2], own[2] = 3.0, 3.0
    ours = synth.nested_weights(KEY, predictors, own, outcomes, path)
    assert ours.ok
    assert ours.predictor_weights[2] == 0
    np.testing.assert_allclose(ours.weights[:8], ours.weights[8:], atol=1e-9)


def test_fixed_predictor_weights_and_their_gradient():
    predictors, own, outcomes, path = nested_problem(2)

    @jax.jit
    @jax.value_and_grad
    def loss(given):
        fixed = synth.nested_weights(KEY, predictors, own, outcomes, path, predictor_weights=given)
        return fixed.loss

    def expected(given):
        return np.mean((outcomes @ oracle.inner(predictors, own, given) - path) ** 2)

    given = np.array([1.0, 2, 3, 4])
    value, slope = loss(given)
    differences = [(expected(given + h) - expected(given - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert value == pytest.approx(expected(given))
    np.testing.assert_allclose(slope, differences, rtol=1e-5, atol=1e-7)
    assert np.isnan(loss(-given)[0])


PANEL = panels.economy().assign(flat=1.0)
PANEL.loc[PANEL.quarter == 1, "share"] = np.nan
WINDOWS = [("wage", "2000q1", "2001q4"), ("epop", "2002q4", "2002q4"), "share", "flat"]


def single(**options):
    return jw.fit_synthetic_control(
        PANEL, "epop", **panels.KEYS, treated="A", start="2003q1", predictors=WINDOWS, **options
    )


def test_a_frame_gives_window_means_and_every_placebo_the_same_search():
    ours = single()
    wage, epop, share = (panels.wide(PANEL, name)[:12] for name in ("wage", "epop", "share"))
    means = np.array([wage[:8].mean(), epop.iloc[11], share.mean(), np.ones(14)])
    np.testing.assert_allclose(ours.balance["treated"], means[:, 0])
    weights = oracle.inner(means[:3, 1:], means[:3, 0], ours.predictor_weights.to_numpy()[:3])
    np.testing.assert_allclose(ours.weights, weights, atol=1e-6)
    assert ours.predictor_weights["flat 2000Q1 to 2002Q4"] == 0
    assert "constant across units: flat" in repr(ours)
    assert ours.lower_bound < ours.pre_mspe

    options = {"treated": "F", "start": "2003q1", "predictors": WINDOWS, "placebos": False}
    alone = jw.fit_synthetic_control(PANEL[PANEL.state != "A"], "epop", **panels.KEYS, **options)
    assert ours.placebos.set_index("unit").pre_mspe["F"] == pytest.approx(alone.pre_mspe, rel=1e-3)


def test_short_forms_equal_windows_counted_from_the_start():
    events = pd.DataFrame({"unit": ["A", "B"], "start": ["2003q1", "2003q3"], "pre": 8, "post": 4})
    sets = jw.predictor_sets("epop", covariates=["wage", "share"])
    spelled = [("epop", -8, -5), ("epop", -4, -1), ("wage", -8, -1), ("share", -8, -1)]
    candidates = {"outcome": sets[1], "short": sets[4], "spelled": spelled}
    choice = jw.choose_predictors(
        PANEL, "epop", **panels.KEYS, candidates=candidates, events=events, effort=0.3
    )
    pd.testing.assert_frame_equal(*(choice.studies[n].placebos for n in ("short", "spelled")))
    scores = choice.tidy().set_index("term")
    assert scores.pre_rmspe.idxmin() == "outcome"
    assert choice.best == scores.post_rmspe.idxmin()
    assert len(choice.plot().lines) == 2

    epop = panels.wide(PANEL, "epop").to_numpy()[:, 2:]
    errors = [oracle.placebo_gaps(epop[at - 8 : at + 4], 8)[8:] ** 2 for at in (12, 14)]
    assert scores.post_rmspe["outcome"] == pytest.approx(np.mean(errors) ** 0.5)


def test_fixed_weights_in_a_frame_are_matched_by_label():
    searched = single(placebos=False)
    fixed = single(placebos=False, predictor_weights=searched.predictor_weights[::-1])
    np.testing.assert_allclose(fixed.weights, searched.weights, atol=1e-7)
    with pytest.raises(jw.JaxwageError, match="for each of: wage 2000Q1 to 2001Q4"):
        single(predictor_weights=[1, 2])
