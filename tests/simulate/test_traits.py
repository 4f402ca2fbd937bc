"""An economy with traits and inflation, against a census of each kind of worker and a survey."""

from itertools import product

import jax
import numpy as np
import pytest

import jaxwage as jw
from jaxwage import hazard, simulate
from jaxwage.errors import InputError
from tests.simulate import oracle
from tests.simulate.test_truth import CLOSE, EFFECTS, MOVING, POINTS, SCHEDULE, SURVEY, shares

EDUC, UNION = simulate.Trait("educ", [-0.4, 0.0, 0.5], [2, 5, 3]), simulate.Trait("a", [0, 0.2])
INFLATION, PEOPLE = 0.03, 50_000


@pytest.fixture(scope="module")
def world():
    dials = {"effects": EFFECTS, "wage_level": MOVING, "dispersion": MOVING, "survey": SURVEY}
    extras = {"traits": [EDUC, UNION], "inflation": INFLATION, "predictors": 2}
    return jw.simulate_economy(SCHEDULE, **dials, **extras)


def count(economy):
    """Wages, leavers and weights of all kinds side by side."""
    parts, prices = [], INFLATION * np.arange(3)[:, None, None]
    for seed, (educ, union) in enumerate(product(range(3), range(2))):
        shift = prices + EDUC.premiums[educ] + UNION.premiums[union]
        wage, leavers, _, force = oracle.census(economy, PEOPLE, seed, shift)
        parts.append([wage, leavers, np.where(np.isnan(wage), 0, force * EDUC.shares[educ] / 20)])
    return [np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)]


@pytest.fixture(scope="module")
def census(world):
    return count(world.economy)


def column(world, name):
    return world.workers[name].to_numpy().reshape(3, 2, -1)


def test_wages_and_leavers(world, census):
    paid, turnover = (f(world.economy, POINTS) for f in (simulate.true_cdf, simulate.true_turnover))
    surveyed = [column(world, name) for name in ("true_wage", "leaver", "weight")]
    for wages, leavers, weights in (census, surveyed):
        np.testing.assert_allclose(shares(wages, weights), paid, atol=CLOSE)
        share = (weights * leavers).sum((1, 2)) / weights.sum((1, 2))
        np.testing.assert_allclose(share, turnover.share, atol=CLOSE)
        np.testing.assert_allclose(
            shares(wages, weights * leavers), turnover.movers, atol=2.5 * CLOSE
        )


def test_the_panels_true_values(world, census):
    wages, _, weights = census
    jobs, means = weights.sum(2) / PEOPLE, np.nansum(wages * weights, 2) / weights.sum(2)
    np.testing.assert_allclose(world.panel.true_employment, jobs.ravel(), rtol=3e-3)
    np.testing.assert_allclose(world.panel.true_mean_wage, means.ravel(), rtol=5e-3)
    np.testing.assert_allclose(world.panel.price_level, np.exp(INFLATION * np.arange(3)).repeat(2))
    assert np.isfinite(world.panel[["predictor_1", "predictor_2"]]).all(axis=None)


def test_true_values_of_one_region_and_quarter(world, census):
    wages, weights = census[0][2, 1], census[2][2, 1]
    wages, weights = wages[weights > 0], weights[weights > 0] / weights.sum()
    ratio = wages / (wages @ weights)
    theil = world.true_inequality("theil", regions="R2").theil.iloc[2]
    assert theil == pytest.approx(weights @ (ratio * np.log(ratio)), abs=3e-3)
    lost = census[2][1:, 0].sum() / count(world.economy.with_minimum(7.25))[2][1:, 0].sum() - 1
    found = simulate.true_elasticity(world.economy, 0, post_mask=[False, True, True])
    assert found == pytest.approx(lost / (9.5 / 7.25 - 1), rel=0.05)


def test_premiums_and_shares_where_there_is_no_minimum(world):
    workers = world.workers.query("minimum_wage == 0")
    for trait, expected in ((EDUC, [0.2, 0.5, 0.3]), (UNION, [0.5, 0.5])):
        logs = np.log(workers.true_wage).groupby(workers[trait.name]).mean()
        np.testing.assert_allclose(np.diff(logs), np.diff(trait.premiums), atol=0.02)
        np.testing.assert_allclose(np.bincount(workers[trait.name]) / 1e5, expected, atol=0.007)


def test_counts_by_group(world):
    economy, grid = world.economy, hazard.Grid(np.arange(6.0, 25.0, 2.0))
    groups, sample = economy.groups, simulate.draw_sample(jax.random.key(0), economy, SURVEY)
    group, prices = np.ravel(sample.group), np.asarray(groups["price_level"])
    order = np.column_stack([groups[name] for name in ("quarter", "region", "educ", "a")])
    np.testing.assert_array_equal(order, list(np.ndindex(3, 2, 3, 2)))
    np.testing.assert_array_equal(groups["minimum_wage"], SCHEDULE.repeat(6))
    found = np.zeros((grid.size + 1, 36))
    bins = np.searchsorted(grid.edges, (np.ravel(sample.wages) / prices[group]).round(2))
    np.add.at(found, (bins, group), np.ravel(sample.weights) * SURVEY.size / 1e6)
    expected = simulate.expected_counts(economy, grid, SURVEY, deflator=prices, weighted=True)
    assert np.all(np.abs(found[:-1] - expected.events) <= 5 * np.sqrt(expected.events))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"traits": {"educ": [0, 0.2]}}, "Give simulate.Trait"),
        ({"traits": [EDUC, EDUC]}, "'educ' is taken"),
        ({"traits": simulate.Trait("wage", [0, 1])}, "'wage' is taken"),
        ({"traits": simulate.Trait("a", [0, 1], [1])}, "a's shares has shape"),
        ({"traits": simulate.Trait("a", [0, 1], [2, -1])}, "no share below 0"),
        ({"traits": simulate.Trait("a", [0, np.nan])}, "finite numbers"),
        ({"traits": simulate.Trait("a", np.zeros(500))}, "limit"),
        ({"inflation": "2%"}, "inflation='2%'"),
        ({"predictors": -1}, "predictors=-1"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(InputError, match=words):
        jw.simulate_economy(7.25, **options)
