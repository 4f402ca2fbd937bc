"""Each DataFrame function gives the numbers of the array functions, on the same data and seed."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxwage as jw
from jaxwage import hazard
from tests.hazard import oracle
from tests.hazard.oracle import GROUPS, fit_frame

LEVELS = [0.3, 0.5]


@pytest.fixture(scope="module")
def data():
    return oracle.frame()


@pytest.fixture(scope="module")
def weighted(data):
    """The cells with sampling weights, and their counts by the array face."""
    cells = data.assign(w=np.random.default_rng(0).uniform(1, 3, len(data)))
    columns = {"weights": cells.w, "counts": cells.n, "deflator": cells.cpi}
    options = {name: column.to_numpy() for name, column in columns.items()}
    wages, group = cells.wage.to_numpy(), np.arange(len(cells)) % GROUPS
    return cells, hazard.count_events(oracle.GRID, wages, group, groups=GROUPS, **options)


@pytest.fixture(scope="module")
def fits(weighted):
    """The weighted, clustered report; and the design, fit and group sizes of the array face."""
    cells, counts = weighted
    # Clustered errors need no squared weights, and without them other tests share the program.
    counts = hazard.Counts(counts.events, counts.at_risk, valid=counts.valid)
    design = oracle.design()
    model = (design, oracle.fit(design, counts), np.asarray(counts.at_risk[0]))
    return fit_frame(cells, weights="w"), model


def assert_same_fit(report, fitted):
    low, high = fitted.interval()
    found = report.estimates[["estimate", "std_error", "p_value", "conf_low", "conf_high"]]
    expected = [fitted.coefficients, fitted.std_error, fitted.p_value(), low, high]
    assert_allclose(found.T, expected, atol=1e-6)
    assert_allclose(report.covariance, fitted.covariance, atol=1e-8)
    assert_allclose(report.log_likelihood, fitted.log_likelihood)


def assert_same_test(found, test):
    assert_allclose([found.statistic, found.p_value], [test.statistic, test.p_value], 1e-5)


def assert_same_distribution(report, distribution):
    for name in ("cdf", "probability", "density", "hazard", "quantiles"):
        found = report.tidy(name)[["estimate", "std_error"]]
        assert_allclose(found.T, getattr(distribution, name), atol=1e-7, err_msg=name)


def test_a_weighted_clustered_fit_and_its_joint_test(fits):
    report, (design, fitted, _) = fits
    assert_same_fit(report, fitted)
    assert_same_test(report.joint_test(), hazard.joint_test(fitted, design.spillovers))
    compared = jw.compare_wage_hazards([report]).tidy()
    assert_allclose(compared["estimate"], fitted.coefficients[design.effects.start :], atol=1e-6)


# The workers of a cell share their weight, which is a shock that they have in common.
@pytest.mark.filterwarnings("ignore:The errors treat workers as independent")
def test_a_weighted_fit_without_clusters(weighted):
    cells, counts = weighted
    report = fit_frame(cells, weights="w", cluster=None, information="observed")
    assert_same_fit(report, hazard.fit(oracle.design(), counts, information="observed"))


@pytest.mark.filterwarnings("ignore:Resamples without")
@pytest.mark.optimized
@pytest.mark.slow
def test_both_bootstraps(data):
    design, counts = oracle.design(), oracle.counts()
    model = (jax.random.key(3), design, counts, oracle.fit(design, counts))
    refitted = fit_frame(data, inference="bootstrap", draws=12, seed=3)
    expected = hazard.bootstrap(*model, draws=12)
    assert_allclose(refitted.tidy()["std_error"], expected.std_error, atol=1e-4)
    gap, covariance = expected.estimate[3:5], np.cov(expected.refits[:, 3:5].T)
    assert_allclose(
        refitted.joint_test().statistic, gap @ np.linalg.solve(covariance, gap) / 2, 1e-2
    )
    scored = fit_frame(data, inference="score_bootstrap", seed=3)
    tests = hazard.score_bootstrap(*model)
    found = scored.tidy()[["p_value", "conf_low", "conf_high"]].T
    assert_allclose(found, [tests.p_value, tests.conf_low, tests.conf_high], atol=1e-5)
    test = hazard.score_test(*model, design.spillovers)
    assert_same_test(scored.joint_test(), test)


def test_distributions_and_counterfactuals(fits):
    report, model = fits
    expected = hazard.counterfactual(*model, minimum_wage=8.5, quantiles=LEVELS)
    found = report.counterfactual(minimum_wage=8.5, quantiles=LEVELS)
    for part in ("actual", "counterfactual", "change"):
        assert_same_distribution(getattr(found, part), getattr(expected, part))
    expected = hazard.distribution(*model, quantiles=LEVELS)
    assert_same_distribution(report.distribution(quantiles=LEVELS), expected)


def test_spillover_reach(fits):
    report, model = fits
    found = report.spillover_reach().tidy()[["percentile", "percentile_std_error"]]
    assert_allclose(found.T / 100, hazard.spillover_reach(*model).cdf, atol=1e-7)


def test_the_classification_of_workers():
    now, employed, later = np.random.default_rng(0).integers([4, 2, 4], size=(50, 3)).T
    data = pd.DataFrame({"now": now, "employed": employed, "next": later})
    found = jw.classify_workers(data, tenure="now", employed_next="employed", tenure_next="next")
    flows = hazard.classify(now, employed, later)
    expected = [flows.leavers, flows.joiners, flows.stayers]
    assert_array_equal(found[["leaver", "joiner", "stayer"]].to_numpy(bool).T, expected)


@pytest.mark.parametrize(
    ("horizon", "decompose", "first_movers"),
    [
        ("short_run", hazard.decompose_short_run, "leaver"),
        ("long_run", hazard.decompose_long_run, "joiner"),
    ],
)
def test_decompositions(horizon, decompose, first_movers):
    rng, bins = np.random.default_rng(0), [6, 8, 10, 12]
    leaver, joiner = rng.random((2, 2000)) < 0.2
    columns = {"wage": rng.lognormal(2.2, 0.3, 2000), "w": rng.uniform(1, 3, 2000)}
    data = pd.DataFrame(columns).assign(t=np.arange(2000) % 2, leaver=leaver, joiner=joiner)
    options = {"time": "t", "before": 0, "after": 1, "leaver": "leaver", "joiner": "joiner"}
    report = jw.decompose_wage_change(
        data, "wage", horizon=horizon, bins=bins, weights="w", **options
    )

    def at(date, movers):
        wages, flags, weights = (data[data.t == date][c].to_numpy() for c in ("wage", movers, "w"))
        return hazard.turnover(hazard.Grid(bins), wages, flags, weights=weights)

    expected = decompose(at(0, first_movers), at(1, "joiner"))
    for name, part in report.parts.drop(columns="wage").items():
        assert_allclose(part, getattr(expected, name), atol=1e-14, err_msg=name)
