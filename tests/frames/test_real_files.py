"""The public files, after a round trip through Stata, CSV and Excel."""

import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from jaxwage.frames.columns import encode, select
from tests.frames.files import through_csv, through_excel, through_stata

PARTS = ["year", "quarter"]
# Each file's dates, a column of labels, and columns of numbers.
FILES = {
    "age_state_quarter_1979_2019.csv.gz": (PARTS, "agecat", ["epop", "mw"]),
    "bls_weekly_earnings_quantiles_quarterly.csv": (PARTS, "group", ["p10", "p50"]),
    "cpi_fedmw_monthly.csv": (["year", "month"], None, ["cpi_u", "minimum_wage"]),
    "cpi_quarterly.csv": (PARTS, None, ["cpi_u"]),
    "cps_men_1983_85_2003_05.parquet": (None, "year", ["wage", "weights"]),
    "cps_org_2022_2023.parquet": (["year", "month"], "state", ["wage", "orgwgt", "mw"]),
    "epi_hourly_wage_deciles_annual.csv": (["year"], None, ["p10", "p90"]),
    "minwage_state_quarter.csv.gz": (PARTS, "state", ["mw_max", "mw_mean"]),
    "synth_basque.csv": (["year"], "regionname", ["gdpcap", "invest"]),
    "synth_germany.csv": (["year"], "country", ["gdp", "schooling"]),
    "synth_prop99.csv": (["year"], "state", ["cigsale", "beer"]),
    "teen_state_quarter_1979_2019.csv.gz": (PARTS, "state", ["epop", "mw"]),
    "teen_state_quarter_covariates_1980_2000.csv.gz": (PARTS, "state", ["teen_emp", "mw"]),
}


def read(data_dir, name):
    return (pd.read_parquet if name.endswith("parquet") else pd.read_csv)(data_dir / name)


def dated(data, time):
    """The file's dates as one column of periods, built by pandas alone."""
    fields = {name: data[name].astype(int) for name in time}
    frequency = {"year": "Y", "quarter": "Q", "month": "M"}[time[-1]]
    fields |= {"month": 1} if frequency == "Y" else {}
    return data.drop(columns=time).assign(date=pd.PeriodIndex.from_fields(**fields, freq=frequency))


def trips(data):
    """Excel is slow to write, so it gets at most a few hundred rows from all over the file."""
    stata = (
        {"Y": "ty", "Q": "tq", "M": "tm"}[data["date"].array.freqstr[0]] if "date" in data else ""
    )
    few = data.iloc[:: 1 + 2 * (len(data) // 600)] if len(data) > 1_200 else data
    yield data, through_stata(data, dates=stata)
    yield data, through_csv(data)
    yield few, through_excel(few)


@pytest.mark.parametrize("name", FILES)
def test_a_round_trip_changes_no_date_label_or_number(data_dir, name):
    time, label, numbers = FILES[name]
    data = read(data_dir, name)[[*(time or []), *([label] if label else []), *numbers]]
    data = data.sample(min(len(data), 10_000), random_state=0).sort_index()
    for before, after in trips(dated(data, time) if time else data):
        columns = {"numbers": {n: n for n in numbers}, "labels": {"by": label}}
        found, kept = select(after, **columns, time=time and "date"), before.dropna()
        assert found.dropped == len(before) - len(kept)
        for column in numbers:
            # float32 has seven digits.
            np.testing.assert_allclose(found.numbers[column], kept[column], rtol=1.2e-7)
        if time:
            assert found.dates.astype(str).tolist() == kept["date"].astype(str).tolist()
        if label:
            codes, levels = encode(found.labels["by"])
            assert levels[label][codes].tolist() == kept[label].tolist()


def test_statas_float32_minimums_give_the_same_events(data_dir):
    history = read(data_dir, "minwage_state_quarter.csv.gz")[["state", *PARTS, "mw_max"]]
    columns = {"unit": "state", "minimum_wage": "mw_max", "min_step": 0}
    expected = jw.find_events(history, time=PARTS, **columns)
    found = jw.find_events(through_stata(dated(history, PARTS)), time="date", **columns)
    assert len(found) > 25
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
