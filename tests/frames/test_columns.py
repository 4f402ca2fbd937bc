import numpy as np
import pandas as pd
import pytest

from jaxwage.errors import InputError
from jaxwage.frames.columns import encode, select
from jaxwage.frames.dates import match_date
from jaxwage.frames.labels import find_labels

QUARTERS = pd.period_range("2003Q1", periods=6, freq="Q")
MONTHS = pd.period_range("2003-09", periods=6, freq="M")


def numbers(values, dtype=None):
    data = pd.DataFrame({"w": pd.Series(values, dtype=dtype)})
    return list(select(data, numbers={"wage": "w"}).numbers["wage"])


def dates(values):
    return select(pd.DataFrame({"t": values}), time="t").dates


@pytest.mark.parametrize(
    "dtype", ["float32", "Float32", "Float64", "float[pyarrow]", "category", "string", "object"]
)
def test_every_dtype_gives_the_typed_decimals(dtype):
    assert numbers([5.15, None, 12.0], dtype) == [5.15, 12.0]


@pytest.mark.parametrize(
    "texts",
    [
        ["1234.5", " 7 ", "NA"],
        ["$1,234.50", "$7", "."],
        ["1.234,5", "7,0", ""],
        ["1 234,5 €", "7", "n/a"],
        ["１２３４.５", "+7e0", "#N/A"],
    ],
)
def test_numbers_typed_as_text(texts):
    assert numbers(texts) == [1234.5, 7]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["1,234", "7"], "thousands or decimals"),
        (["12", "twelve"], "'twelve'"),
        (["12%"], "'12%'"),
        ([1, np.inf], "infinite in row 1"),
        ([np.nan, np.nan], "No row is complete"),
    ],
)
def test_unclear_numbers_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        numbers(values)


@pytest.mark.parametrize(
    "values",
    [
        QUARTERS,
        QUARTERS.to_timestamp(),
        QUARTERS.to_timestamp(how="end").tz_localize("Asia/Tokyo"),
        QUARTERS.to_timestamp().date,
        QUARTERS.astype(str).astype("category"),
        QUARTERS.year * 10 + QUARTERS.quarter,
        QUARTERS.year + (QUARTERS.quarter - 1) / 4,
        *(QUARTERS.strftime(form) for form in ("%Yq%q", "%Y-Q%q", "Q%q %Y", "%Y-%m-%d", "%d%b%Y")),
    ],
)
def test_forms_of_quarters(values):
    assert dates(values).equals(QUARTERS)


@pytest.mark.parametrize("form", ["%Y-%m", "%Ym%m", "%Y%m", "%b %Y", "%m/%Y", "%d/%m/%Y"])
def test_forms_of_months(form):
    assert dates(MONTHS.strftime(form)).equals(MONTHS)


def test_two_columns_of_small_integers():
    data = pd.DataFrame({"year": QUARTERS.year.astype("int16"), "quarter": QUARTERS.quarter})
    assert select(data.astype({"quarter": "int8"}), time=["year", "quarter"]).dates.equals(QUARTERS)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["01/02/2003", "01/03/2003"], "day or the month"),
        (["2003-1", "2003-2", "2003-3", "2003-4", "2004-1"], "month or a quarter"),
        (["2003Q1", "2003-05"], "not dates of one kind"),
        (["2003Q5"], "no date"),
    ],
)
def test_unclear_dates_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        dates(values)


def test_a_date_as_an_argument():
    for value in ("2003q2", (2003, 2), 20032, pd.Timestamp("2003-05-17"), QUARTERS[1]):
        assert match_date(value, QUARTERS, "start") == QUARTERS[1]
    with pytest.raises(InputError, match="start=2003 is not a date of the data"):
        match_date(2003, QUARTERS, "start")


def test_all_faults_come_together():
    data = pd.DataFrame({"wage": [1, 2], "state": ["NY", "NY "]})
    with pytest.raises(InputError, match=r"(?s)2 problems.*Did you mean 'wage'.*'NY' and 'NY '"):
        select(data, numbers={"wage": "Wage"}, labels={"by": "state"})


@pytest.mark.parametrize("columns", [1, 2, 40])
def test_groups_are_numbered_as_pandas_does(columns):
    labels = pd.DataFrame(np.random.default_rng(0).integers(0, 9, (200, columns)))
    codes, levels = encode(labels)
    np.testing.assert_array_equal(codes, labels.groupby(list(labels)).ngroup())
    np.testing.assert_array_equal(levels.to_numpy()[codes], labels)


def test_statas_missing_values_and_truth_in_words():
    missing = [pd.io.stata.StataMissingValue(code) for code in (101, 102)]
    assert numbers([5.15, *missing, ".b", np.float32(7.35)], object) == [5.15, 7.35]
    assert numbers(["Yes", "no", ""]) == numbers(["TRUE", "False"]) == [1, 0]
    assert numbers([np.True_, np.False_, None], object) == [1, 0]
    with pytest.raises(InputError, match="'no', which is not a number"):
        numbers([12.5, "no"], object)


@pytest.mark.parametrize(
    ("year", "part"),
    [
        (QUARTERS.asfreq("Y").to_timestamp(), QUARTERS.quarter),
        (QUARTERS.asfreq("Y"), QUARTERS.strftime("Quarter %q")),
        (QUARTERS.year.astype(str), ["1st quarter", "2nd qtr", "3Q", "q4", "Qtr. 1", "2.0"]),
    ],
)
def test_forms_of_a_year_and_a_quarter(year, part):
    data = pd.DataFrame({"year": year, "part": part})
    assert select(data, time=["year", "part"]).dates.equals(QUARTERS)


@pytest.mark.parametrize(("origin", "unit"), [("1899-12-30", "D"), ("1970", "s"), ("1960", "ms")])
def test_dates_counted_from_an_origin_are_refused(origin, unit):
    counts = (MONTHS.to_timestamp() - pd.Timestamp(origin)) // pd.Timedelta(1, unit)
    with pytest.raises(InputError, match=f"unit='{unit}'"):
        dates(counts)
    assert dates([1880, 1910, 1941]).tolist() == [1880, 1910, 1941]


def test_a_fiscal_period_is_named_as_it_is_shown():
    fiscal = pd.period_range("2003Q1", periods=8, freq="Q-MAR")
    for value in ("2003q2", (2003, 2), 20032, pd.Timestamp("2002-08-01"), pd.Period("2002Q3")):
        assert match_date(value, fiscal, "start") == fiscal[1]
    years = pd.period_range("2003", periods=3, freq="Y-JUN")
    assert match_date(2004, years, "start") == years[1]


def test_a_quarter_is_no_date_among_years():
    years = pd.Index([2002, 2003])
    assert match_date(pd.Timestamp("2003-01-01"), years, "start") == 2003
    with pytest.raises(InputError, match="not a date of the data"):
        match_date((2003, 1), years, "start", present=False)


def test_a_code_matches_however_it_was_stored():
    for known in ([1, 6], [1.0, 6.0], ["01", "06"], pd.Categorical(["1", "6"])):
        assert find_labels([6, 6.0, "6", "06", np.int8(1)], known, "").tolist() == [1, 1, 1, 1, 0]
    assert find_labels(["1.10", "1.1"], ["1.1", "1.10"], "").tolist() == [1, 0]
    with pytest.raises(InputError, match=r"No 'Califronia' here. Did you mean 'California'"):
        find_labels(["Califronia"], ["California"], "No {} here.")
