"""The tests of stationarity, stability, common trends and a monotone trend."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh, toeplitz
from scipy.signal import lfilter

from jaxwage import statespace as ss
from jaxwage.errors import InputError
from jaxwage.numerics.status import Status
from jaxwage.statespace._partial_sums import partial_sum_ratio

KEY = jax.random.key(0)
NOISE = np.random.default_rng(0).normal(size=(600, 83, 9))


def plain_eigenvalues(y, lags, terms):
    left = y - terms @ np.linalg.lstsq(terms, y)[0]
    window = toeplitz(np.maximum(1 - np.arange(len(y)) / (lags + 1), 0))
    sums = left.cumsum(axis=0)
    return eigvalsh(sums.T @ sums / len(y), left.T @ window @ left)[::-1]


@pytest.mark.parametrize(
    ("degrees", "trend", "points"),
    [
        (1, False, [0.3473, 0.4614, 0.7435]),
        (4, False, [1.0631, 1.2373, 1.6226]),
        (8, False, [1.8958, 2.1159, 2.5840]),
        (1, True, [0.1192, 0.1479, 0.2177]),
    ],
)
def test_cramer_von_mises(degrees, trend, points):
    tails = ss.cramer_von_mises_p_value(np.array(points), degrees_of_freedom=degrees, trend=trend)
    assert_allclose(tails, [0.1, 0.05, 0.01], rtol=2e-3)


@pytest.mark.parametrize(
    ("trend", "lags", "value"),
    [(False, 0, 2.52646), (False, 4, 0.96543), (True, 0, 0.49419), (True, 4, 0.23759)],
)
def test_nile(trend, lags, value, nile):
    found = ss.stationarity_test(None, nile, trend=trend, lags=lags, inference="asymptotic")
    assert_allclose(found.statistic, value, atol=1e-5)
    assert_allclose(found.critical_values[1], 0.1479 if trend else 0.4614, atol=1e-4)


def test_stability_matches_plain_algebra_in_any_units_and_order():
    y = NOISE[0] + 0.3 * NOISE[1].cumsum(axis=0)
    seasons = np.eye(4)[np.arange(83) % 4]
    truth = plain_eigenvalues(np.diff(y, axis=1), 3, seasons)
    for same in (y, 1e-6 * y[:, ::-1] + 1e-3):
        found = ss.stability_test(None, same, seasonal=4, inference="asymptotic")
        assert_allclose(found.eigenvalues, truth, rtol=1e-8)
        assert_allclose(found.statistic, truth.sum(), rtol=1e-8)
    y[:, 3] = y[:, 4] + 0.1
    flat = ss.stability_test(None, y, seasonal=4, inference="asymptotic")
    assert flat.status == Status.DEGENERATE


def test_simulated_size_with_eight_lags_and_padding():
    """The asymptotic value, 2.116, is out of reach here; the simulated one is near 1.403."""
    y = np.pad(NOISE, ((0, 0), (3, 4), (0, 0)), constant_values=np.nan)
    y[-1, 60:] = np.nan
    options = {"lags": 8, "inference": "simulated", "draws": 3999}
    found = jax.jit(jax.vmap(lambda y: ss.stability_test(KEY, y, **options)))(y)
    assert_allclose(found.critical_values[:-1, 1], 1.403, atol=0.015)
    assert abs(found.critical_values[-1, 1] - 1.403) > 0.03
    assert 0.03 < np.mean(found.p_value <= 0.05) < 0.075
    assert ((found.p_value <= 0.05) == (found.statistic > found.critical_values[:, 1])).all()
    assert found.statistic.max() < 2.116
    truth = plain_eigenvalues(np.diff(NOISE[0], axis=1), 8, np.ones((83, 1)))
    assert_allclose(found.statistic[0], truth.sum())


@pytest.mark.parametrize(("series", "rank", "point"), [(2, 1, 0.221), (4, 2, 0.207)])
@pytest.mark.slow
def test_law_of_the_rank_test(series, rank, point):
    y = NOISE[0, :, :series].cumsum(axis=0)
    found = ss.common_trends_test(KEY, y, rank=rank, lags=0, inference="asymptotic", draws=3999)
    assert_allclose(found.critical_values[1], point, rtol=0.05)
    assert_allclose(found.statistic, plain_eigenvalues(y, 0, np.ones((83, 1)))[rank:].sum())


def test_parametric_correction_matches_prais_winsten_and_holds_its_size():
    y = lfilter([1], [1, -0.5], NOISE[:300, :, 0], axis=1)
    y[-50:] += NOISE[-50:, :, 1].cumsum(axis=1)

    def both(y):
        options = {"correction": "parametric", "inference": "asymptotic"}
        fitted = ss.fit(ss.Structural("level", ar=True, irregular=False), y)
        return ss.stationarity_test(None, y, **options), fitted.parameters.ar_coefficient

    found, slopes = jax.jit(jax.vmap(both))(y)
    assert found.ok.all()
    columns, slope = np.column_stack([np.ones(83), y[0]]), float(slopes[0])
    white = np.vstack([columns[:1] * (1 - slope**2) ** 0.5, columns[1:] - slope * columns[:-1]])
    truth = plain_eigenvalues(white[:, 1:], 0, white[:, :1])
    assert_allclose(found.statistic[0], truth[0], rtol=1e-5)
    rejected = np.asarray(found.p_value < 0.05)
    assert rejected[:250].mean() < 0.12 < 0.5 < rejected[250:].mean()


@pytest.mark.slow
def test_bootstrap_of_a_model_without_dynamics_has_the_white_noise_law():
    options = {"correction": ss.Structural("level"), "inference": "bootstrap"}
    found = ss.stationarity_test(KEY, NOISE[0, :, :2], **options)
    assert_allclose(found.statistic, plain_eigenvalues(NOISE[0, :, :2], 0, np.ones((83, 1))).sum())
    assert_allclose(found.critical_values[1], 0.7475, rtol=0.1)


def test_brillinger_matches_plain_algebra(nile):
    t = np.arange(101)
    weights, left = -np.diff(np.sqrt(t * (1 - t / 100))), nile - nile.mean()
    tapered = np.correlate(left, left, "full")[99:] / 100 * np.maximum(1 - t[:100] / 5, 0)
    variances = {
        "exact": weights @ toeplitz(tapered) @ weights,
        "long_run": (2 * tapered.sum() - tapered[0]) * weights @ weights,
    }
    for name, variance in variances.items():
        found = ss.brillinger_test(nile, lags=4, variance=name)
        assert_allclose(found.statistic, weights @ nile / variance**0.5)


def test_default_lags_follow_the_observed_dates(nile):
    """The Nile's 100 rows would take four lags, and its first 60 values take three."""
    y = np.where(np.arange(100) < 60, nile, np.nan)
    found = ss.stationarity_test(None, y, inference="asymptotic")
    assert found.lags == 3
    assert_allclose(found.statistic, plain_eigenvalues(nile[:60, None], 3, np.ones((60, 1)))[0])
    exact = ss.brillinger_test(y, variance="exact")
    assert_allclose(exact.statistic, ss.brillinger_test(y, lags=3).statistic)


def test_long_run_variance_of_innovations_that_do_not_sum_to_zero():
    left = NOISE[0, :, :1] + 0.5
    window = toeplitz(np.maximum(1 - np.arange(83) / 5, 0))
    found = jax.jit(partial_sum_ratio, static_argnums=2)(left, np.ones(83, bool), 4)
    assert_allclose(found, (left.cumsum() ** 2).mean() / (left.T @ window @ left))


def test_contrasts_and_float32():
    y = NOISE[0].astype(np.float32)
    assert_allclose(ss.median_ratios(y), np.delete(y, 4, axis=1) - y[:, 4:5])
    assert_allclose(ss.overall_inequality(y), y[:, 5:].sum(1) - y[:, :4].sum(1), atol=1e-5)
    found = ss.stability_test(KEY, y, draws=19)
    assert found.statistic.dtype == found.p_value.dtype == np.float32
    truth = plain_eigenvalues(np.diff(NOISE[0], axis=1), 3, np.ones((83, 1)))
    assert_allclose(found.statistic, truth.sum(), rtol=1e-4)
    y[5, 4] = np.nan
    assert np.isfinite(ss.overall_inequality(y)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": 83}, "below the number of dates"),
        ({"inference": "bootstrap"}, "needs correction='parametric'"),
        ({"trend": "smooth"}, "True or False"),
        ({}, "needs a key"),
    ],
)
def test_bad_options_raise(options, message):
    with pytest.raises(InputError, match=message):
        ss.stationarity_test(KEY if options else None, NOISE[0], **options)
