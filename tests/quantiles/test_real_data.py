"""The Current Population Survey of 2022 and 2023, where 43% of wages are whole dollars."""

import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from tests.quantiles import oracle

POINTS = [0.05, 0.1, 0.15, 0.2, 0.25]
YEARS = {"time": "year", "before": 2022, "after": 2023}


@pytest.fixture(scope="module")
def cps(data_dir):
    data = pd.read_parquet(data_dir / "cps_org_2022_2023.parquet").dropna(subset="wage")
    minimum = data.groupby(["state", "year"])["mw"].max().unstack()
    return data.assign(raised=data["state"].map(minimum[2023] > minimum[2022]))


def test_the_heaps_of_zero_sparsity_are_named(cps):
    with pytest.warns(jw.JaxwageWarning, match=r"in 2022 [^;]*20th.*; in 2023 [^;]*15th"):
        jw.estimate_spillovers(cps, "wage", **YEARS)


@pytest.mark.parametrize(("raised", "tenth"), [(True, 0.0478), (False, -0.0113)])
def test_states_that_raised_their_minimum_and_states_that_did_not(cps, raised, tenth):
    data = cps[cps["raised"] == raised]
    options = {"quantiles": POINTS, "weights": "orgwgt", "bin_width": 0.5}
    with pytest.warns(jw.JaxwageWarning, match=r"bins of 0.5 do not cover.*bin_width=5\."):
        table = jw.estimate_spillovers(data, "wage", **YEARS, **options).tidy()
    before, after = (
        oracle.interpolated(year["wage"], [*POINTS, 0.5], 0.5, year["orgwgt"])
        for _, year in data.groupby("year")
    )
    change = np.log(after / before)
    np.testing.assert_allclose(table["estimate"], change[:-1] - change[-1], atol=1e-10)
    assert table["estimate"].iloc[1] == pytest.approx(tenth, abs=5e-5)
    assert table["std_error"].between(0.002, 0.01).all()


def test_quarterly_deciles(cps):
    table = jw.wage_quantiles(
        cps, "wage", time=["year", "quarter"], weights="orgwgt", bin_width=0.5
    )
    last = cps.query("year == 2023 and quarter == 4")
    expected = oracle.interpolated(last["wage"], table.columns, 0.5, last["orgwgt"])
    np.testing.assert_allclose(table.loc["2023Q4"], expected)
