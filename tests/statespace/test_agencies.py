"""Tables as statistical agencies print them: their dates, their gaps and their labels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxwage as jw
from jaxwage.statespace.frames._seasons import seasonal_notes

Y = np.random.default_rng(0).normal(size=60).cumsum()
YEARS, HALVES = np.repeat(np.arange(1990, 2020), 2), np.tile([1, 2], 30)
WEEKS = pd.date_range("2020-08-03", periods=60, freq="7D").isocalendar().astype(int)
DATED = {
    "packed weeks": (pd.Series(Y, (100 * WEEKS["year"] + WEEKS["week"]).to_numpy()), None),
    "ISO weeks": (pd.Series(Y, [f"{y}-W{w:02}" for y, w, _ in WEEKS.to_numpy()]), None),
    "year and week": (WEEKS[["year", "week"]].assign(y=Y), ["year", "week"]),
    "half years": (pd.Series(Y, [f"{y}-S{h}" for y, h in zip(YEARS, HALVES, strict=True)]), None),
    "semesters": (pd.DataFrame({"year": YEARS, "semester": HALVES, "y": Y}), ["year", "semester"]),
    "fiscal years": (pd.Series(Y, [f"{y}/{(y + 1) % 100:02}" for y in range(1960, 2020)]), None),
    "Polars": (pl.DataFrame({"year": range(1960, 2020), "y": Y}), "year"),
}


@pytest.mark.parametrize("form", DATED)
def test_consecutive_dates_have_no_gaps(form):
    data, time = DATED[form]
    found, plain = jw.fit_trend(data, time=time, trend="level"), jw.fit_trend(Y, trend="level")
    assert_allclose(found.components, plain.components)


@pytest.mark.parametrize("mark", [":", "-", ".."])
def test_a_mark_is_a_missing_value(mark):
    gap = np.arange(60) == 7
    found = jw.fit_trend(pd.Series(Y.astype(str)).mask(gap, mark), trend="level")
    plain = jw.fit_trend(pd.Series(Y).mask(gap), trend="level")
    assert_allclose(found.components, plain.components)


def test_many_skipped_dates_get_a_warning():
    table = pd.DataFrame({"p10": Y, "p50": Y + 1})
    with pytest.warns(jw.JaxwageWarning, match="only quarters 1 and 2 occur.*'2003-S1'"):
        jw.quantile_contrasts(table.set_axis(10 * YEARS + HALVES)[:30])
    with pytest.warns(jw.JaxwageWarning, match="33% of the span: check"):
        jw.quantile_contrasts(table.drop(range(10, 30)))
    jw.quantile_contrasts(table.drop(range(10, 29)))


@pytest.mark.parametrize(
    ("dates", "period"),
    [
        (pd.period_range("2000", periods=160, freq="Q")[::2], "2"),
        (pd.period_range("2000", periods=160, freq="W"), "52.18"),
        (pd.period_range("2000", periods=160, freq="M")[::2], "6"),
        (pd.period_range("2000", periods=160, freq="Q")[::4], None),
        (pd.period_range("2000", periods=60, freq="W"), None),
    ],
)
def test_the_advised_seasonal_follows_the_spacing(dates, period):
    table = pd.DataFrame({"y": np.random.default_rng(0).normal(size=len(dates))}, dates)
    notes = seasonal_notes(table)
    assert [note.partition("seasonal=")[2] for note in notes] == [f"{period}."] * bool(period)
    if period:
        table["y"] += 3 * np.cos(2 * np.pi * np.arange(len(dates)) / float(period))
        with pytest.warns(jw.JaxwageWarning, match=f"Pass seasonal={period}."):
            seasonal_notes(table)


QUANTILES = pd.DataFrame(Y[:, None] + np.array([0, 1, 3, 7, 15]))


@pytest.mark.parametrize(
    "labels",
    [
        ["10th", "20th", "Median", "80th", "90th"],
        ["10", "20", "Median", "80", "90"],
        [10, 20, 50, 80, 90],
        ["First decile", "Lower quartile", "Median pay", "Upper quartile", "Ninth decile"],
        ["poorest", "low", "median", "high", "richest"],
    ],
)
@pytest.mark.parametrize("order", [[0, 1, 3, 4, 2], [2, 4, 0, 3, 1]])
def test_the_column_named_as_the_median_is_the_median(labels, order):
    table = QUANTILES.set_axis(labels, axis=1).iloc[:, order]
    found = jw.quantile_contrasts(table, contrasts=["ratios", "overall", "upper"]).iloc[0]
    assert_allclose(sorted(found.iloc[:4]), [-3, -2, 4, 12])
    assert_allclose(found[["overall", "upper"]], [21, 16])


def test_other_labels_are_kept_and_can_be_named_by_their_codes():
    table = QUANTILES.set_axis(["10th", "20th", "Median", "80th", "90th"], axis=1)
    found = jw.quantile_contrasts(table, contrasts=["ratios", "p90-p10"])
    assert list(found) == ["10th-p50", "20th-p50", "80th-p50", "90th-p50", "p90-p10"]
    assert_allclose(found["p90-p10"], 15)


def test_a_guessed_median_gets_a_warning():
    table = QUANTILES.set_axis(["lowest", "low", "middle", "high", "highest"], axis=1)
    with pytest.warns(jw.JaxwageWarning, match="'highest' is always above 'low'"):
        jw.quantile_contrasts(table.sort_index(axis=1), contrasts="overall")
    with pytest.warns(jw.JaxwageWarning, match="needs the median"):
        jw.quantile_contrasts(
            table.set_axis([f"{n}0th" for n in "12489"], axis=1), contrasts="upper"
        )


def test_wages_in_currency_need_logarithms():
    noise = np.random.default_rng(1).normal(0, 0.01, (60, 2))
    wages = pd.DataFrame(
        [6, 12] * np.exp(0.01 * np.arange(60)[:, None] + noise), columns=["p10", "p50"]
    )
    with pytest.warns(jw.JaxwageWarning) as caught:
        assert jw.check_stability(wages, draws=39).p_value <= 0.05
    assert any("Pass log=True" in str(each.message) for each in caught)
    assert jw.check_stability(wages, log=True, draws=39).p_value > 0.05
