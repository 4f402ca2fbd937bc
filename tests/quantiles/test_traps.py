"""Real data's traps. The samples have 513 to 640 rows, to share programs with `test_frames`."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxwage as jw
from jaxwage import quantiles
from jaxwage.errors import InputError
from tests.quantiles import oracle

POINTS = [0.1, 0.15, 0.2, 0.25, 0.75]
PAIR = {"time": "year", "before": 0, "after": 1}
RNG = np.random.default_rng(0)
WAGES = RNG.lognormal([[3], [3.1], [3], [3.03]], 0.5, (4, 600))


def frame(wages, **columns):
    sample = np.repeat(np.arange(len(wages)), [len(own) for own in wages])
    return pd.DataFrame({"year": sample, "wage": np.concatenate(wages), **columns})


def spillovers(data, **options):
    return jw.estimate_spillovers(data, "wage", **PAIR | {"quantiles": POINTS} | options)


def against_controls(wages, **options):
    data = frame(wages).eval("north = year < 2").assign(year=lambda data: data["year"] % 2)
    return jw.estimate_quantile_effects(
        data, "wage", **PAIR, group="north", treated=True, **options
    )


def warned(call, *args, **options):
    """The result, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jw.JaxwageWarning)
        result = call(*args, **options)
    return result, " ".join(str(warning.message) for warning in caught)


def heaped(units, growth=0.03, size=600):
    """Evenly spaced ranks of a lognormal, rounded to each unit in turn: no sampling error."""
    pay = np.exp(10.5 + 0.5 * norm.ppf((np.arange(size) + 0.5) / size) + [[0], [growth]])
    unit = np.resize(units, size)
    return np.maximum(np.round(pay / unit), 1) * unit


@pytest.mark.parametrize("currency", [1, 0.001, 100])
@pytest.mark.parametrize("width", [None, 0.5, 1_000, 2_500, 6_000])
def test_the_advised_width_comes_from_the_heaps_until_bins_cover_them(width, currency):
    data = frame(heaped([1_000, 5_000]) * currency)
    advised = (10_000 if width == 6_000 else 5_000) * currency
    with pytest.warns(jw.JaxwageWarning, match=rf"bin_width={advised:.0f}\.$"):
        spillovers(data, bin_width=width and width * currency)


def test_the_advised_bins_find_no_effect_and_give_no_warning():
    data = frame(heaped([1_000, 5_000]))
    assert warned(spillovers, data, bin_width=0.5)[0].tidy()["estimate"].abs().max() > 0.03
    assert spillovers(data, bin_width=5_000).tidy()["estimate"].abs().max() < 0.01


@pytest.mark.parametrize("width", [None, 500, 5_000])
def test_heaps_of_deflated_wages_are_warned_of_at_any_width(width):
    data = frame(heaped([1_000, 5_000]) / [[1], [1.0371]])
    with pytest.warns(jw.JaxwageWarning, match="In 1, wages heap .* as they were reported"):
        spillovers(data, bin_width=width)


def test_a_spike_that_stands_out_of_its_bin_is_warned_of():
    data = frame(np.where(np.abs(WAGES[:2] - 13) < 1.5, 13.07, WAGES[:2]))
    with pytest.warns(jw.JaxwageWarning, match="bins of 0.5 do not even out"):
        spillovers(data, bin_width=0.5)


def test_bins_so_wide_that_they_bias_are_warned_of():
    data = frame(heaped([0.001], growth=0.2))
    report, text = warned(spillovers, data, bin_width=30_000)
    assert "so wide" in text
    assert (report.tidy()["estimate"].abs() > report.tidy()["std_error"]).any()


@pytest.fixture(scope="module")
def complying():
    """The same workers twice, but for compliance with 10. It holds 29% of the unskilled."""
    skilled = np.arange(600) >= 151
    wages = np.random.default_rng(1).lognormal(2.55 + 0.8 * skilled, 0.45)
    return frame([wages, np.maximum(wages, 10)], skilled=np.tile(skilled, 2) * 1.0)


def test_a_minimum_that_binds_given_covariates_is_not_tested(complying):
    options = {"covariates": "skilled", "quantiles": [0.12, 0.2, 0.41, 0.62]}
    with pytest.warns(jw.JaxwageWarning, match="worker at the 12th and 20th percentiles. Changes"):
        report = spillovers(complying, minimum_wage=10, **options)
    assert report.estimates["tested"].tolist() == [False, False, True, True]
    np.testing.assert_allclose(report.tidy()["estimate"][2:], 0, atol=1e-4)
    unaware = spillovers(complying, **options)
    pd.testing.assert_frame_equal(report.tidy(), unaware.tidy())
    assert unaware.tidy()["estimate"][0] > 0.02
    assert "raise none" not in str(report)


def test_the_default_percentiles_start_above_the_conditional_minimum(complying):
    wages = complying["wage"][:600].to_numpy()
    minimum = float(oracle.quantile(wages[:151], [0.15])[0])
    data = complying.assign(wage=np.append(wages, np.maximum(wages, minimum)))
    options = {"covariates": "skilled", "quantiles": None}
    report = spillovers(data, minimum_wage=minimum, **options)
    assert 0.15 < report.tidy()["quantile"].min() < 0.18
    assert "left out" in str(report)
    with pytest.warns(jw.JaxwageWarning, match="Name higher quantiles"):
        report = spillovers(complying, minimum_wage=10, **options)
    assert len(report.tidy()) > 10
    assert np.isnan(report.joint_p_value)


def test_errors_with_many_dummies_are_near_the_asymptotic_ones():
    """Each cell holds evenly spaced ranks of one lognormal, so that the densities are known."""
    points, ranks = np.array([0.02, 0.05, 0.1]), (np.arange(600) + 0.5) / 600
    wages = np.exp(3 + 0.5 * norm.ppf([ranks, ranks[::-1]]))
    data = frame(wages, cell=np.arange(1200) % 30)
    report = spillovers(data, covariates="C(cell)", quantiles=points, comparator=None)
    exact = 0.5 * np.sqrt(2 * points * (1 - points) / 600) / norm.pdf(norm.ppf(points))
    # In a small sample's tail, the difference quotient itself errs on the large side.
    assert (report.tidy()["std_error"] / exact).between(1, 1.3).all()
    assert "too few rows a regressor" in str(report)
    named = {"quantiles": points, "comparator": None, "inference": "hall_sheather"}
    with pytest.warns(jw.JaxwageWarning, match="Leave out inference="):
        powell = spillovers(data, covariates="C(cell)", **named).tidy()
    # The release's errors, to the digits that a fit with many equal optima fixes.
    np.testing.assert_allclose(powell["std_error"], [0.04511, 0.06096, 0.05054], rtol=1e-3)


@pytest.mark.parametrize("method", ["changes_in_changes", "quantile_did"])
def test_a_percentile_on_a_top_code_has_no_estimate(method):
    options = {"method": method, "quantiles": [0.3, 0.5, 0.9]}
    with pytest.warns(jw.JaxwageWarning, match="top code. There is no estimate for the 90th"):
        report = against_controls(np.minimum(WAGES, 36), **options)
    assert report.tidy().iloc[2, 1:].isna().all()
    assert report.estimates["tested"].tolist() == [True, True, False]
    pd.testing.assert_frame_equal(report.tidy()[:2], against_controls(WAGES, **options).tidy()[:2])


def test_a_top_code_matters_only_where_it_is_read():
    data = frame(np.minimum(WAGES[:2], 45))
    pd.testing.assert_frame_equal(spillovers(data).tidy(), spillovers(frame(WAGES[:2])).tidy())
    with pytest.warns(jw.JaxwageWarning, match="no estimate for the 97th"):
        report = spillovers(data, comparator=0.97)
    assert report.tidy()["estimate"].isna().all()
    assert np.isnan(report.joint_p_value)
    jw.wage_quantiles(data, "wage", time="year")
    with pytest.warns(jw.JaxwageWarning, match=r"likewise in 1\).*top code.*at the 97th"):
        jw.wage_quantiles(data, "wage", time="year", quantiles=[0.5, 0.97])


def test_a_code_for_missing_wages_is_warned_of_wherever_it_lies():
    wages = np.where(np.arange(600) < 30, 999.99, WAGES)
    for _, text in (
        warned(spillovers, frame(wages[:2])),
        warned(against_controls, wages, quantiles=[0.3, 0.5]),
        warned(jw.wage_quantiles, frame(wages), "wage", time="year"),
    ):
        assert "5% of wages equal the highest, 999.99, far above the rest" in text


ZEROS = np.where(np.arange(600) < [[120], [90], [130], [100]], 0, WAGES)


@pytest.mark.parametrize("width", [None, 0.5])
def test_quantiles_count_zero_earnings(width):
    points = [0.1, 0.5, 0.9]
    table = jw.wage_quantiles(frame(ZEROS), "wage", time="year", quantiles=points, bin_width=width)
    expected = np.quantile(ZEROS, points, axis=1, method="inverted_cdf").T
    np.testing.assert_allclose(table, expected, atol=width or 0)
    assert (table[0.1] == 0).all()
    found = quantiles.sample_quantiles(ZEROS[0], points, bin_width=width)
    np.testing.assert_allclose(found.estimate, table.loc[0])


def test_effects_exist_above_the_zeros():
    points = [0.1, 0.5, 0.8]
    with pytest.warns(jw.JaxwageWarning, match="of zero.*no estimate for the 10th percentile"):
        report = against_controls(ZEROS, quantiles=points)
    table = report.tidy()
    assert table.iloc[0, 1:].isna().all()
    np.testing.assert_allclose(table["estimate"][1:], oracle.changes_in_changes(ZEROS, points[1:]))
    assert "zero count as the lowest" in str(against_controls(ZEROS, quantiles=points[1:]))


def test_every_kind_of_error_survives_zeros():
    options = {"quantiles": [0.1, 0.21, 0.4, 0.75], "inference": "all"}
    report, text = warned(spillovers, frame(ZEROS[:2]), **options)
    errors = report.side_by_side().filter(like="std_error").to_numpy()
    assert np.isnan(errors[0]).all()
    np.testing.assert_allclose(errors[2:] / errors[2:].mean(axis=1, keepdims=True), 1, atol=0.25)
    assert "nearby, at the 21st" in text
    assert "draws are left out" not in text
    assert "bin_width" not in text
    with pytest.raises(InputError, match="Leave out covariates to keep the zeros"):
        spillovers(frame(ZEROS[:2], age=np.arange(1200) % 7), covariates="age")


@pytest.mark.parametrize("fault", ["few rows", "no weight", "no minimum"])
def test_one_bad_rise_is_named_and_refuses_no_other(fault):
    data = frame([*WAGES[:2], WAGES[2, : 12 if fault == "few rows" else 600]], weight=1.0, mw=2.0)
    column = {"no weight": "weight", "no minimum": "mw"}.get(fault)
    data = data if column is None else data.assign(**{column: data[column] * (data["year"] < 2)})
    options = {"weights": "weight", "minimum_wage": "mw"}
    with pytest.warns(jw.JaxwageWarning, match="The rise from 1 to 2 has no estimate"):
        report = spillovers(data, before=[0, 1], after=[1, 2], **options)
    table = report.tidy().drop(columns=["before", "after"])
    pd.testing.assert_frame_equal(table[:5], spillovers(data, **options).tidy())
    assert table["estimate"][5:].isna().all()
    assert len(report.plot()) == 2


def test_an_empty_or_thin_period_is_named():
    data = frame([WAGES[0], WAGES[1, :3], WAGES[2] + 1000])
    table, text = warned(jw.wage_quantiles, data, "wage", time="year", trim=(1, 500))
    assert table.isna().all(axis=1).tolist() == [False, False, True]
    assert "is left in 2" in text
    assert "so few wages in 1 " in text


def test_nested_and_unequal_clusters_are_warned_of():
    row = np.arange(1200) % 600
    data = frame(WAGES[:2], area=row // 15, home=row // 3, city=np.maximum(row // 6, 30))
    spillovers(data, cluster="area")
    with pytest.warns(jw.JaxwageWarning, match="cluster='area'"):
        assert "lies within" in str(spillovers(data, cluster=["area", "home"]))
    with pytest.warns(jw.JaxwageWarning, match="70 clusters in 0 .* worth 10 equal ones"):
        spillovers(data, cluster="city")


def test_prices_for_a_part_of_a_period_are_warned_of():
    months = pd.period_range("2010-01", periods=24, freq="M")
    prices = pd.Series(np.linspace(100, 110, 24), months)
    data = frame(WAGES[:2], month=months.repeat(50)).assign(year=lambda data: data["year"] + 2010)

    def text(deflator, data=data):
        return warned(jw.wage_quantiles, data, "wage", time="year", deflator=deflator)[1]

    assert not text(prices)
    for partial in (prices[:14], prices.mask(months > "2011-02")):
        assert "only a part of 2011 (2 of 12)" in text(partial)
        assert "only a part of 2011:" in text("cpi", data.assign(cpi=data["month"].map(partial)))
    yearly = (data["year"] - 1900).where(data.index % 2 == 0)
    assert not text("cpi", data.assign(cpi=yearly))


def test_shocks_that_regions_share_warn_without_clusters():
    rng, state = (
        np.random.default_rng(0),
        np.tile(np.arange(600) % 5, 4) + 5 * (np.arange(2400) >= 1200),
    )
    shocks = rng.normal(0, 0.4, (10, 2))[state, np.arange(2400) // 600 % 2]

    def call(wages, group="north", treated=True):
        data = frame(wages, state=state).eval("north = year < 2").eval("year = year % 2")
        return warned(
            jw.estimate_quantile_effects, data, "wage", **PAIR, group=group, treated=treated
        )[1]

    assert call(WAGES) == ""
    shaken = WAGES * np.exp(shocks.reshape(4, -1))
    assert "cluster='state'" in call(shaken)
    assert call(shaken, "state", range(5)) == call(shaken)


def test_bins_that_leave_no_percentile_clear_say_where_to_start():
    clear = np.ceil(100 * np.mean(WAGES[0] < 17.5)) / 100
    with pytest.raises(InputError, match=f"only quantiles above {clear:g} are"):
        spillovers(frame(WAGES[:2]), quantiles=None, minimum_wage=13, bin_width=5)
