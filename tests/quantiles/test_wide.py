"""The path for a GPU gives the CPU's results, in the cases that the contract leaves out."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from jaxwage import quantiles

RNG, KEY, POINTS = np.random.default_rng(0), jax.random.key(0), [0.25, 0.4]
WAGES, WEIGHTS = RNG.lognormal(2.5, 0.5, (4, 120)), RNG.uniform(0.5, 2, (4, 120))
CLUSTER = RNG.integers(40, size=WAGES.shape)

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (quantiles.changes_in_changes, {"weights": WEIGHTS, "bin_width": 0.5}),
        (quantiles.quantile_did, {"cluster": CLUSTER}),
    ],
    ids=["bins", "clusters"],
)
def test_a_small_budget_gives_the_same_resamples(estimator, options):
    run = partial(estimator, KEY, WAGES, POINTS, inference="bootstrap", draws=19, **options)
    with jw.device_profile("gpu", memory=100_000):
        wide = run()
    assert wide.ok
    for found, expected in zip(jax.tree.leaves(wide), jax.tree.leaves(run()), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-13)


@pytest.mark.filterwarnings("ignore::jaxwage.JaxwageWarning")
def test_regressions_in_batches_match_those_made_one_by_one():
    columns = {"wage": WAGES.ravel(), "age": WEIGHTS.ravel(), "year": np.arange(480) % 2 + 2000}
    years = {"time": "year", "before": 2000, "after": 2001}
    options = {"covariates": "age", "quantiles": POINTS, "inference": "bootstrap", "draws": 7}
    run = partial(jw.estimate_spillovers, pd.DataFrame(columns), "wage", **years, **options)
    # Three regressions fit, so the last batch of quantiles and of draws has a surplus.
    with jw.device_profile("gpu", memory=450_000):
        wide = run().tidy()
    pd.testing.assert_frame_equal(wide, run().tidy(), rtol=1e-6, atol=1e-8)


def test_float32_products_keep_their_precision():
    run = partial(quantiles.spillovers, KEY, quantiles=POINTS, cluster=CLUSTER, inference="kernel")
    with jax.enable_x64(False), jw.device_profile("gpu"):
        lines = jax.jit(run).lower(WAGES, weights=WEIGHTS).as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
