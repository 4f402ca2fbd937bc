"""The movements of regions, the schedule, and what the array functions refuse."""

import jax
import numpy as np
import pytest

from jaxwage import hazard, inequality, simulate
from jaxwage.errors import InputError

KEY, SHAPE = jax.random.key(0), (400, 400)


def level(**dials):
    economy = simulate.draw_economy(KEY, np.zeros(SHAPE), wage_level=simulate.Dynamics(**dials))
    return np.asarray(economy.paths[0].total)


def test_each_part_of_the_dynamics_has_its_stated_size():
    assert not level().any()
    np.testing.assert_allclose(np.diff(level(growth=0.01), axis=0), 0.01)
    assert level(regional=0.2)[7].std() == pytest.approx(0.2, rel=0.12)
    assert level(trends=0.01)[100].std() == pytest.approx(1.0, rel=0.12)
    assert np.diff(level(walk=0.1)[:, 5]).std() == pytest.approx(0.1, rel=0.12)
    np.testing.assert_allclose(level(seasons=0.1)[4:8].mean(1), [-0.1, 0, 0.1, 0], atol=0.006)
    noise = level(noise=0.1, persistence=0.7)
    assert noise.std() == pytest.approx(0.1, rel=0.02)
    assert noise[0].std() == pytest.approx(0.1, rel=0.12)
    assert (noise[1:] * noise[:-1]).mean() / noise.var() == pytest.approx(0.7, abs=0.02)
    factors = level(factors=0.1)
    assert np.linalg.matrix_rank(factors) == 3
    assert factors.std() == pytest.approx(0.1, rel=0.35)


def test_smooth_trends_and_drifting_seasons():
    bends, seasons = np.diff(level(bends=0.1), 2, axis=0), level(season_drift=0.1)
    years = seasons[3:] + seasons[2:-1] + seasons[1:-2] + seasons[:-3]
    for shocks in (bends, years):
        assert shocks.std() == pytest.approx(0.1, rel=0.01)
        assert abs((shocks[1:] * shocks[:-1]).mean()) < 1e-4
        assert abs((shocks[:, 1:] * shocks[:, :-1]).mean()) < 1e-4


def test_predictors_load_on_their_factors_as_employment_does():
    moving = simulate.Dynamics(factors=1.0)
    economy = simulate.draw_economy(KEY, np.zeros(SHAPE), employment=moving)
    first, second = np.asarray(simulate.draw_predictors(jax.random.key(1), economy, 2, moving))
    odds = np.log(economy.employment / (1 - economy.employment) / 1.5)
    assert np.linalg.matrix_rank(np.vstack([odds[:9], first[:9], second[:9]]), tol=1e-8) == 3
    assert min(np.std(first - second), np.std(first - odds)) > 0.5


def test_one_dial_leaves_the_draws_of_the_others():
    np.testing.assert_allclose(level(noise=0.1, walk=0.1), level(noise=0.1) + level(walk=0.1))


def test_schedule():
    options = {"quarters": 40, "regions": 1000, "initial": 10.0, "raising": 0.8}
    schedule = np.asarray(simulate.draw_schedule(KEY, chance=0.1, rise=0.2, **options))
    rises = schedule[1:, :800] / schedule[:-1, :800] - 1
    assert (schedule[0] == 10).all()
    assert (schedule[:, 800:] == 10).all()
    assert (rises > 0).mean() == pytest.approx(0.1, abs=0.006)
    assert rises[rises > 0].mean() == pytest.approx(0.2, abs=0.004)
    np.testing.assert_allclose(100 * schedule, np.round(100 * schedule), atol=1e-8)
    assert np.isnan(simulate.draw_schedule(KEY, chance=2.0, **options)).all()


def test_a_bad_setting_gives_a_status_that_lasts():
    moving = simulate.Dynamics(persistence=1.0)
    economy = simulate.draw_economy(KEY, np.zeros(SHAPE), dispersion=moving)
    assert not economy.ok
    assert not economy.with_minimum(7.0).ok
    assert not simulate.draw_economy(KEY, np.full(SHAPE, -1.0)).ok
    assert not simulate.draw_economy(KEY, np.zeros(SHAPE), inflation=np.nan).ok


def test_float32():
    with jax.enable_x64(False):
        economy = simulate.draw_economy(KEY, np.array([[7.25], [9.0]]))
        sample = simulate.draw_sample(KEY, economy, simulate.Survey(50_000))
        truth = simulate.true_quantiles(economy, [0.01, 0.5])
    assert sample.wages.dtype == truth.dtype == np.float32
    found = np.quantile(np.asarray(sample.wages)[:, 0], [0.01, 0.5], axis=1).T
    np.testing.assert_allclose(found, truth, rtol=0.01)


GRID = hazard.Grid([8.0, 9.0])


@pytest.fixture(scope="module")
def economy():
    return simulate.draw_economy(KEY, np.zeros(SHAPE))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda e: simulate.draw_economy(KEY, [7.0, 8.0]), "quarter, region"),
        (lambda e: simulate.draw_economy(KEY, [[7.0]], wages="lognormal"), "simulate.Lognormal"),
        (lambda e: e.with_effects(job_loss=[0.1, 0.2]), "job_loss has shape"),
        (lambda e: e.with_effects(jobloss=0.1), "Did you mean 'job_loss'"),
        (lambda e: e.with_minimum(np.ones(400)), "Give a number or"),
        (lambda e: simulate.Survey(size=0), "size=0"),
        (lambda e: simulate.draw_sample(KEY, e, simulate.Survey(10**6)), "limit"),
        (lambda e: simulate.draw_sample(KEY, e, 500), "simulate.Survey"),
        (lambda e: simulate.true_quantiles(e, [0.5], span=3), "must divide"),
        (lambda e: simulate.true_quantiles(e, [0.5], regions=[0, 1]), "400 booleans"),
        (lambda e: simulate.true_inequality(e, inequality.Gini), "must be an index"),
        (lambda e: simulate.true_turnover(e, [9.0], movers="stayers"), "not an option"),
        (lambda e: simulate.true_hazard(e, hazard.Design(GRID, [8.0])), "economy.groups"),
    ],
)
def test_refusals(economy, call, words):
    with pytest.raises(InputError, match=words):
        call(economy)
