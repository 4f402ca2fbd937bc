"""The DataFrame functions and their reports."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxwage as jw
from jaxwage.errors import InputError
from jaxwage.statespace._model import Structural, without
from tests.statespace.conftest import QUARTERS
from tests.statespace.oracle import dense


def fit_lowest(data, **options):
    with jax.enable_x64(False):
        return jw.fit_trend(data, trend="level", interventions=["1981q1"], **options)


def test_one_series_matches_the_oracle(lowest):
    fitted = pickle.loads(pickle.dumps(fit_lowest(lowest)))
    step = 1.0 * (QUARTERS >= "1981Q1")[:, None]
    truth = dense(fitted.model.state_space(fitted.parameters), lowest.to_numpy(), step)
    assert_allclose(fitted.log_likelihood, truth.log_likelihood)
    shift = fitted.tidy().set_index("term").loc["level shift 1981Q1"]
    assert_allclose(shift["t_ratio"], truth.coefficients[0] / truth.coefficient_errors[0])
    trend = truth.mean[:, 0] + step[:, 0] * truth.coefficients[0]
    assert fitted.components.index.equals(QUARTERS)
    assert_allclose(fitted.components["trend"], trend)
    assert_allclose(fitted.contrast("1980Q1", (1990, 1))["estimate"], trend[44] - trend[4])
    assert_allclose(fitted.weights("1990Q1") @ lowest, trend[44])
    ahead = fitted.forecast(2)
    assert list(map(str, ahead.index)) == ["1994Q1", "1994Q2"]
    assert_allclose(ahead["estimate"], trend[-1])
    assert "<b>" not in fitted._repr_html_()
    assert "Box-Ljung" in repr(fitted)
    assert "level shift 1981Q1" in fitted.to_latex()
    for panels in (fitted.plot(), fitted.plot_diagnostics()):
        panels[0].figure.canvas.draw()
        assert all(panel.get_ylabel() for panel in panels)


def test_a_variance_is_tested_against_the_model_without_it():
    model = Structural("local_linear", seasonal=4)
    assert without(model, "level") == Structural("smooth", seasonal=4)
    assert without(model, "slope") == Structural("drift", seasonal=4)
    assert not without(model, "seasonal").stochastic_seasonal


def test_forms_of_dates_and_skipped_dates(lowest):
    gappy = lowest.mask(QUARTERS == "1985Q2")
    frame = pd.DataFrame({"year": QUARTERS.year, "quarter": QUARTERS.quarter, "wage": gappy.array})
    expected = fit_lowest(gappy)
    for fitted in (
        fit_lowest(gappy.dropna()[::-1]),
        fit_lowest(gappy.to_timestamp().astype("Float64")),
        fit_lowest(frame.astype(str), time=["year", "quarter"]),
        fit_lowest(frame.set_index(["year", "quarter"])),
    ):
        assert fitted.components.index.equals(QUARTERS)
        assert_allclose(fitted.components, expected.components)
    assert "the first 1985Q2" in repr(fit_lowest(gappy.dropna()))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda y: pd.concat([y, y[3:4]]), {}, "1979Q4 is a duplicate"),
        (lambda y: 0 * y + 7, {}, "constant at 7"),
        (lambda y: y[:7], {"seasonal": 4}, "too short: it has 7 values"),
        (lambda y: -y, {"log": True}, "1979Q1, which has no logarithm"),
        (lambda y: y, {"interventions": "1979Q1"}, "no value before 1979Q1"),
        (lambda y: y, {"interventions": ["1980Q1"] * 2}, "duplicate"),
        (lambda y: y, {"interventions": [1999]}, "not a date of the data"),
        (lambda y: y, {"regressors": pd.Series([1.0, 2.0])}, "same kind of date"),
        (lambda y: y.rename_axis("date").reset_index(), {}, "looks like a date"),
        (lambda y: y.reset_index(), {}, "'index' looks like a saved index"),
        (lambda y: y.to_frame().assign(year=1, x=2), {"regressors": "x"}, "looks like a date"),
        (lambda y: y[:2].set_axis([0, 1]).reindex([0, 1, 10**9]), {}, "more than the limit"),
    ],
)
def test_clear_errors(change, options, message, lowest):
    with pytest.raises(InputError, match=message):
        jw.fit_trend(change(lowest), **options)


def test_several_series_with_a_regressor(wages):
    longer = pd.period_range("1979Q1", periods=62, freq="Q")
    price = pd.Series(np.cos(np.arange(62)), longer, name="price")
    fitted = jw.fit_trend(wages, trend="level", log=True, regressors=price)
    system = fitted.model.state_space(fitted.parameters)
    truth = dense(system, np.log(wages.to_numpy()), price.to_numpy()[:60, None])
    assert_allclose(fitted.log_likelihood, truth.log_likelihood)
    assert_allclose(fitted.components["trend"][0.9], truth.mean[:, 2])
    assert_allclose(fitted.tidy().query("term == 'price'")["estimate"], truth.coefficients)
    assert_allclose(fitted.principal_components()["variance"].sum(), np.trace(system.state_noise))
    with pytest.raises(InputError, match="needs 'price' from 1994Q1"):
        fitted.forecast(2)
    ahead = truth.mean[-1] + price.iloc[-1] * truth.coefficients
    assert_allclose(fitted.forecast(2, regressors=price)["estimate"].iloc[-1], ahead)
    assert len(fitted.plot().get_legend().get_texts()) == 3
    assert fitted.plot(series="p90")[0].get_ylabel() == "Trend of log p90"
    panel = fitted.plot_ratios()[1]
    assert panel.get_ylabel() == "p90 / p50"
    last = np.array([0, -1, 1]) @ truth.covariance[-1, :, -1] @ np.array([0, -1, 1])
    band = panel.collections[0].get_paths()[0].vertices
    edges = np.log(band[band[:, 0] == band[:, 0].max(), 1])
    assert_allclose(np.ptp(edges), 2 * 1.959964 * last**0.5, rtol=1e-6)


def test_contrasts_by_name(wages):
    logs = np.log(wages)
    named = wages.set_axis(["p10", "p50", "p90"], axis=1).iloc[:, [2, 0, 1]]
    wanted = ["ratios", "overall", "p90-p10", {"mid": {0.5: 2}}]
    found = jw.quantile_contrasts(named, contrasts=wanted, log=True)
    assert list(found) == ["p10-p50", "p90-p50", "overall", "p90-p10", "mid"]
    assert_allclose(found, logs @ np.array([[1, 0, -1, -1, 0], [-1, -1, 0, 0, 2], [0, 1, 1, 1, 0]]))
    with pytest.raises(InputError, match="'p95', which is no column"):
        jw.quantile_contrasts(named, contrasts="p95-p10")


def test_named_contrasts_need_quantiles_and_their_median(wages):
    with pytest.raises(InputError, match="'mean' is not labelled like one"):
        jw.check_stability(wages.assign(mean=wages.mean(axis=1)))
    with pytest.raises(InputError, match="'upper' needs the median"):
        jw.quantile_contrasts(wages[[0.1, 0.9]], contrasts="upper")
    with pytest.raises(InputError, match="more than the correction's model"):
        jw.check_stability(wages, seasonal=4, correction=Structural("level"))


def test_stability_finds_the_drifting_quantile(wages):
    found = jw.check_stability(wages, log=True)
    table = found.tidy().set_index("term")
    assert max(found.p_value, table.loc["p90-p50", "p_value"]) < 0.01
    assert table.loc["p10-p50", "p_value"] > 0.05
    assert table.loc["p90-p50", "brillinger"] > 2
    assert len(found.plot()) == 2
    same = jw.check_stability(np.log(wages).set_axis(["p10", "p50", "p90"], axis=1))
    pd.testing.assert_frame_equal(same.tidy(), found.tidy())
    alone = jw.check_stability(np.log(wages[0.9] / wages[0.5]))
    assert_allclose(alone.statistic, table.loc["p90-p50", "statistic"])
    later = jw.check_stability(wages[0.9].shift(2), inference="conservative")
    assert "58 complete dates from 1979Q3" in repr(later)
    with pytest.raises(InputError, match="'overall' is zero or a combination"):
        jw.check_stability(wages, contrasts=["ratios", "overall"])


def test_three_random_walks_have_more_than_one_trend():
    walks = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)).cumsum(axis=0), QUARTERS)
    with pytest.warns(jw.JaxwageWarning, match="dies out slowly .* rank 1"):
        found = jw.check_common_trends(walks, rank=1, lags=0)
    assert_allclose(found.tidy()["statistic"], found.eigenvalues[1:].sum())
    assert found.tidy()["p_value"].item() < 0.05
    assert found.plot().get_xlabel()


def test_from_microdata():
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(1970, 2020), 200)
    spread = np.exp((0.3 + (year - 1970) / 100) * rng.normal(size=len(year)))
    workers = pd.DataFrame({"year": year, "wage": 10 * spread})
    quantiles = jw.wage_quantiles(workers, "wage", time="year", quantiles=[0.1, 0.5, 0.9])
    assert jw.check_stability(quantiles, log=True).p_value < 0.01


def test_nine_real_deciles(data_dir):
    deciles = pd.read_csv(data_dir / "epi_hourly_wage_deciles_annual.csv", index_col="year")
    fitted = jw.fit_trend(deciles, log=True)
    truth = dense(fitted.model.state_space(fitted.parameters), np.log(deciles.to_numpy()))
    assert_allclose(fitted.log_likelihood, truth.log_likelihood)
    assert fitted.log_likelihood > 1566.99
    with pytest.warns(jw.JaxwageWarning, match="more persistent"):
        assert 0.01 < jw.check_stability(deciles, log=True).p_value < 0.1
