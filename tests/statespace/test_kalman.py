"""The filter, the smoother and what is built on them, at given parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxwage import statespace as ss
from jaxwage.errors import InputError
from jaxwage.numerics.status import Status
from tests.statespace.oracle import dense

LEVEL = ss.Structural("level")
NILE = ss.Parameters({"irregular": 15099.0, "level": 1469.1})
FULL = ss.Structural("local_linear", seasonal=4, cycle=True, ar=True)


def gram(rng, size, rank=None):
    factor = rng.normal(size=(size, rank or size))
    return factor @ factor.T


def gappy(rng, dates=24):
    y = rng.normal(size=(dates, 2)).cumsum(axis=0)
    return np.where(rng.random(y.shape) < 0.15, np.nan, y)


def full_case(seed):
    rng = np.random.default_rng(seed)
    variances = {name: gram(rng, 2) * rng.choice([0.01, 1]) for name in FULL.components}
    given = {"ar_coefficient": 0.6, "cycle_damping": 0.9, "cycle_period": 7.0}
    parameters = ss.Parameters(variances, **jax.tree.map(np.array, given))
    options = {"regressors": rng.normal(size=(24, 1)), "interventions": np.array([13])}
    matrix = np.column_stack([np.arange(24) >= 13, options["regressors"]])
    return parameters, gappy(rng), options, matrix


def test_nile(nile):
    found = ss.decompose(LEVEL, NILE, nile)
    assert_allclose(found.log_likelihood, -633.464564, atol=1e-6)
    assert_allclose(found.estimates["trend"][::27][:2], [1111.6683, 999.5852], atol=1e-4)
    assert_allclose(found.std_errors["trend"][::27][:2] ** 2, [4032.158, 2326.757], atol=1e-3)
    assert_allclose(found.std_errors["irregular"], found.std_errors["trend"])
    checks = ss.diagnose(LEVEL, NILE, nile, lags=9)
    assert np.isnan(checks.residuals).sum() == 1
    assert_allclose(checks.autocorrelations[0], 0.1151, atol=1e-4)
    assert_allclose(checks.statistics["box_ljung"], 8.8433, atol=1e-4)
    assert_allclose(checks.statistics["bowman_shenton"], 0.0469, atol=1e-4)
    assert_allclose(checks.prediction_error**2, 4032.158 + 1469.1 + 15099, atol=1e-2)
    assert 1871 + np.nanargmin(checks.auxiliary["level"]) == 1899
    assert 1871 + np.nanargmin(checks.auxiliary["irregular"]) == 1913


def test_nile_with_gaps(nile):
    y = nile.copy()
    y[20:40] = y[60:80] = np.nan
    found = ss.decompose(LEVEL, NILE, y)
    assert_allclose(found.log_likelihood, -381.506001, atol=1e-6)
    assert_allclose(found.estimates["trend"][29], 903.4211, atol=1e-4)


def test_forecast_of_a_local_level(nile):
    found = ss.forecast(LEVEL, NILE, nile[:97], horizon=3)
    last = dense(LEVEL.state_space(NILE), nile[:97])
    variance = last.covariance[-1, 0, -1, 0] + 1469.1 * np.arange(1, 4)
    assert_allclose(found.estimate, last.mean[-1, 0])
    assert_allclose(found.trend_error**2, variance)
    assert_allclose(found.std_error**2, variance + 15099)


def test_weights_reproduce_the_trend(nile):
    weights = ss.smoother_weights(LEVEL, NILE, nile, date=27).weights
    assert_allclose([weights.sum(), weights @ nile], [1, 999.5852], atol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_random_systems_match_the_oracle(seed):
    rng = np.random.default_rng(seed)
    transition = np.linalg.qr(rng.normal(size=(4, 4)))[0] * rng.uniform(0.8, 1)
    noises = gram(rng, 4, 2), gram(rng, 2), gram(rng, 4)
    system = ss.StateSpace(transition, rng.normal(size=(2, 4)), *noises, diffuse=(0, 1, 3))
    y, x = gappy(rng), rng.normal(size=(24, 1))
    truth, found = dense(system, y, x), ss.kalman_smoother(system, y, regressors=x)
    assert_allclose(found.log_likelihood, truth.log_likelihood, rtol=1e-9)
    assert_allclose(found.mean, truth.mean, atol=1e-7)
    assert_allclose(found.covariance, np.einsum("titj->tij", truth.covariance), atol=1e-7)

    filtered, early = ss.kalman_filter(system, y, regressors=x), dense(system, y[:9], x[:9])
    assert_allclose(filtered.mean[8], early.mean[8], atol=1e-7)
    assert_allclose(filtered.covariance[8], early.covariance[8, :, 8], atol=1e-7)
    assert np.isinf(filtered.covariance[0]).any()


@pytest.mark.parametrize("seed", range(3))
def test_components_match_the_oracle(seed):
    parameters, y, options, matrix = full_case(seed)
    truth = dense(FULL.state_space(parameters), y, matrix)
    found = ss.decompose(FULL, parameters, y, **options)
    assert_allclose(found.log_likelihood, truth.log_likelihood, rtol=1e-9)
    assert_allclose(found.coefficients.ravel(), truth.coefficients, atol=1e-7)
    assert_allclose(found.coefficient_errors.ravel(), truth.coefficient_errors, atol=1e-7)
    shift = matrix[:, :1] * truth.coefficients[None, :2]
    assert_allclose(found.estimates["trend"], truth.mean[:, :2] + shift, atol=1e-6)
    variances = np.einsum("titi->ti", truth.covariance)
    assert_allclose(found.std_errors["cycle"] ** 2, variances[:, 10:12], atol=1e-6)
    parts = ("trend", "seasonal", "cycle", "ar", "regression", "irregular")
    total = np.asarray(sum(found.estimates[name] for name in parts))
    assert_allclose(total[~np.isnan(y)], y[~np.isnan(y)], atol=1e-8)

    for start, end in ((2, 11), (22, 15)):
        change = ss.level_contrast(FULL, parameters, y, start=start, end=end, **options)
        pair = np.einsum("sjtj->stj", truth.covariance[:, :2, :, :2])
        assert_allclose(change.estimate, truth.mean[end, :2] - truth.mean[start, :2], atol=1e-6)
        variance = pair[start, start] + pair[end, end] - 2 * pair[start, end]
        assert_allclose(change.std_error**2, variance, atol=1e-6)


def test_contrast_across_a_break_in_a_fixed_level_is_the_break(nile):
    fixed = ss.Parameters({"irregular": 15099.0, "level": 0.0})
    across = ss.level_contrast(LEVEL, fixed, nile, interventions=[28])
    assert_allclose(across.estimate, nile[28:].mean() - nile[:28].mean())
    assert_allclose(across.std_error**2, 15099 * (1 / 28 + 1 / 72))
    before = ss.level_contrast(LEVEL, fixed, nile, end=20, interventions=[28])
    assert (before.estimate, before.std_error, before.p_value) == (0, 0, 1)


def test_residuals_and_seasonal_test_match_the_oracle():
    model, rng = ss.Structural("smooth", seasonal=4), np.random.default_rng(0)
    parameters = ss.Parameters({"irregular": 1.0, "slope": 0.1, "seasonal": 0.05})
    system, y = model.state_space(parameters), rng.normal(size=40).cumsum()
    found = ss.diagnose(model, parameters, y, interventions=[20])
    assert np.flatnonzero(np.isnan(found.residuals)).tolist() == [0, 1, 2, 3, 4, 20]

    def last_t_ratio(column, dates=40):
        columns = np.column_stack([np.arange(40) >= 20, column]).astype(float)
        truth = dense(system, y[:dates], columns[:dates])
        return truth.coefficients[-1] / truth.coefficient_errors[-1]

    assert_allclose(found.residuals[25], last_t_ratio(np.arange(40) == 25, 26))
    assert_allclose(found.auxiliary["irregular"][9], last_t_ratio(np.arange(40) == 9))
    assert_allclose(found.auxiliary["level"][9], last_t_ratio(np.arange(40) >= 9))
    assert np.flatnonzero(np.isnan(found.auxiliary["level"])).tolist() == [0, 20]
    truth = dense(system, y, 1.0 * (np.arange(40) >= 20)[:, None])
    mean, covariance = truth.mean[-1, 2:], truth.covariance[-1, 2:, -1, 2:]
    assert_allclose(found.statistics["seasonal"], mean @ np.linalg.solve(covariance, mean))


@pytest.mark.parametrize("zero", ["irregular", "slope", "seasonal"])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_covariances_stay_non_negative_at_a_zero_variance(zero, unit, nile):
    model = ss.Structural("smooth", seasonal=4)
    variances = {name: unit**2 * (name != zero) for name in model.components}
    system = model.state_space(ss.Parameters(variances))
    for run in (ss.kalman_filter, ss.kalman_smoother):
        found = run(system, unit * nile)
        covariance = np.asarray(found.covariance[5:]) / unit**2
        assert found.ok
        assert (covariance == covariance.mT).all()
        assert np.linalg.eigvalsh(covariance).min() > -1e-14


def test_gradient_and_padding(nile):
    @jax.jit
    @jax.value_and_grad
    def likelihood(level, y):
        system = LEVEL.state_space(ss.Parameters({"irregular": 15099.0, "level": level}))
        return ss.kalman_filter(system, y).log_likelihood

    def truth(level):
        system = LEVEL.state_space(ss.Parameters({"irregular": 15099.0, "level": level}))
        return dense(system, nile[:40]).log_likelihood

    for before in (0, 60):
        padded = np.pad(nile[:40], (before, 60 - before), constant_values=np.nan)
        value, slope = likelihood(500.0, padded)
        assert_allclose(value, truth(500.0))
        assert_allclose(slope, (truth(500.1) - truth(499.9)) / 0.2, rtol=1e-6)


def test_failures_have_their_own_status(nile):
    def status(irregular, level, y=nile):
        parameters = ss.Parameters({"irregular": irregular, "level": level})
        return ss.decompose(LEVEL, parameters, y).status

    assert status(1.0, -0.01) == Status.INVALID_INPUT
    assert status(1.0, 1.0, np.append(nile[1:], np.inf)) == Status.INVALID_INPUT
    assert status(0.0, 0.0) == Status.DEGENERATE
    assert ss.level_contrast(LEVEL, NILE, nile, interventions=[0]).status == Status.SINGULAR


def test_draws_have_the_moments_of_the_model():
    variances = {"irregular": np.array([[1, 0.5], [0.5, 2]]), "level": np.ones((2, 2))}
    y = ss.draw_series(jax.random.key(0), LEVEL, ss.Parameters(variances), dates=50_000)
    expected = 2 * variances["irregular"] + variances["level"]
    assert_allclose(np.cov(np.diff(y, axis=0).T), expected, atol=0.08)


def test_principal_components():
    matrix = gram(np.random.default_rng(0), 5, 2)
    found = ss.principal_components(matrix)
    assert_allclose(found.variances, np.linalg.eigvalsh(matrix)[::-1], atol=1e-12)
    assert_allclose(found.loadings @ np.diag(found.variances) @ found.loadings.T, matrix)
    assert_allclose(found.shares[:2].sum(), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ss.Structural("smoth"), "Did you mean 'smooth'"),
        (lambda: ss.Structural(seasonal=1), "period from 2"),
        (lambda: ss.decompose(LEVEL, NILE, jnp.ones((9, 2))), "for 1 series"),
        (lambda: ss.decompose(FULL, NILE, jnp.ones(9)), "needs the variances"),
        (lambda: ss.level_contrast(LEVEL, NILE, jnp.ones(9), end=9), "row position"),
        (lambda: ss.kalman_filter(LEVEL, jnp.ones(9)), "state_space"),
        (lambda: ss.fit(LEVEL, jnp.ones((9, 83))), "use jax.vmap"),
    ],
)
def test_bad_arguments_raise(call, message):
    with pytest.raises(InputError, match=message):
        call()
