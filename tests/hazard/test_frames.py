import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxwage as jw
from jaxwage.errors import EstimationError, InputError
from tests.hazard import oracle
from tests.hazard.oracle import CLUSTER, EDGES, INPUTS, fit_frame

LEVELS = [0.3, 0.5]


@pytest.fixture(scope="module")
def data():
    return oracle.frame()


@pytest.fixture(scope="module")
def report(data):
    return pickle.loads(pickle.dumps(fit_frame(data)))


def numbers(report):
    return report.tidy()[["estimate", "std_error"]].to_numpy()


def test_the_report_agrees_with_a_dense_glm(report):
    coefficients, *parts = oracle.glm(oracle.dense(), oracle.counts())
    covariance = oracle.sandwich(*parts)
    table, errors = report.tidy(controls=True), np.roll(np.sqrt(np.diag(covariance)), 16)
    assert_allclose(table["estimate"], np.roll(coefficients, 16), atol=1e-7)
    assert_allclose(table["std_error"], errors, atol=1e-7)
    assert_allclose(table["conf_high"] - table["estimate"], stats.t.ppf(0.975, 7) * errors, 1e-5)
    assert_allclose(report.covariance, covariance, atol=1e-8)
    assert table["term"][[0, 2, 7, 10, 15, 16, 32, 34, 35]].tolist() == [
        "band < -0.50",
        "band [0.00, 0.50)",
        "band [0.00, 0.50):recent",
        "whole_dollar",
        "coming band [0.00, 0.50)",
        "bin 5.00",
        "north (segment 1)",
        "x (segment 2)",
        "wage:z",
    ]
    test, gap = report.joint_test(), coefficients[23:25]
    assert test.terms == ("band [0.50, 1.00)", "band [1.00, 2.00)")
    assert_allclose(test.statistic, gap @ np.linalg.solve(covariance[23:25, 23:25], gap) / 2, 1e-5)


FORMS = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "text": lambda d: d.astype(str),
    "narrow": lambda d: d.astype(
        {"wage": "float32", "north": bool, "recent": "int8", "n": "int16"}
    ),
    "categories": lambda d: d.astype({"region": "category", "mw": "category", "south": "category"}),
    "labels": lambda d: d.assign(recent=d.recent.map({0: "no", 1: "yes"})),
    "no change due": lambda d: d.assign(next_mw=d.next_mw.where(d.next_mw > 0, d.mw)),
    "no change known": lambda d: d.assign(next_mw=d.next_mw.where(d.next_mw > 0)),
    "split": lambda d: pd.concat([d.assign(n=d.n / 4), d.assign(n=d.n * 3 / 4)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_data_gives_the_clean_result(data, report, form):
    given = FORMS[form](data)
    untouched = given.copy()
    assert_allclose(numbers(fit_frame(given)), numbers(report), atol=1e-7)
    pd.testing.assert_frame_equal(given, untouched)


def test_missing_rows_are_counted_and_weightless_ones_ignored(data, report):
    extra = data.head(3).assign(wage=[np.nan, 9, -1], x=[0, np.nan, 77], n=[5, 5, 0])
    fitted = fit_frame(pd.concat([data, extra]).assign(w=1e-6), weights="w")
    assert_allclose(numbers(fitted), numbers(report), atol=1e-7)
    assert "Dropped 2 of 1,539 rows for a missing value." in fitted.notes


def test_terms_without_an_estimate_are_named(data):
    thin = data.assign(south=1 - data.north, n=data.n.mask(np.isclose(data.wage / data.cpi, 11), 0))
    with pytest.warns(jw.JaxwageWarning) as caught:
        fitted = fit_frame(thin)
    assert fitted.omitted.to_numpy().tolist() == [
        ["bin 11.00", "unbounded"],
        ["south (segment 1)", "collinear"],
    ]
    assert all(str(warning.message) in fitted.notes for warning in caught) and len(caught) == 2
    assert fitted.tidy(controls=True)["estimate"].abs().max() < 5
    with pytest.raises(EstimationError, match="No estimate of bin 11"):
        fitted.joint_test("baseline")


def test_a_column_is_not_dropped_for_rounding_error(data):
    with pytest.raises(EstimationError, match=r"x \(segment 1\) varies too little"):
        fit_frame(data.assign(x=data.x + 1e8))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"region": 1}, {}, "single value"),
        ({"mw": 40.0}, {}, "minimum_wage is 40.*outside the bins"),
        ({"next_mw": 1.0}, {}, "coming_minimum is 1.*outside the bins"),
        ({"mw": 0}, {}, "zero in every row"),
        ({"mw": lambda d: 7.2 * d.cpi}, {}, "No band has an estimate"),
        ({"wage": 0}, {}, "wage='wage' is zero or negative"),
        ({"wage": 900}, {}, "No wage lies within"),
        ({"cpi": -1}, {}, "deflator='cpi'"),
        ({"cpi": lambda d: 100 * d.cpi}, {}, "Divide the price index"),
        ({"x": lambda d: d.x.astype(str).mask(d.index == 5, "none")}, {}, "'none' among its"),
        ({"n": -1}, {}, "counts='n' is negative"),
        ({}, {"covariates": "C(regoin)"}, "Did you mean 'region'"),
        ({}, {"covariates": "wage ~ x"}, "right side"),
        ({}, {"covariates": "x +* z"}, "right side"),
        ({}, {"covariates": "log(north)"}, "-inf where north is 0"),
        ({}, {"covariates": "C(x):C(z):C(cpi)"}, "more than the limit"),
        ({}, {"segment_covariates": {3: "z"}}, "segments are 1 to 2"),
        ({}, {"bins": np.arange(1, 9000) / 100}, "more than the limit"),
        ({}, {"bins": 50}, "not a count"),
        ({}, {"bands": [1, 0]}, "must rise"),
        ({}, {"heaping": True}, "heaping=True"),
        ({}, {"inference": "bootstrap", "cluster": None}, "cluster="),
        ({}, {"coming_minimum": None}, "coming_bands needs"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, columns, options, message):
    with pytest.raises(InputError, match=message):
        fit_frame(data.assign(**columns), **options)


def test_counterfactuals_of_chosen_and_of_new_workers(data, report):
    raised = np.maximum(INPUTS["minimum_wage"], 8.5)
    matrix = oracle.dense(minimum_wage=raised, coming_minimum=0 * raised)
    survival = np.exp(-np.cumsum(np.exp(matrix @ report.estimates["estimate"].to_numpy()), axis=0))
    expected = 1 - survival[:, np.isin(CLUSTER, [1, 4])].mean(axis=1)
    for group in ({"region": [1, 4]}, data[data.region.isin([1, 4])].drop(columns="wage")):
        found = report.counterfactual(
            group, minimum_wage=lambda old: np.maximum(old, 8.5), quantiles=LEVELS
        )
        table = found.tidy()
        assert_allclose(table[["wage", "counterfactual"]].T, [EDGES, expected], atol=1e-9)
        assert_allclose(table["estimate"], table["counterfactual"] - table["actual"], atol=1e-12)
        assert_allclose(found.tidy("quantiles").counterfactual, np.interp(LEVELS, expected, EDGES))
    assert [len(panel.lines) for panel in found.plot()] == [2, 2]
    assert found.actual.plot(statistic="hazard").get_ylabel().startswith("Hazard")


def test_bad_predictions_are_refused(report):
    for options, message in [
        ({"group": {"sex": 1}}, "does not read 'sex'"),
        ({"group": {"region": 99}}, "no worker has region = 99"),
        ({"group": {"north": 1, "south": 1}}, "No worker is in"),
        ({"minimum_wage": 50}, "outside the bins"),
        ({"minimum_wage": "mw"}, "must be None, an amount"),
        ({"quantiles": [10]}, "between 0 and 1"),
    ]:
        with pytest.raises(InputError, match=message):
            report.counterfactual(**options)


def test_spillovers_reach_the_last_of_the_significant_bands(report):
    reach, table = report.spillover_reach(), report.tidy()
    assert (table["conf_low"][3:5] > 0).all() and reach.distance == 2
    assert f"percentile {reach.percentile:.1f}" in repr(reach)
    assert_allclose(reach.plot().lines[0].get_xdata(), reach.tidy()["percentile"])
    broken = type(reach)("", [], reach.tidy().assign(conf_low=[-1, 1]))
    assert np.isnan(broken.percentile)


def test_tables_and_figures(data, report):
    named = fit_frame(data.rename(columns={"recent": "<b>$_"}), band_interactions=["<b>$_"])
    assert "<b>" not in named._repr_html_() and r"\$\_" in named.to_latex()
    axes = named.plot(percent=True)
    assert_allclose(axes.lines[0].get_ydata(), 100 * np.expm1(report.tidy()["estimate"][:5]))
    assert len(axes.get_legend().texts) == 3
    axes.figure.canvas.draw()
    both = jw.compare_wage_hazards({"a": report, "b": named})
    table, (estimate, error) = both.side_by_side().set_index("term"), numbers(report)[7]
    assert table.loc["band [0.00, 0.50):recent"].tolist() == [f"{estimate:.3f} ({error:.3f})", ""]
    assert len(both.tidy()) == 32 and len(both.plot().get_legend().texts) == 2


def test_new_workers_keep_labels_that_look_like_numbers(data, report):
    labelled = data.assign(recent=data.recent.map({0: "12", 1: "under 12"}))
    found = fit_frame(labelled).distribution(labelled[labelled.recent == "12"])
    expected = report.distribution({"recent": 0})
    assert_allclose(found.tidy()["estimate"], expected.tidy()["estimate"], atol=1e-9)


def test_amounts_as_one_text_are_not_read_digit_by_digit(data):
    with pytest.raises(InputError, match="segments must be a flat list"):
        fit_frame(data, segments="68")
