"""Maximum likelihood, and the likelihood-ratio tests."""

from itertools import combinations

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.stats import chi2

from jaxwage import statespace as ss
from jaxwage.errors import InputError, PrecisionError
from jaxwage.numerics.status import Status
from tests.statespace.oracle import dense, smooth_seasonal_maximum

LEVEL, SMOOTH = ss.Structural("level"), ss.Structural("smooth", seasonal=4)

FIT_BATCH = jax.jit(jax.vmap(lambda y: ss.fit(SMOOTH, y)))


def entries(matrix):
    return np.asarray(matrix)[np.triu_indices(2)]


@pytest.mark.parametrize("unit", [1, 1e-9, -1e7])
def test_nile_in_any_units(unit, nile):
    found = ss.fit(LEVEL, nile * unit)
    variances = [found.variances[name] / unit**2 for name in LEVEL.components]
    assert_allclose(variances, [15098.52, 1469.177], rtol=1e-5)
    assert_allclose(found.log_likelihood + 99 * np.log(abs(unit)), -633.464564, atol=1e-6)


def test_failures_have_their_own_status(nile):
    assert ss.fit(LEVEL, np.full(100, 0.1)).status == Status.DEGENERATE
    assert ss.fit(LEVEL, np.where(np.arange(100) < 2, nile, np.nan)).status == Status.INVALID_INPUT
    with jax.enable_x64(False), pytest.raises(PrecisionError):
        ss.fit(LEVEL, nile)


def test_seatbelts(seatbelts):
    model, y = ss.Structural("level", seasonal=12), seatbelts["drivers"]
    found = ss.fit(model, y)
    variances = [found.variances[name] for name in model.components]
    assert_allclose(variances, [0.00341596, 0.000935879, 5.0098e-7], rtol=2e-4)
    assert_allclose(found.log_likelihood, 168.85875, atol=1e-5)

    options = {"regressors": seatbelts["PetrolPrice"], "interventions": [169]}
    found = ss.fit(model, y, **options)
    assert_allclose(found.log_likelihood, 175.77919, atol=1e-5)
    columns = seatbelts[["law", "PetrolPrice"]].to_numpy()
    law = dense(model.state_space(found.parameters), y.to_numpy(), columns)
    assert_allclose(
        [law.coefficients[0], law.coefficient_errors[0]], [-0.23774, 0.04632], atol=1e-5
    )


@pytest.mark.parametrize(
    ("rank", "irregular", "level", "value"),
    [
        (None, [5.006, 4.569, 9.143], [4.834, 2.933, 2.234], 277.3246),
        (1, [5.062, 4.791, 10.023], [4.802, 2.792, 1.623], 274.6359),
    ],
)
def test_front_and_rear_passengers(rank, irregular, level, value, seatbelts):
    model = ss.Structural("level", seasonal=12, stochastic_seasonal=False, common_trends=rank)
    found = ss.fit(model, seatbelts[["front", "rear"]][:168])
    assert_allclose(found.log_likelihood, value, atol=1e-4)
    assert_allclose(1e3 * entries(found.variances["irregular"]), irregular, atol=2e-3)
    assert_allclose(1e4 * entries(found.variances["level"]), level, atol=2e-3)


def test_batch_reaches_the_oracles_maximum_on_the_boundary_too():
    rng = np.random.default_rng(1)
    slope, noise = rng.normal(size=(2, 8, 64))
    y = noise + (slope * np.geomspace(1e-3, 1, 8)[:, None]).cumsum(axis=1).cumsum(axis=1)
    y[:4, 50:] = np.nan
    found = FIT_BATCH(y)
    truth = [smooth_seasonal_maximum(row[~np.isnan(row)]) for row in y]
    assert_allclose(found.log_likelihood, truth, atol=1e-6)
    assert (found.variances["seasonal"] == 0).any()


def test_search_leaves_a_saddle_at_a_zero_variance():
    """Weak trends and seasonals put the best grid point at zero and the maximum just beside it."""
    slope, noise, season = np.random.default_rng(0).normal(size=(3, 600, 64))
    season = 0.05 * season.reshape(600, 16, 4).cumsum(axis=1).reshape(600, 64)
    y = noise + season + 0.003 * slope.cumsum(axis=1).cumsum(axis=1)
    batches = [FIT_BATCH(batch) for batch in np.split(y, 75)]
    assert all(found.ok.all() and found.steps.max() < 40 for found in batches)


def test_every_bls_ratio_reaches_the_oracles_maximum(data_dir):
    table = pd.read_csv(data_dir / "bls_weekly_earnings_quantiles_quarterly.csv").dropna()
    pairs = list(combinations(["p10", "p25", "p50", "p75", "p90"], 2))
    ratios = {(n, a, b): np.log(g[a] / g[b]) for n, g in table.groupby("group") for a, b in pairs}
    y = np.array(list(ratios.values()))
    found = jax.vmap(lambda y: ss.fit(SMOOTH, y))(y).log_likelihood
    assert_allclose(found[list(ratios).index(("men", "p10", "p50"))], 163.59326, atol=1e-5)
    assert_allclose(found, [smooth_seasonal_maximum(row) for row in y], atol=1e-6)


def test_restricted_covariances_have_their_form_and_are_local_maxima():
    forms = {"irregular": "equal_variance", "level": "distance"}
    model = ss.Structural("level", covariance=forms, positions=[0, 1, 3])
    distance = np.abs(np.subtract.outer([0, 1, 3], [0, 1, 3]))
    rng = np.random.default_rng(0)
    steps = rng.multivariate_normal(np.zeros(3), 0.8**distance, 60)
    y = steps.cumsum(axis=0) + rng.normal(size=(60, 3))
    y[rng.random(y.shape) < 0.1] = np.nan
    found = ss.fit(model, y)
    noise, level = (np.asarray(found.variances[name]) for name in forms)
    scale = np.sqrt(np.outer(np.diag(level), np.diag(level)))
    rho = level[0, 1] / scale[0, 1]
    assert_allclose(np.diag(noise), noise[0, 0])
    assert_allclose(level, scale * rho**distance)

    def truth(noise, level):
        system = model.state_space(ss.Parameters({"irregular": noise, "level": level}))
        return dense(system, y).log_likelihood

    assert_allclose(found.log_likelihood, truth(noise, level))
    for step in (0.99, 1.01):
        nearby = (
            (noise * step, level),
            (noise, level * step),
            (noise, scale * (rho * step) ** distance),
        )
        assert max(truth(*pair) for pair in nearby) < found.log_likelihood


def test_simulated_boundary_test():
    """With 83 dates the 5% point of a local level is near 2.05, not the mixture's 2.71."""
    y = np.random.default_rng(0).normal(size=(200, 83))
    padded = np.pad(y, ((0, 0), (0, 17)), constant_values=np.nan)
    moving = np.array([ss.fit(LEVEL, row).log_likelihood for row in padded])
    fixed = -(83 * np.log(2 * np.pi) + 82 * np.log(y.var(axis=1, ddof=1)) + 82 + np.log(83)) / 2
    statistics = 2 * (moving - fixed)
    assert statistics.min() > -1e-8
    nearest, null = np.argmin(np.abs(statistics - 2.05)), ss.Structural("constant")
    found = ss.likelihood_ratio_test(jax.random.key(0), null, LEVEL, padded[nearest])
    assert_allclose(found.statistic, statistics[nearest], atol=1e-6)
    assert 0.033 < found.p_value < 0.07


def test_homogeneity_test():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(50, 2)).cumsum(axis=0) * [[1, 0.2]] + rng.normal(size=(50, 2))
    null = ss.Structural("level", covariance="homogeneous")
    found = ss.likelihood_ratio_test(None, null, LEVEL, y, inference="asymptotic")
    assert found.degrees_of_freedom == 2
    assert_allclose(found.p_value, chi2.sf(found.statistic, 2))

    def homogeneous(ratio):
        changes = np.diff(y, axis=0)
        band = (2 + ratio) * np.eye(49) - np.eye(49, k=1) - np.eye(49, k=-1)
        scale = np.linalg.slogdet(changes.T @ np.linalg.solve(band, changes) / 49)[1]
        return -50 * np.log(2 * np.pi) - np.linalg.slogdet(band)[1] - 49 * (scale / 2 + 1)

    best = max(map(homogeneous, np.geomspace(0.01, 10, 1000)))
    assert_allclose(found.null_log_likelihood, best, atol=1e-4)


@pytest.mark.parametrize(
    ("null", "message"),
    [
        ("smooth", "different diffuse states"),
        ("level", "special case"),
        ("constant", "no standard"),
    ],
)
def test_models_that_cannot_be_compared(null, message, nile):
    with pytest.raises(InputError, match=message):
        ss.likelihood_ratio_test(None, ss.Structural(null), LEVEL, nile, inference="asymptotic")


def test_cycle_reaches_a_maximum_of_the_dense_likelihood():
    model, time = ss.Structural("constant", cycle=True), np.arange(60)
    y = 2 * np.cos(2 * np.pi * time / 7) + np.random.default_rng(0).normal(size=60)
    found = ss.fit(model, y)
    variances, best = found.variances, found.parameters
    assert_allclose(best.cycle_period, 7, rtol=0.02)

    def truth(period):
        waves = best.cycle_damping**time * np.cos(2 * np.pi * time / period)
        spread = toeplitz(waves) * float(variances["cycle"] / (1 - best.cycle_damping**2))
        spread += float(variances["irregular"]) * np.eye(60)
        precision = np.linalg.inv(spread)
        squares = y @ precision @ y - (precision @ y).sum() ** 2 / precision.sum()
        log_dets = np.linalg.slogdet(spread)[1] + np.log(precision.sum())
        return -(60 * np.log(2 * np.pi) + log_dets + squares) / 2

    assert_allclose(found.log_likelihood, truth(best.cycle_period))
    assert max(truth(best.cycle_period * step) for step in (0.999, 1.001)) < found.log_likelihood
