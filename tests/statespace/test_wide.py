"""The paths for a GPU, where the contract does not reach: options, small budgets and tables."""

import re

import jax
import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from jaxwage import statespace as ss

RNG = np.random.default_rng(0)
WALKS = RNG.normal(size=(5, 30, 2)).cumsum(axis=1) + RNG.normal(size=(5, 30, 2))
GAPPED = np.where(np.arange(30)[None, :, None] == 4 * np.arange(5)[:, None, None], np.nan, WALKS)
KEY = jax.random.key(0)


def assert_wide_is_narrow(function, *inputs, memory=None, rtol=1e-9):
    compiled = jax.jit(function)
    narrow = [compiled(each) for each in inputs]
    with jw.device_profile("gpu", memory=memory):
        wide = [compiled(each) for each in inputs]
    for found, expected in zip(jax.tree.leaves(wide), jax.tree.leaves(narrow), strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-10)


def test_lanes_with_equal_and_with_different_nulls_in_a_small_budget():
    def points(y):
        return ss.stationarity_test(KEY, y, inference="simulated", draws=99).critical_values

    assert_wide_is_narrow(jax.vmap(points), WALKS[..., 0], GAPPED[..., 0], memory=400_000)


@pytest.mark.slow
def test_fits_with_gaps_and_a_shift_in_a_small_budget():
    def fit(y):
        found = ss.fit(ss.Structural("level"), y, interventions=[12])
        return found.log_likelihood, found.variances

    assert_wide_is_narrow(jax.vmap(fit), GAPPED[..., 0], memory=60_000, rtol=1e-5)


@pytest.mark.slow
def test_the_parametric_bootstrap():
    def test(y):
        options = {"correction": ss.Structural("level"), "inference": "bootstrap", "draws": 19}
        found = ss.stationarity_test(KEY, y, **options)
        return found.statistic, found.p_value, found.critical_values[:2]

    assert_wide_is_narrow(test, GAPPED[1], rtol=1e-6)


@pytest.mark.slow
def test_a_fitted_trend(lowest):
    narrow = jw.fit_trend(lowest, trend="level", interventions="1981Q1")
    with jw.device_profile("gpu"):
        wide = jw.fit_trend(lowest, trend="level", interventions="1981Q1")
    assert wide.notes == narrow.notes
    for name in ("estimates", "components", "std_errors", "diagnostics"):
        pd.testing.assert_frame_equal(getattr(wide, name), getattr(narrow, name), rtol=1e-5)


@pytest.mark.slow
def test_products_in_float32_keep_their_precision():
    model, parameters = ss.Structural("level"), ss.Parameters({"irregular": 1.0, "level": 0.5})

    def everything(y):
        system, fitted = model.state_space(parameters), (model, parameters, y)
        return (
            (ss.kalman_filter(system, y), ss.kalman_smoother(system, y)),
            (ss.decompose(*fitted), ss.diagnose(*fitted), ss.level_contrast(*fitted)),
            (ss.smoother_weights(*fitted, date=3), ss.draw_series(KEY, model, parameters, dates=5)),
            (ss.stationarity_test(KEY, y, draws=19), ss.brillinger_test(y)),
        )

    with jax.enable_x64(False), jw.device_profile("gpu"):
        text = jax.jit(jax.vmap(everything)).lower(WALKS[..., 0].astype("float32")).as_text()
    products = re.findall(r"dot_general.*", text)
    assert products
    assert all("HIGHEST" in product for product in products)
