"""Doubtful data get a warning, clean data none, and one thin group refuses no other."""

import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from tests.inequality import oracle

NORMAL = {"inference": "normal"}


@pytest.fixture(scope="module")
def clean():
    rng = np.random.default_rng(0)
    rows = np.arange(1200)
    labels = {"sex": rows % 2, "year": rows // 600, "psu": rows % 40, "home": rows % 400}
    return pd.DataFrame({"wage": rng.lognormal(3, 0.4, len(rows)).round(2), **labels})


def warned(match, function, *arguments, **options):
    with pytest.warns(jw.JaxwageWarning) as caught:
        report = function(*arguments, **options)
    (message,) = {str(each.message) for each in caught}
    assert match in message and message in report.notes
    return report.tidy()


def test_clean_data_get_no_warning(clean):
    report = jw.measure_inequality(clean, "wage", index=["gini", "theil"], cluster="psu", **NORMAL)
    assert len(report.notes) == 2


@pytest.mark.parametrize("options", [{}, {"group": "sex"}], ids=["measure", "compare"])
def test_a_mass_at_the_top_and_nested_clusters_are_named(clean, options):
    function, options = (
        jw.compare_inequality if options else jw.measure_inequality,
        options | NORMAL,
    )
    coded = clean.assign(wage=clean["wage"].mask(clean.index % 5 < 2, 999.99))
    warned("40% of wages equal the highest, 999.99, far", function, coded, "wage", **options)
    cut = clean.assign(wage=clean["wage"].clip(upper=40))
    warned("the highest, 40, as at a top code", function, cut, "wage", **options)
    stages = clean.assign(psu=clean.index // 30, home=clean.index // 3)
    warned("cluster='psu'", function, stages, "wage", cluster=["psu", "home"], **options)


def test_a_top_code_of_one_year_is_named(clean):
    cut = clean.assign(wage=clean["wage"].where(clean["year"] == 1, clean["wage"].clip(upper=35)))
    warned("wage='wage', year=0: ", jw.measure_inequality, cut, "wage", by="year", **NORMAL)


def test_few_workers_few_clusters_and_a_heavy_tail(clean):
    warned("fewer than 50 workers", jw.measure_inequality, clean[:49], "wage", **NORMAL)
    for psu, match in (
        (clean["psu"] % 29, "only 29 clusters,"),
        (clean["psu"] * clean["year"], "unequal"),
    ):
        warned(match, jw.measure_inequality, clean.assign(psu=psu), "wage", cluster="psu", **NORMAL)
    pareto = clean.assign(wage=np.linspace(0.001, 1, len(clean)) ** (-1 / 2.5))
    warned(
        "theil: a few wages",
        jw.measure_inequality,
        pareto,
        "wage",
        index=["gini", "theil"],
        **NORMAL,
    )


def test_a_rejection_that_one_higher_wage_would_undo(clean):
    options = {"index": "theil", **NORMAL}
    row = jw.measure_inequality(clean, "wage", **options).tidy().iloc[0]
    top = np.log(np.sort(clean["wage"])[-70:])
    wages = clean["wage"].to_numpy(copy=True)
    wages[wages.argmax()] *= 20 ** np.mean(top[1:] - top[0])
    ratios = wages / wages.mean()
    reach = row["conf_high"] + np.mean(ratios * np.log(ratios)) - row["estimate"]
    inside = {"null_value": reach - 1e-6, **options}
    assert (
        warned("highest wage alone", jw.measure_inequality, clean, "wage", **inside).p_value[0]
        < 0.05
    )
    for null_value in (reach + 1e-6, row["estimate"], row["conf_low"] - 1e-6):
        assert (
            len(jw.measure_inequality(clean, "wage", null_value=null_value, **options).notes) == 3
        )


@pytest.mark.parametrize("inference", ["normal", "studentized"])
def test_thin_groups_are_named_and_the_others_measured(clean, inference):
    thin = {"wage": [9.0, 5, 0, 0, 4, 12], "year": [2, 3, 4, 4, 5, 5], "weight": [1, 0, 1, 1, 1, 1]}
    data = pd.concat([clean.assign(weight=1), pd.DataFrame(thin)])
    options = {"by": "year", "weights": "weight", "inference": inference}
    with pytest.warns(jw.JaxwageWarning) as caught:
        table = jw.measure_inequality(data, "wage", **options).tidy()
    said = {str(each.message).partition(":")[0]: str(each.message) for each in caught}
    for year, cause in {
        2: "single worker",
        3: "empty",
        4: "zero wages",
        5: "fewer than 50",
    }.items():
        assert cause in said[f"year={year}"]
    whole = jw.measure_inequality(data[data["year"] < 2], "wage", **options).tidy()
    pd.testing.assert_frame_equal(table[:2], whole)
    np.testing.assert_allclose(table["estimate"][2:], [0, np.nan, np.nan, 0.25], atol=1e-12)
    assert table.loc[2:4, "std_error":].isna().all(axis=None)


def test_a_comparison_without_one_of_its_groups_refuses_no_other(clean):
    data = clean[(clean["year"] == 0) | (clean["sex"] == 1)]
    options = {"group": "sex", "by": "year", **NORMAL}
    table = warned("year=1, sex=1: no interval", jw.compare_inequality, data, "wage", **options)
    men, women = (
        oracle.gini(y.to_numpy(), np.ones(300)) for _, y in data[:600].groupby("sex")["wage"]
    )
    assert table["estimate"][0] == pytest.approx(women - men)
    assert table.loc[1, "estimate":].isna().all()


def test_a_group_in_two_clusters_has_an_unbounded_interval():
    rng = np.random.default_rng(1)
    homes = pd.DataFrame({"income": rng.lognormal(10, 0.5, 60), "weight": rng.uniform(3, 6, 60)})
    people = homes.loc[homes.index.repeat(7)].reset_index(names="home").eval("large = home < 2")
    with pytest.warns(jw.JaxwageWarning) as caught:
        report = jw.measure_inequality(
            people, "income", weights="weight", cluster="home", by="large"
        )
    assert any("large=True: the interval is unbounded" in str(each.message) for each in caught)
    assert report.tidy()["conf_high"][1] == np.inf


def test_every_cell_of_a_state_of_the_cps(data_dir):
    cps = pd.read_parquet(data_dir / "cps_org_2022_2023.parquet").dropna(subset="wage")
    cps, by = cps[cps["state"] == "MS"], ["state", "wbho", "educ"]
    with pytest.warns(jw.JaxwageWarning) as caught:
        table = jw.measure_inequality(cps, "wage", weights="orgwgt", by=by, **NORMAL).tidy()
    sizes = cps.groupby(by, observed=True).size().to_numpy()
    assert (sizes == 1).any() and len(caught) < 12
    assert (
        table["std_error"][sizes == 1].isna().all() and table["std_error"][sizes > 2].notna().all()
    )
