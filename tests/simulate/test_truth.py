"""Every true value against a census that shares no code with it, and against a large survey."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxwage import hazard, inequality, simulate
from jaxwage.numerics.quantile import weighted_quantile
from tests.simulate import oracle

SCHEDULE = np.array([[7.25, 0.0], [9.5, 8.0], [9.0, 11.0]])
EFFECTS = simulate.Effects(
    job_loss=0.3,
    non_compliance=0.2,
    spillover=0.25,
    reach=0.4,
    spike=0.6,
    turnover=0.2,
    turnover_tilt=0.8,
)
SURVEY = simulate.Survey(100_000, weight_spread=0.3, oversampling=3, rounding=0.4, top_code=30.0)
MOVING = simulate.Dynamics(growth=0.01, regional=0.1, seasons=0.03, noise=0.03)
POINTS = np.array([5, 7, 7.24, 7.25, 8, 9, 9.49, 9.5, 10, 10.5, 11, 12.3, 15, 29.9, 30, 45])
LEVELS = np.array([0.01, 0.04, 0.1, 0.15, 0.2, 0.3, 0.5, 0.9])
PEOPLE = 200_000
# Four standard errors of a share among the workers of one quarter.
CLOSE = 4 * 0.5 / np.sqrt(160_000)


def draw(wages, effects=EFFECTS, schedule=SCHEDULE, moving=MOVING):
    options = {"wages": wages, "effects": effects, "wage_level": moving, "dispersion": moving}
    return simulate.draw_economy(jax.random.key(3), schedule, **options)


@pytest.fixture(scope="module")
def economy():
    return draw(simulate.Lognormal(0.5, scale=15.0))


@pytest.fixture(scope="module")
def census(economy):
    wage, leavers, joiners, force = oracle.census(economy, PEOPLE)
    return wage, np.where(np.isnan(wage), 0, force), {"leavers": leavers, "joiners": joiners}


@pytest.fixture(scope="module")
def sample(economy):
    return jax.tree.map(np.asarray, simulate.draw_sample(jax.random.key(1), economy, SURVEY))


def shares(wages, weights):
    below = [np.sum(weights, (1, 2), where=wages <= point) for point in POINTS]
    return np.array(below).T / weights.sum((1, 2))[:, None]


def by_quarter(array):
    return np.asarray(array).reshape(3, -1)


def test_distribution_function(economy, census, sample):
    paid = simulate.true_cdf(economy, POINTS)
    reported = simulate.true_cdf(economy, POINTS, survey=SURVEY)
    wage, weights, _ = census
    np.testing.assert_allclose(shares(wage, weights), paid, atol=CLOSE)
    np.testing.assert_allclose(shares(oracle.report(wage, SURVEY), weights), reported, atol=CLOSE)
    np.testing.assert_allclose(shares(sample.true_wages, sample.weights), paid, atol=CLOSE)
    np.testing.assert_allclose(shares(sample.wages, sample.weights), reported, atol=CLOSE)
    assert np.max(shares(sample.true_wages, np.ones_like(sample.weights)) - paid) > 0.1


def test_singh_maddala_wages():
    economy = draw(simulate.SinghMaddala(2.8, 1.7, scale=19.0))
    wage, _, _, force = oracle.census(economy, PEOPLE)
    found = shares(wage, np.where(np.isnan(wage), 0, force))
    np.testing.assert_allclose(found, simulate.true_cdf(economy, POINTS), atol=CLOSE)


def test_employment(economy, census, sample):
    np.testing.assert_allclose(census[1].mean(2), economy.employment, rtol=3e-3)
    np.testing.assert_allclose(sample.weights.sum(2) / 1e6, economy.employment, rtol=8e-3)
    np.testing.assert_allclose(sample.employment, economy.employment, rtol=8e-3)


def test_quantiles_and_their_contrast(economy, census):
    wage, weights = (by_quarter(each) for each in census[:2])
    logs = np.log(
        [
            np.quantile(w[m > 0], LEVELS, weights=m[m > 0], method="inverted_cdf")
            for w, m in zip(wage, weights, strict=True)
        ]
    )
    np.testing.assert_allclose(np.log(simulate.true_quantiles(economy, LEVELS)), logs, atol=1e-2)
    change = logs[1] - logs[0]
    found = simulate.true_spillovers(economy, LEVELS[:-1], signs=[-1, 1, 0], comparator=0.9)
    np.testing.assert_allclose(found, change[:-1] - change[-1], atol=1.2e-2)


def test_a_quantile_on_the_spike_is_the_minimum(economy):
    found = simulate.true_quantiles(
        economy.with_effects(job_loss=0, non_compliance=0, spillover=0, spike=1),
        LEVELS,
        regions=[True, False],
    )
    np.testing.assert_array_equal(found[:, 1], SCHEDULE[:, 0])


@pytest.mark.parametrize("bin_width", [0.5, 1.0])
def test_interpolated_quantiles_are_the_estimators_limit(economy, sample, bin_width):

    truth = simulate.true_quantiles(economy, LEVELS, survey=SURVEY, bin_width=bin_width)
    wages, weights = by_quarter(sample.wages)[0], by_quarter(sample.weights)[0]
    found = jax.jit(weighted_quantile)(wages, LEVELS, weights, jnp.array(bin_width))
    np.testing.assert_allclose(found, truth[0], rtol=1e-2)


def test_regions_and_quarters_pool_by_employment(economy, census):
    wage, weights = (each[:, 1:].reshape(1, 1, -1) for each in census[:2])
    found = simulate.true_cdf(economy, POINTS, regions=[False, True], span=3)
    np.testing.assert_allclose(shares(wage, weights), found, atol=1.5 * CLOSE)


def test_trend_leaves_out_seasons_and_noise():
    moving = simulate.Dynamics(growth=0.01, seasons=0.1, noise=0.1)
    economy = simulate.draw_economy(jax.random.key(0), 0 * SCHEDULE, wage_level=moving)
    expected = np.log(15) + 0.5 * stats.norm.ppf(LEVELS)[None] + 0.01 * np.arange(3)[:, None]
    np.testing.assert_allclose(simulate.true_trend(economy, LEVELS), expected, rtol=1e-12)


def test_inequality(economy, census):
    wage, weights = (by_quarter(each)[1] for each in census[:2])
    order = np.argsort(wage)[: np.count_nonzero(weights)]
    wage, weights = wage[order], weights[order] / weights.sum()
    ratio = wage / (wage @ weights)
    gini = (weights * ratio) @ (2 * np.cumsum(weights) - weights) - 1
    theil = weights @ (ratio * np.log(ratio))
    found = [
        simulate.true_inequality(economy, i)[1] for i in (inequality.Gini(), inequality.Theil())
    ]
    np.testing.assert_allclose(found, [gini, theil], atol=1.5e-3)


def test_inequality_without_a_minimum_has_its_closed_form():
    economy = draw(
        simulate.Lognormal(0.5, scale=15.0), schedule=0 * SCHEDULE, moving=simulate.Dynamics()
    )
    gini = 2 * stats.norm.cdf(0.5 / np.sqrt(2)) - 1
    np.testing.assert_allclose(
        simulate.true_inequality(economy, inequality.Gini()), gini, atol=2e-5
    )
    np.testing.assert_allclose(simulate.true_inequality(economy, inequality.Theil()), 0.125, 1e-9)


def test_an_infinite_index_is_not_given_a_number():
    economy = draw(simulate.SinghMaddala(1.0, 0.9, scale=15.0), moving=simulate.Dynamics())
    assert np.isnan(simulate.true_inequality(economy, inequality.Theil())).all()
    assert np.isnan(simulate.true_elasticity(economy, 0, post_mask=[0, 1, 1], outcome="mean_wage"))


def test_a_first_minimum_has_an_elasticity_only_for_a_given_rise(economy):
    assert np.isnan(simulate.true_elasticity(economy, 1, post_mask=[False, True, True]))
    found = simulate.true_elasticity(economy, 1, post_mask=[False, True, True], rise=1.0)
    jobs = [each.employment[1:, 1].sum() for each in (economy, economy.with_minimum(0))]
    assert found == pytest.approx(jobs[0] / jobs[1] - 1)


@pytest.mark.parametrize("outcome", ["employment", "mean_wage"])
def test_elasticity(economy, census, outcome):
    def level(wage):
        worked = ~np.isnan(wage[1:, 0])
        if outcome == "mean_wage":
            return np.nanmean(wage[1:, 0], axis=1).sum()
        return worked.mean(1) @ census[1][1:, 0].max(1)

    frozen = oracle.census(economy.with_minimum(7.25), PEOPLE)[0]
    expected = (level(census[0]) / level(frozen) - 1) / (9.5 / 7.25 - 1)
    found = simulate.true_elasticity(economy, 0, post_mask=[False, True, True], outcome=outcome)
    assert found == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("movers", ["leavers", "joiners"])
def test_turnover(economy, census, sample, movers):
    truth = simulate.true_turnover(economy, POINTS, movers=movers)
    surveyed = sample.true_wages, sample.weights, getattr(sample, movers)
    for wages, weights, moves in ((*census[:2], census[2][movers]), surveyed):
        share = (weights * moves).sum((1, 2)) / weights.sum((1, 2))
        np.testing.assert_allclose(share, truth.share, atol=CLOSE)
        np.testing.assert_allclose(shares(wages, weights * moves), truth.movers, atol=2.5 * CLOSE)
        np.testing.assert_allclose(shares(wages, weights * ~moves), truth.stayers, atol=1.2 * CLOSE)


def test_flows_add_up_to_the_change_in_employment():
    still = simulate.Dynamics()
    economy = simulate.draw_economy(jax.random.key(0), SCHEDULE, effects=EFFECTS, employment=still)
    jobs = economy.employment.sum(1)
    left, joined = (
        jobs * simulate.true_turnover(economy, POINTS, movers=movers).share
        for movers in ("leavers", "joiners")
    )
    np.testing.assert_allclose(np.diff(jobs), joined[1:] - left[:-1], rtol=1e-10)


def test_hazard_counts_and_coefficients(economy, sample):
    grid, prices = hazard.Grid(np.arange(6.0, 32.1, 0.5)), np.repeat([1.0, 1.02, 1.05], 2)
    counts = hazard.count_events(
        grid,
        sample.wages.ravel(),
        sample.group.ravel(),
        groups=6,
        weights=sample.weights.ravel() * SURVEY.size / 1e6,
        deflator=prices[sample.group.ravel()],
        top_code=30.0,
    )
    expected = simulate.expected_counts(economy, grid, SURVEY, deflator=prices, weighted=True)
    assert np.all(np.abs(counts.events - expected.events) <= 5.5 * np.sqrt(expected.events))
    np.testing.assert_allclose(counts.at_risk, expected.at_risk, rtol=0.05)

    design = hazard.Design(grid, SCHEDULE.ravel(), bands=[0, 0.5, 1.5, 3], deflator=prices)
    truth = simulate.true_hazard(economy, design, SURVEY, weighted=True)
    found = hazard.fit(design, dataclasses.replace(counts, at_risk_squared=None))
    assert truth.ok
    assert np.all(np.abs(found.coefficients - truth.coefficients)[-4:] < 4 * truth.std_error[-4:])


def test_only_spillovers_change_the_hazard_above_the_minimum(economy):
    grid = hazard.Grid(np.arange(11.0, 32.1, 0.5))

    def above(economy):
        counts = simulate.expected_counts(economy, grid)
        return (counts.events / counts.at_risk)[1:]

    free = above(economy.with_minimum(0))
    np.testing.assert_allclose(above(economy.with_effects(spillover=0)), free, rtol=1e-9)
    beyond = grid.edges[:-1] >= 11 * 1.4
    np.testing.assert_allclose(above(economy)[beyond], free[beyond], rtol=1e-9)
    assert np.max(above(economy) / free) > 1.1


def test_a_failed_economy_has_no_true_values(economy):
    failed = economy.with_effects(job_loss=1.5)
    values = [
        failed.employment,
        simulate.true_cdf(failed, POINTS),
        simulate.true_quantiles(failed, LEVELS),
        simulate.true_inequality(failed, inequality.Theil()),
        simulate.true_elasticity(failed, 0, post_mask=[False, True, True]),
        simulate.true_turnover(failed, POINTS).movers,
    ]
    assert all(np.isnan(each).all() for each in values)
    assert "out of its range" in failed.message
    assert failed.with_effects(job_loss=0.5).ok
    assert "above every free wage" in economy.with_minimum(1e6).message


@pytest.mark.parametrize(
    "dials",
    [{"job_loss": 1}, {"non_compliance": 1}, {"spike": 0}, {"reach": 0}, {"spillover": 0.99}],
)
def test_dials_at_their_ends(economy, dials):
    extreme = economy.with_effects(**dials)
    drawn = simulate.draw_sample(jax.random.key(2), extreme, SURVEY)
    found = shares(np.asarray(drawn.true_wages), np.asarray(drawn.weights))
    np.testing.assert_allclose(found, simulate.true_cdf(extreme, POINTS), atol=CLOSE)


def test_quantiles_scale_with_the_currency(economy):
    cents = draw(simulate.Lognormal(0.5, scale=1500.0), schedule=100 * SCHEDULE)
    found, expected = (simulate.true_quantiles(each, LEVELS) for each in (cents, economy))
    np.testing.assert_allclose(found, 100 * expected, rtol=1e-12)


def test_employment_has_a_derivative(economy):
    slope = jax.jit(jax.grad(lambda m: economy.with_minimum(m * SCHEDULE).employment.sum()))(1.0)
    up, down = (economy.with_minimum(m * SCHEDULE).employment.sum() for m in (1.0001, 0.9999))
    assert slope == pytest.approx(float(up - down) / 2e-4, rel=1e-6)
