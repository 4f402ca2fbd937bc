"""The GPU's paths, on the options, budgets and DataFrame functions that the contract misses."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from benchmarks.gpu.steps import count_steps
from jaxwage import synth
from jaxwage.synth._shuffles import shuffle
from jaxwage.synth.frames import _batches
from tests.synth import oracle, panels

KEY = jax.random.key(0)


def assert_as_narrow(function, memory):
    expected = jax.tree.leaves(function())
    with jw.device_profile("gpu", memory=memory):
        found = jax.tree.leaves(function())
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-9, atol=1e-11)


def test_a_shuffle_at_once_is_that_of_fisher_and_yates():
    unit = np.arange(17)
    targets = np.random.default_rng(0).integers(unit + 1, size=(200, 17))
    targets[:3] = unit, 0 * unit, np.maximum(unit - 1, 0)  # the last has the longest chain
    expected = np.zeros_like(targets)
    for labels, own in zip(expected, targets, strict=True):
        for at, target in enumerate(own):
            labels[at] = labels[target]
            labels[target] = at
    with jw.device_profile("gpu"):
        np.testing.assert_array_equal(jax.jit(shuffle)(targets.T).T, expected)


@pytest.mark.slow
def test_ties_in_groups_that_a_small_budget_allows():
    panel = np.random.default_rng(0).normal(size=(2, 13))  # most units lie inside the others' hull
    fit = jax.vmap(lambda y, pool: synth.simplex_weights(panel, y, donor_mask=pool).weights)
    assert_as_narrow(lambda: fit(panel.T, ~np.eye(13, dtype=bool)), memory=20_000)


@pytest.mark.slow
def test_draws_in_batches_that_a_small_budget_allows():
    effects = np.random.default_rng(0).normal(size=(4, 9))
    for inference in ("permutation", "mean"):
        options = {"inference": inference, "draws": 99}
        assert_as_narrow(
            lambda options=options: synth.randomization_test(KEY, effects, np.arange(4), **options),
            memory=3_000,
        )


@pytest.mark.slow
def test_a_vmapped_search_runs_once():
    x, y = np.random.default_rng(0).normal(size=(2, 3, 8))
    # The last unit lies inside the hull, and so ends before the others search.
    own = x.mean(1) + np.array([[3, -2, 1], [-3, 1, 2], [0, 0, 0]])
    fit = jax.vmap(lambda each: synth.nested_weights(KEY, x, each, y, 3 * y[:, 0] - y[:, 1]))
    with jw.device_profile("gpu", lanes=3):
        steps = count_steps(fit, own)
    found = synth.NestedWeights(*steps.outputs)
    assert list(found.inside_hull) == [False, False, True]
    for lane in (0, 1):
        expected = oracle.inner(x, own[lane], np.asarray(found.predictor_weights[lane]))
        np.testing.assert_allclose(found.weights[lane], expected, atol=1e-6)
    (search,) = (key for key, place in steps.places.items() if place.startswith("synth/_search.py"))
    assert steps.passes[search] == 60  # the generations of one search with three predictors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("predictors", "memory", "calls"),
    [(None, 5_000_000, 3), ([("epop", "annual"), "wage"], None, 1)],
)
def test_a_study_sends_its_events_together(monkeypatch, predictors, memory, calls):
    def study():
        options = {"minimum_wage": "mw", "predictors": predictors}
        return jw.pool_synthetic_controls(panels.economy(), "epop", **panels.KEYS, **options)

    expected, launched, launch = study(), [], _batches.launch
    monkeypatch.setattr(
        _batches, "launch", lambda *given, **named: launched.append(0) or launch(*given, **named)
    )
    with jw.device_profile("gpu", memory=memory):
        found = study()
    assert len(launched) == calls
    # Rounding may lead a search by another path to the same optimum.
    tolerances = (
        {"rtol": 1e-9, "atol": 1e-12} if predictors is None else {"rtol": 1e-4, "atol": 1e-6}
    )
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), **tolerances)
    pd.testing.assert_frame_equal(found.placebos, expected.placebos, **tolerances)
