import io
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from tqdm import tqdm

import jaxwage as jw
from jaxwage.errors import InputError
from tests.inequality import oracle

# These samples are small, which test_caveats.py shows to be warned of.
pytestmark = pytest.mark.filterwarnings("ignore:.*may cover too seldom:jaxwage.JaxwageWarning")


def test_r_values_without_any_set_up(cps):
    design = {"weights": "weight", "strata": "region", "cluster": "block"}
    with jax.enable_x64(False):
        report = jw.measure_inequality(cps, "wage", index="GE( 2 )", inference="normal", **design)
    table = report.tidy()
    assert list(table) == ["term", "estimate", "std_error", "conf_low", "conf_high"]
    assert table["term"][0] == "GE( 2 )"
    np.testing.assert_allclose(table.iloc[0, 1:3].astype(float), [0.2799779134, 0.0239362211], 1e-8)


def test_groups_match_their_own_rows_whatever_the_order(workers):
    before = workers.copy()
    table = jw.measure_inequality(workers, "wage", weights="weight", by="region").tidy()
    pd.testing.assert_frame_equal(workers, before)
    for row, (region, part) in zip(table.itertuples(), workers.groupby("region"), strict=True):
        y, w = part["wage"].to_numpy(), part["weight"].to_numpy()
        assert (row.region, row.estimate) == (region, pytest.approx(oracle.gini(y, w)))
        assert row.std_error == pytest.approx(oracle.std_error(oracle.gini, y, w))
        assert row.conf_low < row.estimate < row.conf_high
    other = workers.sample(frac=1, random_state=0).eval("wage = wage * 100\nweight = weight / 7")
    shuffled = jw.measure_inequality(other, "wage", weights="weight", by="region").tidy()
    pd.testing.assert_frame_equal(table, shuffled, rtol=1e-9)


def test_groups_of_many_sizes_share_a_program(workers, caplog):
    data = workers.assign(group=np.sqrt(workers.index + 4).astype(int))[:-1]
    data = pd.concat([data] * 10, ignore_index=True)
    sizes = data["group"].value_counts()
    assert (sizes.nunique(), sizes.min(), sizes.max()) == (14, 50, 310)

    def compilations(rows):
        caplog.clear()
        with jax.log_compiles():
            jw.measure_inequality(rows, "wage", index="cv", by="group", inference="basic")
        return sum(message.startswith("Compiling") for message in caplog.messages)

    assert compilations(data[data["group"] == sizes.idxmax()]) > 0
    assert compilations(data) == 0


def test_a_null_value_and_the_inverted_interval(workers):
    options = {"index": "theil", "under_null": True, "draws": 199}
    row = jw.measure_inequality(workers, "wage", null_value=0.1, **options).tidy().iloc[0]
    assert row["p_value"] == 0.01
    assert 0.1 < row["conf_low"] < row["estimate"] < row["conf_high"]
    with pytest.raises(InputError, match=r"null_value=9: No reweighting"):
        jw.measure_inequality(workers, "wage", null_value=9, **options)


def test_long_work_is_done_in_parts_with_distinct_draws(workers, monkeypatch):
    whole = jw.measure_inequality(workers, "wage", index="theil").tidy().iloc[0]
    monkeypatch.setattr("jaxwage.inequality.frames._draws._MOST_WORK_AT_ONCE", 1)
    monkeypatch.setattr("jaxwage.inequality.frames._measure.progress_bar", lambda *_: bar)
    bar = tqdm(total=999, file=io.StringIO(), mininterval=0)
    parts = jw.measure_inequality(workers, "wage", index="theil").tidy().iloc[0]
    assert bar.n == 999
    for limit in ("conf_low", "conf_high"):
        assert 0 < abs(parts[limit] - whole[limit]) < 0.6 * whole["std_error"]


@pytest.mark.parametrize("inference", ["studentized", "permutation"])
def test_comparison_against_a_reference(workers, inference):
    options = {"group": "region", "reference": "west", "index": "theil", "inference": inference}
    report = jw.compare_inequality(workers, "wage", **options)
    theil = {r: oracle.theil(y.to_numpy(), None) for r, y in workers.groupby("region")["wage"]}
    table = report.tidy()
    assert list(table["region"]) == ["midwest", "northeast", "south"]
    np.testing.assert_allclose(table["estimate"], table["region"].map(theil) - theil["west"])
    assert ((table["p_value"] > 0.05) == (table["conf_low"] * table["conf_high"] < 0)).all()
    assert "region=west" in report.plot().get_xlabel()


def test_the_report_shows_itself(workers):
    data = workers.assign(region=workers["region"].replace("west", "<b>$5_a</b>"))
    data.loc[0, "wage"], data.loc[1, "weight"] = np.nan, 0
    report = pickle.loads(
        pickle.dumps(jw.measure_inequality(data, "wage", weights="weight", by="region"))
    )
    assert "Dropped 1 of 282" in repr(report)
    assert "1 rows of weight zero" in repr(report)
    assert "<b>" not in report._repr_html_()
    assert r"\$5\_a" in report.to_latex()
    assert len(report.plot().get_yticklabels()) == 4


def test_an_unbounded_interval_is_drawn_with_an_arrow(workers):
    data = workers.assign(wage=workers["wage"].mask(workers["region"] == "west", 7.25))
    data.loc[(data["region"] == "west").idxmax(), "wage"] = 9
    with pytest.warns(jw.JaxwageWarning, match="region=west: the interval is unbounded"):
        report = jw.measure_inequality(data, "wage", weights="weight", by="region")
    ax, table = report.plot(), report.tidy()
    (low, _), (high, _) = ax.collections[0].get_segments()[3]
    assert low == table["conf_low"][3]
    assert table["conf_high"][:3].max() < high == ax.lines[0].get_xdata()[0]


def test_a_family_that_does_not_fit_is_named():
    data = pd.DataFrame({"wage": np.linspace(0.01, 10, 300)})
    sigma = np.log(data["wage"]).std(ddof=0)
    with pytest.warns(jw.JaxwageWarning, match=f"{sigma**2 / 2:.4g} in the fitted lognormal"):
        jw.measure_inequality(data, "wage", index="theil", resampling="lognormal", draws=39)


def test_a_group_of_equal_wages_is_reported_with_a_warning(workers):
    data = workers.assign(wage=workers["wage"].mask(workers["region"] == "west", 7.25))
    with pytest.warns(jw.JaxwageWarning, match="region=west: all wages are equal"):
        row = jw.measure_inequality(data, "wage", weights="weight", by="region").tidy().iloc[3]
    assert row["estimate"] == pytest.approx(0, abs=1e-12)
    assert np.isnan(row["conf_low"])


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({"wage": -3.0}, {}, r"wage='wage' is negative in 1 row, such as -3 in row 5"),
        ({"weight": -1.0}, {"weights": "weight"}, "weights='weight' is negative"),
        ({"wage": 0.0}, {"index": ["gini", "mld", "atkinson(2)"]}, r"for mld, atkinson\(2\)\."),
        ({"wage": 0.0}, {"resampling": "lognormal"}, "for resampling='lognormal'"),
        (
            {"region": "x"},
            {"strata": "region", "cluster": "block"},
            "region=x has only one cluster",
        ),
        ({}, {"by": "region", "cluster": "region"}, "lies in one cluster"),
        ({}, {"index": "gin"}, "Did you mean 'gini'"),
        ({}, {"weights": "Weight"}, "Did you mean 'weight'"),
        ({}, {"draws": 38}, "at least 39"),
        ({}, {"draws": 10**9}, "limit"),
        ({}, {"under_null": True, "cluster": "block"}, "independent rows"),
    ],
)
def test_bad_input_is_named(workers, change, options, cause):
    data = workers.copy()
    for column, value in change.items():
        data.loc[5, column] = value
    with pytest.raises(InputError, match=cause):
        jw.measure_inequality(data, "wage", **options)


def test_bad_comparisons_are_named(workers):
    with pytest.raises(InputError, match="the other group is empty"):
        jw.compare_inequality(workers.assign(sex="f"), "wage", group="sex")
    with pytest.raises(InputError, match="alone=True: It has a single worker"):
        jw.compare_inequality(workers.assign(alone=workers.index == 0), "wage", group="alone")


def test_cps_by_year_and_sex_clustered_by_state(data_dir):
    data = pd.read_parquet(data_dir / "cps_org_2022_2023.parquet")
    options = {"weights": "orgwgt", "by": ["year", "female"], "cluster": "state"}
    table = jw.measure_inequality(data, "wage", index=["gini", "theil"], **options).tidy()
    assert len(table) == 8
    assert (
        (table["conf_low"] < table["estimate"]) & (table["estimate"] < table["conf_high"])
    ).all()
    groups = data.dropna(subset="wage").groupby(["year", "female"])
    for row, (_, part) in zip(table.query("term == 'theil'").itertuples(), groups, strict=True):
        y, w = part["wage"].to_numpy(), part["orgwgt"].to_numpy(float)
        assert row.estimate == pytest.approx(oracle.theil(y, w))
        left_out = [oracle.theil(y, w * (part["state"] != s)) for s in part["state"].unique()]
        assert row.std_error == pytest.approx(np.sqrt(50 * np.var(left_out)), rel=0.15)
