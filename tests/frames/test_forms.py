"""Every DataFrame function, on the same data in every form that people have them in.

The families' own tests check the clean results. The forms share their shapes, and so one program.
"""

import functools
import inspect
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxwage as jw
from tests.frames.calls import CALLS, QUARTERS, TABLES, table_of
from tests.frames.files import through_csv, through_excel, through_stata

PARTS = ["year", "quarter"]
# So few workers and donors draw caveats, which the notes repeat.
pytestmark = pytest.mark.filterwarnings("ignore::jaxwage.JaxwageWarning")


def written(data, form):
    return data.assign(date=data["date"].dt.strftime(form))


def in_parts(data):
    dates = data["date"].dt
    return data.assign(year=dates.year, quarter=dates.quarter).drop(columns="date")


def narrow(data):
    kinds = dict.fromkeys(data.select_dtypes("float"), "float32")
    kinds |= dict.fromkeys(data.select_dtypes(["integer", "bool"]), "int8")
    return in_parts(data.astype(kinds)).astype({"year": "int16", "quarter": "uint8"})


def typed(data):
    """As a person types amounts, with stray spaces."""
    money = {name: data[name].map(" ${} ".format) for name in data.select_dtypes("float")}
    return written(data, "%Yq%q").astype(str).assign(**money)


def categorical(data):
    """All but `age`, which a formula could not tell from a set of dummies."""
    return data.astype({name: "category" for name in data if name != "age"})


def arrow(data):
    days = data.assign(date=data["date"].dt.to_timestamp(how="end").dt.date)
    return days.astype({"date": "date32[pyarrow]"}).convert_dtypes(dtype_backend="pyarrow")


def indexed(data):
    """Shuffled, with the dates and the labels in the index."""
    names = [name for name in ("state", "educ", "date") if name in data]
    return data.reset_index(names="row").sample(frac=1, random_state=0).set_index(names)


def labelled_parts(data):
    labels = {"quarter": {number: f"Quarter {number}" for number in range(1, 5)}}
    labels |= {"joiner": {0: "No", 1: "Yes"}} if "joiner" in data else {}
    stored = in_parts(data).astype(dict.fromkeys(labels, int))
    return through_stata(stored, value_labels=labels)


FORMS = {
    "nullable, 2003-Q1": (lambda d: written(d, "%Y-Q%q").convert_dtypes(), "date"),
    "Arrow, last days": (arrow, "date"),
    "categorical, periods": (categorical, "date"),
    "narrow, two columns": (narrow, PARTS),
    "text, 2003q1": (typed, "date"),
    "objects, 2003-03-31": (lambda d: written(d, "%Y-%m-%d").astype(object), "date"),
    "shuffled index": (indexed, "date"),
    "Stata, %tq": (through_stata, "date"),
    "Stata, value labels": (labelled_parts, PARTS),
    "CSV, decimal commas": (lambda d: through_csv(d, sep=";", decimal=","), "date"),
    "Excel": (through_excel, "date"),
}


@functools.cache
def clean(function):
    call = CALLS[function]
    return call.run(TABLES[call.table])


@functools.cache
def in_form(form, table):
    return FORMS[form][0](TABLES[table])


def assert_same(found, function, *, dates=True):
    """Numbers to rounding; labels and dates by how they are shown."""
    found, expected = table_of(found), table_of(clean(function))
    numbers = list(expected.select_dtypes(["number", "boolean"]))
    assert len(expected) and expected[numbers].notna().any(axis=None)
    np.testing.assert_allclose(
        found[numbers].astype(float), expected[numbers].astype(float), 1e-7, 1e-10
    )
    for name in expected.columns.drop(numbers) if dates else ():
        assert found[name].astype(str).tolist() == expected[name].astype(str).tolist()


def test_every_function_of_a_dataframe_is_called():
    functions = {name for name in jw.__all__ if inspect.isfunction(getattr(jw, name))}
    assert functions - set(CALLS) == {"compare_wage_hazards", "device_profile", "predictor_sets"}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("function", CALLS)
def test_each_form_gives_the_clean_result(function, form):
    call, time = CALLS[function], FORMS[form][1]
    given = in_form(form, call.table)
    untouched = given.copy()
    found = call.run(given, time)
    pd.testing.assert_frame_equal(given, untouched)
    if function == "classify_workers":
        assert found.index.equals(given.index)
        found = found.set_axis(given["row"]).sort_index() if "row" in given else found
    assert_same(found, function)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, lambda d: pl.from_pandas(d).lazy()])
@pytest.mark.parametrize("function", CALLS)
def test_tables_of_polars_and_arrow_give_the_clean_result(function, convert):
    call = CALLS[function]
    assert_same(call.run(convert(arrow(TABLES[call.table]))), function)


def test_other_arguments_may_be_tables_of_polars_too():
    def polars(table):
        return pl.from_pandas(table.astype({"start": str}) if "start" in table else table)

    call, events = CALLS["pool_synthetic_controls"], polars(clean("find_events"))
    assert_same(call.run(TABLES["panel"], events=events), "pool_synthetic_controls")
    fit, workers = clean("fit_wage_hazard"), TABLES["workers"].drop(columns="date")
    found, expected = (fit.distribution(group).tidy() for group in (polars(workers), workers))
    pd.testing.assert_frame_equal(found, expected)
    study = jw.montecarlo.Study(lambda key, n: {"twice": 2 * n}, pl.DataFrame({"n": [5, 9]}))
    assert jw.montecarlo.run(study, 1).grid["n"].tolist() == [5, 9]


@pytest.mark.parametrize("function", [name for name in CALLS if name != "simulate_economy"])
def test_statas_raw_quarters_count_periods(function):
    call = CALLS[function]
    given = TABLES[call.table].assign(date=lambda d: d["date"].array.asi8 + 40)
    found = call.run(given, when=lambda at: QUARTERS[at].ordinal + 40)
    assert_same(found, function, dates=False)


@pytest.mark.parametrize("function", [name for name in CALLS if name != "classify_workers"])
def test_empty_rows_are_dropped_and_counted(function):
    call = CALLS[function]
    data = TABLES[call.table]
    found = call.run(data.reindex(range(-2, len(data))))
    assert_same(found, function)
    if hasattr(found, "notes"):
        assert f"Dropped 2 of {len(data) + 2:,} rows" in " ".join(found.notes)
    elif "dropped" not in found.attrs:
        with pytest.warns(jw.JaxwageWarning, match="Dropped 2 of"):
            call.run(data.reindex(range(-2, len(data))))
    else:
        assert found.attrs["dropped"] == 2


def spoilt(data, name, value):
    return data.astype({name: object}).assign(**{name: lambda d: d[name].mask(d.index == 7, value)})


FAULTS = {
    "a word": (lambda d, name: spoilt(d, name, "refused"), "'refused', which is not a number"),
    "an infinity": (lambda d, name: spoilt(d, name, np.inf), "infinite in row 7"),
    "an unclear comma": (lambda d, name: d.assign(**{name: "1,250"}), "thousands or decimals"),
    "lists": (lambda d, name: d.assign(**{name: [[1]] * len(d)}), "not a number"),
    "a padded name": (lambda d, name: d.rename(columns={name: f"{name} "}), "Did you mean"),
    "a name twice": (lambda d, name: pd.concat([d, d[name]], axis=1), "several columns"),
}


@pytest.mark.parametrize("function", CALLS)
def test_a_faulty_column_is_named_with_the_cause(function):
    call = CALLS[function]
    for spoil, cause in FAULTS.values():
        with pytest.raises(jw.JaxwageError, match=f"(?s){call.number}.*{cause}"):
            call.run(spoil(TABLES[call.table], call.number))
    with pytest.raises(jw.JaxwageError, match="no rows"):
        call.run(TABLES[call.table].head(0))


DATED = [name for name in CALLS if "time" in inspect.signature(getattr(jw, name)).parameters]


@pytest.mark.parametrize("function", DATED)
def test_unclear_dates_are_refused_with_the_cause(function):
    call = CALLS[function]
    data = TABLES[call.table]
    first = data["date"].dt.to_timestamp()
    for dates, cause in [
        (first.dt.strftime("%d/%m/%Y"), "the day or the month"),
        (first.dt.strftime("%b-%y"), "'Jan-03', which is no date"),
        ((first - pd.Timestamp("1899-12-30")).dt.days, "37622 and 37712.*origin"),
        (spoilt(data, "date", "2003-05")["date"], "not dates of one kind"),
    ]:
        with pytest.raises(jw.JaxwageError, match=f"time='date'.*{cause}"):
            call.run(data.assign(date=dates))


@pytest.mark.parametrize("function", CALLS)
def test_every_report_prints_and_pickles(function):
    report = clean(function)
    copy = pickle.loads(pickle.dumps(report))
    pd.testing.assert_frame_equal(table_of(copy), table_of(report), check_exact=True)
    if not isinstance(report, pd.DataFrame):
        assert repr(copy).startswith(report.title) and "<table" in copy._repr_html_()
        assert r"\toprule" in copy.to_latex()


@pytest.mark.parametrize("trip", [through_csv, through_excel, through_stata, typed])
def test_a_saved_table_of_events_gives_the_clean_study(trip):
    events = clean("find_events").rename(columns={"start": "date"})
    saved = trip(events.drop(columns="rise")).rename(columns={"date": "start"})
    found = CALLS["pool_synthetic_controls"].run(TABLES["panel"], events=saved)
    assert_same(found, "pool_synthetic_controls")


@pytest.mark.parametrize("form", ["%Y-%m", "%Ym%m", "%b %Y", "%Y%m"])
def test_months_come_back_as_periods(form):
    months = pd.period_range("2003-08", periods=20, freq="M")
    data = TABLES["series"].assign(date=months.strftime(form))
    found = CALLS["fit_trend"].run(data, when=lambda at: months[at].strftime(form))
    assert found.components.index.equals(months)
    assert_same(found, "fit_trend", dates=False)
