"""Each DataFrame function gives the numbers of the array functions.

Compiling a fit takes seconds, so the DataFrame calls have the shapes of `test_frames.py`.
"""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import chi2

import jaxwage as jw
from jaxwage import statespace as ss

LEVEL = ss.Structural("level")
SEED = 3


def assert_same_test(row, test):
    expected = [test.statistic, test.critical_values[1], test.p_value]
    assert_allclose(row[["statistic", "critical_value", "p_value"]].astype(float), expected)


def test_quantile_contrasts(wages):
    found = jw.quantile_contrasts(wages, contrasts=["ratios", "overall", "p90-p10"], log=True)
    y = np.log(wages.to_numpy())
    assert_allclose(found[["p10-p50", "p90-p50"]], ss.median_ratios(y))
    assert_allclose(found["overall"], ss.overall_inequality(y))
    assert_allclose(found["p90-p10"], ss.apply_contrasts(y, np.array([-1.0, 0.0, 1.0])))


def test_box_ljung_p_values_at_odd_and_even_degrees(lowest):
    for lags in (1, 3, 8, 31):
        fitted = jw.fit_trend(lowest, trend="level", interventions=["1981Q1"], lags=lags)
        row = fitted.diagnostics.iloc[0]
        assert_allclose(row["box_ljung_p_value"], chi2.sf(row["box_ljung"], max(lags - 1, 1)))


def test_fit_trend(lowest):
    fitted = jw.fit_trend(lowest, trend="level", interventions=["1981Q1"])
    y, shift = lowest.to_numpy(), {"interventions": np.array([8])}
    found = ss.fit(LEVEL, y, **shift)
    assert_allclose(fitted.log_likelihood, found.log_likelihood)
    for name, variance in found.variances.items():
        assert_allclose(fitted.variances[name], variance, rtol=1e-5)

    given = LEVEL, fitted.parameters, y
    parts = ss.decompose(*given, **shift)
    for name, estimate in parts.estimates.items():
        assert_allclose(fitted.components[name], estimate, atol=1e-10)
        assert_allclose(fitted.std_errors[name], parts.std_errors[name])
    assert_allclose(fitted.tidy()["t_ratio"].dropna(), parts.t_ratios)
    checks = ss.diagnose(*given, lags=len(fitted.autocorrelations), **shift)
    assert_allclose(fitted.residuals["innovation"], checks.residuals)
    for name, p_value in checks.p_values.items():
        assert_allclose(fitted.diagnostics[f"{name}_p_value"], p_value)
    change = ss.level_contrast(*given, start=4, end=44, **shift)
    columns = ["estimate", "std_error"]
    assert_allclose(
        fitted.contrast("1980Q1", "1990Q1")[columns], [change.estimate, change.std_error]
    )
    ahead = ss.forecast(*given, horizon=2, **shift)
    assert_allclose(fitted.forecast(2)[columns].T, [ahead.estimate, ahead.std_error])


def test_check_stability(wages):
    # Changes are stationary, so their p-values are not the smallest possible and show the seed.
    logs = np.log(wages).diff().dropna()
    table = jw.check_stability(logs, seed=SEED).tidy().set_index("term")
    key, y = jax.random.key(SEED), logs.to_numpy()
    assert_same_test(table.loc["joint"], ss.stability_test(key, y))
    lower = ss.median_ratios(y)[:, 0]
    assert_same_test(table.loc["p10-p50"], ss.stationarity_test(key, lower))
    monotone = ss.brillinger_test(lower)
    assert_allclose(table.loc["p10-p50", "brillinger"], monotone.statistic)
    assert_allclose(table.loc["p10-p50", "brillinger_p_value"], monotone.p_value)


def test_check_common_trends(wages):
    found = jw.check_common_trends(wages, rank=1, lags=0, log=True, seed=SEED)
    y = np.log(wages.to_numpy())
    expected = ss.common_trends_test(jax.random.key(SEED), y, rank=1, lags=0)
    assert_same_test(found.tidy().iloc[0], expected)
    assert_allclose(found.eigenvalues, expected.eigenvalues)
