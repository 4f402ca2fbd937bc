"""Nulls that allow for persistent noise, and the warnings where they are not enough.

The DataFrame calls have the shapes of `test_frames.py`, so that they compile little.
"""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import jaxwage as jw
from jaxwage import statespace as ss
from jaxwage.statespace._other_trends import LEVEL_RATIOS
from jaxwage.statespace._persistence import Noise, colour
from jaxwage.statespace.frames._caveats import short_sample_caveats
from jaxwage.statespace.frames._problem import TrendProblem
from tests.statespace.conftest import QUARTERS

KEY = jax.random.key(0)


def autoregression(seed, coefficient, *shape):
    """Dates are on the first axis."""
    shocks = np.random.default_rng(seed).normal(size=(shape[0] + 100, *shape[1:]))
    return lfilter([(1 - coefficient**2) ** 0.5], [1, -coefficient], shocks, axis=0)[100:]


def caught(function, *args, **options):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", jw.JaxwageWarning)
        return function(*args, **options), [str(each.message) for each in heard]


def test_simulated_noise_has_the_stated_autocorrelations():
    noise = Noise(np.array([0.8, -0.4, 0.99, 0.99, 1.0]), np.array([1, 1, 0.3, 0, 1]))
    impulses = np.repeat(np.eye(7)[:, :, None], 5, axis=2)
    responses = np.asarray(jax.jit(jax.vmap(lambda shocks: colour(shocks, noise)))(impulses))
    covariances = np.einsum("kts,kus->stu", responses, responses)
    for covariance, coefficient, share in list(zip(covariances, *noise, strict=True))[:-1]:
        truth = toeplitz([1, *(share * coefficient ** np.arange(1, 6))])
        assert_allclose(covariance / covariance[0, 0], truth, atol=1e-9)
    assert_allclose(covariances[-1], np.minimum.outer(np.arange(1, 7), np.arange(1, 7)))


@pytest.mark.slow
def test_eight_persistent_ratios_are_rejected_at_the_stated_rate():
    """White noise as the null rejects about 38% at 0.5 and 95% at 0.8."""
    test = jax.jit(jax.vmap(lambda key, y: ss.stationarity_test(key, y, draws=39), (0, 1)))
    keys, mixing = jax.random.split(KEY, 200), np.triu(np.ones((8, 8)))
    for coefficient in (0, 0.5, 0.8):
        y = autoregression(1, coefficient, 83, 200, 8)
        found = test(keys, y)
        assert np.mean(found.p_value <= 0.05) <= 0.08
    assert_allclose(
        test(keys, 1e-4 * y @ mixing).critical_values[:, 1], found.critical_values[:, 1]
    )
    y = autoregression(2, 0, 83, 200, 8)
    y[..., :2] += 0.3 * autoregression(3, 0, 83, 200, 2).cumsum(axis=0)
    assert np.mean(test(keys, y).p_value <= 0.05) > 0.7


def test_the_sieve_matches_a_plain_simulation():
    y = autoregression(4, 0.6, 60)
    left = y - y.mean()
    first = left[1:] @ left[:-1] / (left @ left)
    coefficient = first + (1 + 3 * first) / 60
    draws = autoregression(5, coefficient, 60, 20_000)
    draws -= draws.mean(axis=0)
    window = toeplitz(np.maximum(1 - np.arange(60) / 4, 0))
    law = (draws.cumsum(axis=0) ** 2).mean(axis=0) / (draws * (window @ draws)).sum(axis=0)
    row = jw.check_stability(pd.Series(y, QUARTERS)).tidy().iloc[0]
    assert_allclose(row["critical_value"], np.quantile(law, 0.95), rtol=0.1)
    assert_allclose(row["p_value"], np.mean(law >= row["statistic"]), atol=0.04)

    t, correlations = np.arange(61), toeplitz(coefficient ** np.arange(60))
    weights = -np.diff(np.sqrt(t * (1 - t / 60)))
    variance = weights @ correlations @ weights * (left @ left) / (60 - correlations.sum() / 60)
    assert_allclose(row["brillinger"], weights @ y / variance**0.5)


def test_the_rank_test_allows_for_persistent_gaps_between_the_series():
    common = 3 * autoregression(6, 0, 60, 60, 1).cumsum(axis=0)
    samples = (common + autoregression(7, 0.8, 60, 60, 3)).swapaxes(0, 1)
    tables = (pd.DataFrame(sample, QUARTERS) for sample in samples[:25])
    found = [caught(jw.check_common_trends, table, rank=1, lags=0)[0] for table in tables]
    assert sum(report.tidy()["p_value"].item() <= 0.05 for report in found) <= 3


@pytest.mark.parametrize(("coefficient", "noise"), [(0.97, 0), (0.9, 1)])
def test_rejections_of_slow_noise_come_with_a_warning(coefficient, noise):
    samples = autoregression(8, coefficient, 60, 60) + noise * autoregression(9, 0, 60, 60)
    calls = [caught(jw.check_stability, pd.Series(y, QUARTERS)) for y in samples.T]
    rejected = [(report, heard) for report, heard in calls if report.p_value <= 0.05]
    assert len(rejected) > 5 >= sum(not heard for _, heard in rejected)
    report, heard = next(pair for pair in rejected if "of: series" in str(pair[1]))
    assert heard[0] in report.notes
    careful = jw.check_stability(report.contrasts, inference="conservative")
    assert f"series (p = {careful.p_value:.2g})" in heard[0]


def test_white_noise_seldom_gets_a_warning():
    samples = autoregression(10, 0, 60, 60).T
    assert sum(bool(caught(jw.check_stability, pd.Series(y, QUARTERS))[1]) for y in samples) <= 2


def test_a_seasonal_that_is_left_out_gets_a_warning():
    y = autoregression(11, 0.5, 60) + np.tile([1, -1, 0.5, 0], 15)
    with pytest.warns(jw.JaxwageWarning, match="seasonal pattern .* Pass seasonal=4"):
        jw.check_stability(pd.Series(y, QUARTERS))


def shift_in(y):
    return caught(jw.fit_trend, pd.Series(y, QUARTERS), trend="level", interventions=["1981Q1"])


def test_a_fragile_shift_gets_the_p_value_averaged_over_variances():
    samples = autoregression(12, 0.3, 60, 40) + 0.8 * (QUARTERS >= "1981Q1")[:, None]
    calls = ((y, *shift_in(y)) for y in samples.T)
    y, fitted, heard = next(call for call in calls if "Averaged over" in str(call[2]))
    assert heard[-1] in fitted.notes

    changes, shift = np.diff(y), np.eye(59)[7]
    noise = toeplitz([2, -1] + [0] * 57)
    weights, p_values = [], []
    for irregular, level in [fitted.variances.to_numpy(), *((1, q) for q in LEVEL_RATIOS)]:
        precision = np.linalg.inv(irregular * noise + level * np.eye(59))
        information = shift @ precision @ shift
        estimate = shift @ precision @ changes / information
        squares = changes @ precision @ changes - estimate**2 * information
        weights.append((np.linalg.det(precision) / information) ** 0.5 * squares**-29)
        p_values.append(2 * stats.t.sf(abs(estimate) * (58 * information / squares) ** 0.5, 58))
    assert f"1981Q1 (p = {np.average(p_values, weights=weights):.2g})" in heard[-1]


def test_a_shift_beside_autocorrelated_innovations_gets_a_warning():
    shift = 8.0 * (QUARTERS >= "1981Q1")
    assert not shift_in(autoregression(13, 0, 60) + shift)[1]
    (message,) = shift_in(autoregression(13, 0, 60) + shift + 3 * np.sin(np.arange(60)))[1]
    assert "innovations of series are autocorrelated" in message


def test_a_level_that_only_passing_noise_moves_gets_a_warning(monkeypatch):
    # The simulated test, which rejects here, takes seconds to compile.
    monkeypatch.setattr(jw.TrendFit, "_compare", lambda *_: pd.Series({"p_value": 0.001}))
    fitted = jw.fit_trend(pd.Series(autoregression(14, 0.7, 60), QUARTERS), trend="level")
    with pytest.warns(jw.JaxwageWarning, match="Stationary AR.* ar=True"):
        fitted.test_variance("level")


def test_a_narrow_rejection_of_homogeneity_gets_a_warning(wages):
    problem = TrendProblem(ss.Structural("level"), wages, wages[[]], [])
    with pytest.warns(jw.JaxwageWarning, match="3 series of 60 dates .* inference='simulated'"):
        short_sample_caveats(problem, 13.0, 5)
    assert not short_sample_caveats(problem, 25.0, 5)
