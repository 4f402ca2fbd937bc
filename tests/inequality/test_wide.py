"""The path for a GPU gives the CPU's results, in the cases that the contract leaves out."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from benchmarks.gpu.steps import count_steps
from jaxwage import inequality

RNG, KEY, ROW = np.random.default_rng(0), jax.random.key(0), np.arange(128)
WAGES, WEIGHTS = RNG.lognormal(2, 0.5, 128), RNG.uniform(1, 2, 128) * (ROW % 9 > 0)
BOTH = inequality.Gini(), inequality.Theil()
SLOW = partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"index": BOTH}, id="rows"),
        SLOW(
            {"index": BOTH, "strata": ROW % 2, "cluster": ROW // 16, "max_clusters": 16}, id="few"
        ),
        SLOW({"resampling": "smoothed"}, id="smoothed"),
    ],
)
def test_a_small_budget_gives_the_same_resamples(options):
    def run(wages):
        return inequality.bootstrap(KEY, wages, weights=WEIGHTS, draws=19, **options)

    with jw.device_profile("gpu", memory=100_000):
        wide = count_steps(run, WAGES)
    assert 1 < wide.total < 19
    for found, expected in zip(wide.outputs, jax.tree.leaves(run(WAGES)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-13)


@pytest.mark.slow
def test_a_dataframe_gets_the_same_draws_without_blocks():
    workers = pd.DataFrame({"wage": WAGES, "weight": WEIGHTS})
    measure = partial(jw.measure_inequality, workers, "wage", weights="weight")
    with jw.device_profile("gpu"):
        wide = measure().tidy()
    pd.testing.assert_frame_equal(wide, measure().tidy(), rtol=1e-9, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"cluster": ROW // 16, "max_clusters": 8}, {"resampling": "pareto_tail"}]
)
def test_float32_products_keep_their_precision(options):
    run = partial(inequality.bootstrap, KEY, index=BOTH, weights=WEIGHTS, draws=19, **options)
    with jax.enable_x64(False), jw.device_profile("gpu"):
        lines = jax.jit(run).lower(WAGES).as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
