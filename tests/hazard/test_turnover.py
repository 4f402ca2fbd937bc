import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxwage as jw
from jaxwage.errors import InputError
from tests.hazard import oracle

BINS = [6, 8, 10, 12]
OPTIONS = {"time": "month", "before": "2003-01", "after": "2003-02", "joiner": "joiner"}


@pytest.fixture(scope="module")
def workers():
    rng = np.random.default_rng(0)
    after, leaver, joiner = rng.random((3, 2000)) < [[0.5], [0.1], [0.2]]
    wage = np.round(rng.lognormal(2.2 + 0.1 * after - 0.2 * leaver - 0.3 * joiner, 0.3), 2)
    columns = {"month": np.where(after, "2003-02", "2003-01"), "w": rng.uniform(1, 3, 2000)}
    return pd.DataFrame(columns | {"wage": wage, "joiner": joiner}).assign(
        leaver=pd.array(leaver, dtype="boolean")
    )


def plain(workers, month, flag):
    """The movers' share, their distribution function, the others' and everyone's."""
    rows = workers[workers.month == month]
    below, moved = rows.wage.to_numpy()[:, None] <= BINS, rows[flag].to_numpy(bool)
    cdfs = [np.average(below, 0, rows.w * among) for among in (moved, ~moved, 1)]
    return np.average(moved, weights=rows.w), *cdfs


@pytest.mark.parametrize("horizon", ["short_run", "long_run"])
def test_each_part_follows_its_equation_and_they_add_up(workers, horizon):
    # Who will leave after the second month is not known, and not needed.
    given = workers.assign(leaver=workers.leaver.where(workers.month == "2003-01"))
    report = jw.decompose_wage_change(
        given, "wage", leaver="leaver", horizon=horizon, bins=BINS, weights="w", **OPTIONS
    )
    p0, m0, s0, all0 = plain(workers, "2003-01", "leaver" if horizon == "short_run" else "joiner")
    p1, m1, s1, all1 = plain(workers, "2003-02", "joiner")
    expected = {
        "short_run": [(p1 - p0) * (m0 - s0), p1 * (m1 - m0), (1 - p1) * (s1 - s0)],
        "long_run": [(p0 - p1) * s0, (1 - p1) * (s1 - s0), p1 * (m1 - m0), (p1 - p0) * m0],
    }[horizon]
    assert_allclose(report.parts.iloc[:, 1:].T, [all1 - all0, *expected], atol=1e-14)
    assert_allclose(report.parts.iloc[:, 2:].sum(axis=1), report.parts["total"], atol=1e-15)
    assert len(report.plot().get_legend().texts) == len(expected) + 1 == len(report.tidy()) / 4


def test_fitted_models_replace_the_raw_distributions():
    cells = oracle.frame()
    model = oracle.fit_frame(cells)
    cells = cells.assign(t=cells.region // 4, new=cells.region % 4 == 0)
    models = {"joiners": model, "stayers": model}
    options = {"time": "t", "before": 0, "after": 1, "joiner": "new", "horizon": "long_run"}
    report = jw.decompose_wage_change(cells, "wage", weights="n", models=models, **options)
    eta = oracle.dense() @ model.estimates["estimate"].to_numpy()
    change = np.exp(-np.cumsum(np.exp(eta), axis=0)) @ np.where(oracle.CLUSTER < 4, 1, -1) / 48
    assert_allclose(report.parts["total"], change, atol=1e-12)
    assert_allclose(report.parts.iloc[:, 2:].sum(axis=1), change, atol=1e-12)

    # The mix follows the weights given here, not the columns that the fit read.
    cells = cells.assign(w=cells.n * (1 + cells.region))
    report = jw.decompose_wage_change(cells, "wage", weights="w", models=models, **options)
    mix = 1.0 + oracle.CLUSTER
    mix /= np.where(
        oracle.CLUSTER < 4, mix[oracle.CLUSTER < 4].sum(), -mix[oracle.CLUSTER > 3].sum()
    )
    change = np.exp(-np.cumsum(np.exp(eta), axis=0)) @ mix
    assert_allclose(report.parts["total"], change, atol=1e-12)


def test_a_switcher_leaves_and_the_unknown_stay_unknown():
    rows = [[9, 1, 10], [9, 1, 1], [9, 0, None], [1, 1, 2], [9, None, None], [None, 1, None]]
    data = pd.DataFrame(rows, columns=["now", "employed", "next"], index=list("abcdef"))
    flows = jw.classify_workers(data, tenure="now", employed_next="employed", tenure_next="next")
    assert flows.astype("Int8").fillna(-1).T.to_numpy().tolist() == [
        [0, 1, 1, 0, -1, -1],
        [0, 0, 0, 1, 0, -1],
        [1, 1, 1, 0, 1, -1],
    ]
    assert flows.index.equals(data.index)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"leaver": None}, "needs leaver"),
        ({"joiner": 2}, {}, "neither 0 nor 1"),
        ({"leaver": False}, {}, "true and false"),
        ({}, {"after": "2004-01"}, "not a date of the data"),
        ({}, {"after": ["2003-01", "2003-02"]}, "share a date"),
        ({}, {"models": {}}, "models must hold"),
    ],
)
def test_bad_input_is_refused(workers, columns, options, message):
    with pytest.raises(InputError, match=message):
        jw.decompose_wage_change(
            workers.assign(**columns), "wage", **OPTIONS | {"leaver": "leaver"} | options
        )
