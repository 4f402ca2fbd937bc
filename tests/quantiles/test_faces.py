"""The DataFrame functions give the numbers of the array functions, for the same seed.

A bootstrap's draws depend on the shapes, so these are ones that the DataFrame face does not pad:
640 rows a sample, and eight quantiles with the comparator.
"""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from jaxwage import quantiles

SEED, ROWS = 3, 640
POINTS = [0.1, 0.15, 0.2, 0.25, 0.3, 0.7, 0.75]
RNG = np.random.default_rng(0)
SCHOOLING = RNG.normal(size=(4, ROWS, 1))
WAGES = RNG.lognormal([[2], [2.1], [2.02], [2.05]], 0.5, (4, ROWS)) * np.exp(SCHOOLING[..., 0] / 9)
COLUMNS = {
    "weights": RNG.uniform(0.5, 2, WAGES.shape),
    "cluster": RNG.integers(0, 40, WAGES.shape),
    "covariates": SCHOOLING,
}
WORKERS = pd.DataFrame(
    {
        "year": np.repeat([1996, 1997, 1998, 1999], ROWS),
        "wave": np.repeat([1, 2, 1, 2], ROWS),
        "state": np.repeat(["NJ", "NJ", "PA", "PA"], ROWS),
        "wage": WAGES.ravel(),
        **{name: values.ravel() for name, values in COLUMNS.items()},
    }
)
BY_QUANTILE = [
    "estimate",
    "std_error",
    "p_value",
    "conf_low",
    "conf_high",
    "band_low",
    "band_high",
    "adjusted_p_value",
]


def on_arrays(function, samples, points, columns, options):
    data = {name: COLUMNS[name][samples] for name in columns}
    return function(
        jax.random.key(SEED), WAGES[samples], points, band_draws=9999, **data, **options
    )


def on_frame(function, points, columns, options, **design):
    names = {name: name for name in columns}
    return function(WORKERS, "wage", quantiles=points, seed=SEED, **names, **options, **design)


def assert_same(report, effects, atol=1e-12, rows=slice(None)):
    assert effects.ok
    for name in BY_QUANTILE:
        found, expected = report.estimates[name][rows], np.asarray(getattr(effects, name))[rows]
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=atol, err_msg=name)
    joint = report.joint_tests[["statistic", "p_value", "critical_value", "reach"]].fillna(0)
    expected = effects.joint_statistic, effects.joint_p_value, effects.critical_value, effects.reach
    np.testing.assert_allclose(joint.iloc[0], np.array(expected), rtol=1e-9, atol=atol)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (["weights"], {"inference": "bootstrap"}),
        (["covariates", "cluster"], {"inference": "bootstrap", "draws": 5}),
    ],
)
def test_spillovers(columns, options):
    function = quantiles.adjusted_spillovers if "covariates" in columns else quantiles.spillovers
    pair = {"time": "year", "before": 1998, "after": 1999}
    report = on_frame(jw.estimate_spillovers, POINTS, columns, options, **pair)
    # An unweighted regression has many optima, and where it stops depends on the rows' order.
    atol = 1e-12 if "weights" in columns else 1e-5
    assert_same(report, on_arrays(function, [2, 3], POINTS, columns, options), atol)


def test_spillovers_with_covariates_and_a_minimum_that_binds():
    columns, options = ["covariates", "weights"], {"inference": "bofinger", "minimum_wage": 3.5}
    pair = {"time": "year", "before": 1998, "after": 1999}
    with pytest.warns(jw.JaxwageWarning, match="binds on the conditional quantiles"):
        report = on_frame(jw.estimate_spillovers, POINTS, columns, options, **pair)
    effects = on_arrays(quantiles.adjusted_spillovers, [2, 3], POINTS, columns, options)
    tested = report.estimates["tested"].to_numpy()
    np.testing.assert_array_equal(tested, ~effects.binds)
    assert_same(report, effects, rows=tested)


def test_spillovers_against_a_baseline_with_padded_quantiles():
    design = {"time": "year", "before": 1998, "after": 1999, "baseline": (1997, 1998)}
    report = on_frame(jw.estimate_spillovers, POINTS[:3], [], {"comparator": 0.4}, **design)
    effects = on_arrays(quantiles.spillovers, [1, 2, 3], POINTS[:3], [], {"comparator": 0.4})
    assert_same(report, effects)


@pytest.mark.parametrize(
    ("method", "columns", "options"),
    [
        ("changes_in_changes", ["cluster"], {"inference": "kernel"}),
        ("quantile_did", ["cluster"], {"inference": "bootstrap", "draws": 50, "bin_width": 0.5}),
    ],
)
def test_effects_against_a_control_group(method, columns, options):
    design = {"time": "wave", "before": 1, "after": 2, "group": "state", "treated": "NJ"}
    points = [*POINTS, 0.5]
    report = on_frame(
        jw.estimate_quantile_effects, points, columns, options, method=method, **design
    )
    function = getattr(quantiles, method)
    assert_same(report, on_arrays(function, [0, 1, 2, 3], points, columns, options))


def test_wage_quantiles():
    table = jw.wage_quantiles(WORKERS, "wage", time="year", weights="weights", bin_width=0.5)
    for year, wages, weights in zip(table.index, WAGES, COLUMNS["weights"], strict=True):
        found = quantiles.sample_quantiles(wages, list(table), weights=weights, bin_width=0.5)
        np.testing.assert_allclose(table.loc[year], found.estimate, rtol=1e-12)
