"""`simulate_economy` and its true values are those of the array functions, for the same seed."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxwage as jw
from jaxwage import inequality, simulate
from tests.simulate.test_frames import DATES, DIALS, NAMES, SCHEDULE, STARTS

SEED = 3
SHAPE = {"quarters": 18, "regions": 16}
POINTS = [0.15, 0.5]
FIRST_TWO = np.arange(16) < 2


@pytest.fixture(scope="module")
def keys():
    """A seed's key is split in this order."""
    schedule, economy, sample, predictors = jax.random.split(jax.random.key(SEED), 4)
    return SimpleNamespace(schedule=schedule, economy=economy, sample=sample, predictors=predictors)


@pytest.fixture(scope="module")
def world():
    return jw.simulate_economy(SCHEDULE, **NAMES, **DIALS, predictors=1, seed=SEED)


@pytest.fixture(scope="module")
def economy(keys):
    schedule = SCHEDULE.pivot(index=["year", "quarter"], columns="state", values="mw").to_numpy()
    return simulate.draw_economy(keys.economy, schedule, effects=DIALS["effects"])


def assert_same(table, array):
    np.testing.assert_allclose(np.ravel(table), np.ravel(array), rtol=1e-9)


def test_the_default_schedule(keys):
    panel = jw.simulate_economy(**SHAPE, **DIALS, seed=SEED).panel
    assert_same(panel["minimum_wage"], simulate.draw_schedule(keys.schedule, **SHAPE))


def test_the_workers_and_the_panel(world, economy, keys):
    sample = simulate.draw_sample(keys.sample, economy, DIALS["survey"])
    for column in ("wage", "weight", "true_wage", "free_wage", "leaver", "joiner"):
        assert_same(world.workers[column], getattr(sample, f"{column}s"))
    assert_same(world.panel["employment"], sample.employment)
    assert_same(world.panel["true_employment"], economy.employment)
    assert_same(world.panel["bite"], economy.bite)
    assert_same(world.panel["predictor_1"], simulate.draw_predictors(keys.predictors, economy, 1))


def test_true_quantiles_and_their_contrasts(world, economy):
    named, masked = {"regions": ["a", "b"]}, {"regions": FIRST_TWO}
    quantiles = simulate.true_quantiles(economy, POINTS, **masked)
    assert_same(world.true_quantiles(POINTS, **named), quantiles)
    assert_same(world.true_trend(POINTS, **named), simulate.true_trend(economy, POINTS, **masked))
    signs = np.eye(18)[12] - np.eye(18)[4]
    assert_same(
        world.true_spillovers(0.15, before=DATES[4], after=DATES[12], **named),
        simulate.true_spillovers(economy, [0.15], signs=signs, **masked),
    )


def test_true_inequality(world, economy):
    expected = simulate.true_inequality(economy, inequality.Theil())
    assert_same(world.true_inequality("theil"), expected)


def test_true_elasticity(world, economy):
    post = np.arange(18) >= STARTS["a"]
    expected = simulate.true_elasticity(economy, np.int32(0), post_mask=post, rise=9 / 7.25 - 1)
    assert_same(world.true_elasticities()["elasticity"][0], expected)
