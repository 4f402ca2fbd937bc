"""Random dates and numbers, written in every accepted form, are read back as they were."""

import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from jaxwage.frames.columns import select
from jaxwage.frames.dates import match_date
from jaxwage.frames.terms import read_terms
from jaxwage.frames.variables import with_variables

SEEDS = range(6)


def text(form):
    return lambda dates: dates.strftime(form)


def week(form, kind=str):
    return lambda dates: [kind(form.format(*day.isocalendar())) for day in dates.start_time]


def half(form):
    return lambda dates: [form.format(date.year, (date.quarter + 1) // 2) for date in dates]


def fiscal(form, kind=str):
    return lambda years: [kind(form.format(year, (year + 1) % 100, year + 1)) for year in years]


DAYS = [lambda dates: dates.start_time, lambda dates: dates.end_time.date, text("%d%b%Y")]
FORMS = {
    "years": [
        *(lambda years, kind=kind: years.astype(kind) for kind in (float, str, "int16")),
        *map(fiscal, ("{}/{:02}", "{}-{:02}", "{0}/{2}", "FY {}–{:02}", "FY{}")),
        fiscal("{}{:02}", int),
    ],
    "halves": [*map(half, ("{}-S{}", "{}h{}", "H{1} {0}", "{} s{}")), DAYS[0]],
    "quarters": [
        *map(text, ("%Yq%q", "%Y-Q%q", "Q%q %Y", "%Y:Q%q", "%Y%q", "%Y-%m-%d")),
        lambda dates: dates.year * 10 + dates.quarter,
        lambda dates: dates.year + (dates.quarter - 1) / 4,
        *DAYS,
    ],
    "months": [
        *map(text, ("%Y-%m", "%Ym%m", "%Y%m", "%b %Y", "%B-%Y", "%Y %b", "%m/%Y", "%d.%m.%Y")),
        lambda dates: dates.year * 100 + dates.month,
        lambda dates: np.round(dates.year + (dates.month - 1) / 12, 4),
        *DAYS,
    ],
    "weeks": [
        *map(week, ("{}-W{:02}", "{}w{}", "week {1} {0}", "{}{:02}")),
        week("{}{:02}", int),
        *DAYS,
    ],
    "days": [*map(text, ("%Y-%m-%d", "%Y%m%d", "%m/%d/%Y", "%d/%m/%Y", "%B %d, %Y")), *DAYS],
}


def random_dates(kind, rng):
    year, count = int(rng.integers(1950, 2030)), int(rng.integers(40, 90))
    if kind == "years":
        return pd.Index(np.arange(year, year + count // 4))
    if kind == "halves":
        return pd.period_range(f"{year}Q{rng.choice([1, 3])}", periods=count, freq="Q")[::2]
    start = pd.Timestamp(year, 1, 1) + pd.Timedelta(days=int(rng.integers(365)))
    return pd.period_range(start, periods=count, freq=kind[0].upper())


@pytest.mark.parametrize("kind", FORMS)
def test_dates_are_read_back_and_found_by_name(kind):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        dates = random_dates(kind, rng)
        rows = rng.permutation(np.tile(np.arange(len(dates)), 2))
        for number, form in enumerate(FORMS[kind]):
            written = pd.Series(list(form(dates)))
            column = pd.concat([written[rows], pd.Series([None])], ignore_index=True)
            found = select(pd.DataFrame({"t": column}), time="t")
            assert found.dates.equals(dates[rows]) and found.dropped == 1, (seed, number)
            # One date alone shows neither that its day comes first, nor that 2003.0 is no year.
            clear = np.ones(len(dates), bool) if kind == "years" else dates.month > 3
            at = rng.choice(np.flatnonzero(dates.day > 12 if kind == "days" else clear))
            assert match_date(written.tolist()[at], dates, "start") == dates[at], (seed, number)


@pytest.mark.parametrize(
    ("kind", "name"),
    [("halves", "semester"), ("quarters", "qtr"), ("months", "month"), ("weeks", "week")],
)
def test_a_year_and_its_part_are_read_back(kind, name):
    for seed in SEEDS:
        dates = random_dates(kind, np.random.default_rng(seed))
        parts = {
            "halves": (dates.year, (dates.quarter + 1) // 2),
            "quarters": (dates.year, dates.quarter),
            "months": (dates.year, dates.month),
            "weeks": dates.start_time.isocalendar().to_numpy(int).T[:2],
        }
        data = pd.DataFrame(dict(zip(["year", name], parts[kind], strict=True)))
        for columns in (["year", name], [name, "year"]):
            assert select(data, time=columns).dates.equals(dates)
        assert [match_date(tuple(row), dates, "start") for row in data.to_numpy()] == list(dates)


def test_weeks_of_another_calendar_are_named():
    with pytest.raises(jw.InputError, match="week 53 of 2014, which the ISO calendar lacks"):
        select(pd.DataFrame({"year": 2014, "week": [52, 53]}), time=["year", "week"])
    with pytest.warns(jw.JaxwageWarning, match="week 53 of 2014.*gap at each new year"):
        assert select(pd.DataFrame({"t": [201453, 201501]}), time="t").dates[0] == 201453


def test_two_months_are_not_fiscal_years():
    dates = select(pd.DataFrame({"t": ["2003-04", "2004-05"]}), time="t").dates
    assert list(map(str, dates)) == ["2003-04", "2004-05"]


EUROPEAN = str.maketrans(",.", ".,")
NUMBERS = [
    "{:.2f}".format,
    " {:+.2f} ".format,
    "{:.8e}".format,
    "{:,.2f}".format,
    lambda x: f"${x:,.2f}" if x >= 0 else f"(${-x:,.2f})",
    lambda x: f"{x:,.2f} €".translate(EUROPEAN),
    lambda x: f"{x:,.2f}".replace(",", "\xa0").replace("-", "−"),
    lambda x: f"£{abs(x):.2f}{'-' * int(x < 0)}",
]
MARKS = [
    "",
    ".",
    ".b",
    "NA",
    "n/a",
    ":",
    ": c",
    "..",
    "...",
    "-",
    "–",
    "x",
    "[c]",
    "(D)",
    "n.a.",
    "*",
]


@pytest.mark.parametrize("form", NUMBERS)
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_numbers_are_read_back_and_marks_are_missing(form, dtype):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        values = (rng.choice([-1, 1], 40) * 10 ** rng.uniform(-1, 6, 40)).round(2)
        order = rng.permutation(len(values) + len(MARKS))
        column = pd.Series([*map(form, values), *MARKS], dtype=dtype)[order]
        found = select(column.to_frame("w"), numbers={"wage": "w"})
        np.testing.assert_array_equal(found.numbers["wage"], values[order[order < len(values)]])
        assert found.dropped == len(MARKS)


def test_a_mark_is_missing_in_a_slope_and_a_label_among_dummies():
    data = pd.DataFrame({"age": ["20", "31", ":", "47", "52"]})
    slope, dummies = (with_variables(data, [read_terms("x", f)])["age"] for f in ("age", "C(age)"))
    np.testing.assert_array_equal(slope, [20, 31, np.nan, 47, 52])
    assert dummies.tolist() == data["age"].tolist()
