"""The path for a GPU gives the CPU's results, with every kind of term and on a small budget."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxwage as jw
from jaxwage import hazard
from jaxwage.hazard._bootstrap import refit_elements
from jaxwage.hazard._dispersion import dispersion
from jaxwage.hazard._quasi_newton import quasi_newton
from jaxwage.hazard._spike import Residuals
from jaxwage.programs.running import run
from tests.hazard import oracle
from tests.release.calls import caveats_ignored


def test_the_direction_by_products_is_that_of_optax():
    rng = np.random.default_rng(0)
    points, root = rng.normal(size=(5, 7)), rng.normal(size=(7, 7))
    points[3] = points[2]  # A step to forget.
    gradients = np.tanh(points @ root @ root.T / 7) + np.arange(5)[:, None] / 100

    def directions(points, gradients):
        method = quasi_newton(4)

        def step(memory, both):
            return method.update(both[0], memory, both[1])[::-1]

        return jax.lax.scan(step, method.init(points[0]), (gradients, points))[1]

    narrow = jax.jit(directions)(points, gradients)
    with jw.device_profile("gpu"):
        assert_allclose(jax.jit(directions)(points, gradients), narrow, rtol=1e-10)


def fit_frame(**options):
    """Round amounts, a varying spike, and a bin without events."""
    data = oracle.frame().query("abs(wage / cpi - 11) > 0.01")
    with caveats_ignored():
        return oracle.fit_frame(data, heaping=[2, "ten_dollars"], spike="varying", **options)


@cache
def narrow():
    return fit_frame(inference="bootstrap", draws=5)


def assert_same(left, right):
    pd.testing.assert_frame_equal(left, right, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_refits_in_batches_and_a_counterfactual():
    expected = narrow()
    assert "unbounded" in set(expected.omitted["reason"])
    design = expected._model.design(expected._groups, oracle.GROUPS)
    with jw.device_profile("gpu", memory=3 * 8 * refit_elements(design)):
        found = fit_frame(inference="bootstrap", draws=5)
        with caveats_ignored():
            change = found.counterfactual(minimum_wage=8.5).tidy()
    assert found.notes == expected.notes
    assert_same(found.estimates, expected.estimates)
    with caveats_ignored():
        assert_same(change, expected.counterfactual(minimum_wage=8.5).tidy())


@pytest.mark.slow
def test_a_padded_design_in_chunks_of_groups():
    with jw.device_profile("gpu", memory=4_000_000):
        found = fit_frame()
    columns = ["term", "reason", "estimate"]
    assert_same(found.estimates[columns], narrow().estimates[columns])
    assert_allclose(found._fitted.covariance, narrow()._fitted.covariance, atol=1e-9)
    assert found.spike_test()[:2] == pytest.approx(narrow().spike_test()[:2], rel=1e-6)


@pytest.mark.slow
def test_the_dispersion_of_bands():
    report, rng = narrow(), np.random.default_rng(0)
    design = report._model.design(report._groups, oracle.GROUPS)
    counts = hazard.Counts(*map(np.asarray, (oracle.counts().events, oracle.counts().at_risk)))
    by_band = 1e-9 * rng.random((2, len(oracle.BANDS), oracle.GROUPS))
    inputs = design, counts, report._fitted, Residuals(None, None, None, *by_band), oracle.CLUSTER
    expected = run(dispersion, *inputs)
    with jw.device_profile("gpu"):
        assert_allclose(run(dispersion, *inputs), expected, rtol=1e-9)
    assert min(expected) > 0
