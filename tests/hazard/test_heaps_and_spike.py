"""Controls for heaps, the varying spike and its test, and the defaults that choose among them."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxwage as jw
from jaxwage import hazard
from jaxwage.errors import EstimationError, InputError
from jaxwage.hazard.frames import _estimate
from jaxwage.hazard.frames._heaps import choose_round_amounts, read_heaping
from jaxwage.hazard.frames._inference import Inference
from jaxwage.hazard.frames._sample import read_sample
from jaxwage.hazard.frames._solving import FittedCells
from jaxwage.hazard.frames._traps import top_mass_notes
from jaxwage.programs.running import run
from tests.hazard import oracle
from tests.hazard.oracle import CLUSTER, EDGES, GROUPS, INPUTS, PRICES

# 9.10 often shares a bin with 9, which comes first; 4 lies in the open first bin.
AMOUNTS, REFERENCE = [9.0, 7.5, 9.1, 12.0, 4.0], 7.0
SPIKE = oracle.design().terms["bands"][2]


def extended_dense(**changes):
    """`oracle.dense` with the columns of the round amounts and of the spike's slopes."""
    matrix, terms = oracle.dense(**changes), oracle.design().terms
    heaps = np.zeros((len(EDGES), GROUPS, len(AMOUNTS)))
    for g in range(GROUPS):
        for k, amount in enumerate(AMOUNTS):
            b = (np.round(amount / PRICES[g], 2) > EDGES).sum()
            if 0 < b < len(EDGES) and not heaps[b, g].any():
                heaps[b, g, k] = 1
    logs = np.log((INPUTS | changes)["minimum_wage"] / PRICES / REFERENCE)
    slopes = matrix[..., SPIKE - 2 : SPIKE + 1] * logs[None, :, None]
    first, second, third = np.split(matrix, [terms["covariates"].stop, terms["heaping"].start], 2)
    return np.concatenate([first, heaps[..., :-1], second, slopes, third], axis=2)


def test_round_amounts_and_a_varying_spike_agree_with_a_dense_glm():
    design = oracle.design(round_amounts=np.array(AMOUNTS), spike_reference=np.array(REFERENCE))
    fitted, kept = oracle.fit(design, oracle.counts()), np.arange(design.size)
    kept = kept != design.terms["round_amounts"][-1]
    coefficients, *parts = oracle.glm(extended_dense(), oracle.counts())
    covariance = oracle.sandwich(*parts)
    assert fitted.ok and np.array_equal(fitted.empty, ~kept)
    assert_allclose(fitted.coefficients[kept], coefficients, atol=1e-6)
    assert_allclose(fitted.covariance[kept][:, kept], covariance, atol=1e-7)

    # The slopes follow a new minimum, and the heaps stay.
    matrix = extended_dense(minimum_wage=np.full(GROUPS, 8.5), coming_minimum=np.zeros(GROUPS))
    mu = np.exp(matrix @ coefficients)
    survival = np.exp(-np.cumsum(mu, axis=0))
    slope = (survival[..., None] * np.cumsum(mu[..., None] * matrix, axis=0)).mean(axis=1)
    found = hazard.distribution(design.with_minimum(8.5), fitted, np.ones(GROUPS)).cdf
    assert_allclose(found.estimate, 1 - survival.mean(axis=1), atol=1e-7)
    assert_allclose(found.std_error**2, np.diag(slope @ covariance @ slope.T), rtol=1e-4)


def score_parts(counts):
    """Each cell's score and information of the added column, less what the model explains."""
    matrix, (events, at_risk) = oracle.dense(), map(np.asarray, (counts.events, counts.at_risk))
    mu = np.exp(matrix @ oracle.glm(matrix, counts)[0])
    h, added = -np.expm1(-mu), matrix[..., SPIKE] * np.log(INPUTS["minimum_wage"] / PRICES)[None]
    weights = at_risk * mu**2 * (1 - h) / h
    flat, root = matrix.reshape(weights.size, -1), np.sqrt(weights).ravel()
    left = added - matrix @ np.linalg.lstsq(flat * root[:, None], added.ravel() * root)[0]
    return left * (events - at_risk * h) * mu / h, weights * left**2


def test_the_spike_test_is_the_score_test_of_the_dense_design():
    design, counts, key = oracle.design(), oracle.counts(), jax.random.key(0)
    scores, information = score_parts(counts)
    found = hazard.spike_test(key, design, counts, hazard.fit(design, counts))
    statistic = scores.sum() ** 2 / information.sum()
    assert_allclose(
        [found.statistic, found.p_value], [statistic, stats.chi2.sf(statistic, 1)], 1e-5
    )

    parts = np.bincount(CLUSTER, scores.sum(axis=0))
    found = hazard.spike_test(key, design, counts, oracle.fit(design, counts))
    assert_allclose(found.statistic, parts.sum() ** 2 / (parts @ parts), 1e-5)
    signs = np.random.default_rng(0).choice([-1, 1], (20_000, len(parts)))
    assert abs(found.p_value - np.mean(np.abs(signs @ parts) >= abs(parts.sum()))) < 0.06
    report = oracle.fit_frame(oracle.frame()).spike_test()
    assert_allclose(report[:2], [found.statistic, found.p_value], 1e-5)
    assert report.terms == ("band [0.00, 0.50):log minimum",)


def test_a_design_pickled_before_these_terms_still_works():
    design = pickle.loads(pickle.dumps(oracle.design()))
    for name in ("round_amounts", "spike_reference"):
        vars(design).pop(name)
    assert_allclose(
        hazard.cell_hazards(design, oracle.truth()),
        -np.expm1(-np.exp(oracle.dense() @ oracle.truth())),
    )


def heaped(unit=1.0, spike=0.0, rows=60_000):
    """Round minimums in 12 regions, rising prices, and heaps of two heights."""
    rng = np.random.default_rng(0)
    region, year = rng.integers(12, size=rows), rng.integers(4, size=rows)
    cpi, minimum = 1.04**year, rng.integers(7, 12, (12, 4))[region, year].astype(float)
    wage = rng.lognormal(2.3, 0.3, rows) * cpi
    step = rng.choice([0.01, 1, 5], rows, p=[0.6, 0.3, 0.1])
    wage = step * np.maximum(np.round(wage / step), 1)
    wage = np.where((wage < minimum) & (rng.random(rows) < spike), minimum, wage)
    columns = {"wage": unit * wage, "mw": unit * minimum, "cpi": cpi, "region": region}
    return pd.DataFrame(columns)


BINS = np.arange(24, 52) / 4
OPTIONS = {"minimum_wage": "mw", "bins": BINS, "bands": [0, 0.25, 1, 2], "segments": []}
OPTIONS |= {"deflator": "cpi", "cluster": "region"}


@pytest.fixture(scope="module")
def placebo():
    return jw.fit_wage_hazard(heaped(), "wage", **OPTIONS)


def test_a_round_minimum_gets_no_credit_for_its_heap(placebo):
    spike = placebo.tidy().iloc[1]
    assert len(placebo.tidy()) == 4 and abs(spike.estimate) < 0.05 and spike.p_value > 0.05
    assert "heap at 10" in set(placebo.tidy(controls=True)["term"])
    with pytest.warns(jw.JaxwageWarning) as caught:
        old = jw.fit_wage_hazard(heaped(), "wage", heaping="none", inference="analytic", **OPTIONS)
    assert "Leave heaping out, or add 1 to it" in str(caught[0].message)
    assert old.tidy()["estimate"][1] > 0.3


def test_few_clusters_get_the_score_bootstrap_and_no_call_is_refused(placebo):
    named = jw.fit_wage_hazard(heaped(), "wage", heaping=1, inference="score_bootstrap", **OPTIONS)
    pd.testing.assert_frame_equal(placebo.tidy(), named.tidy())
    assert placebo.joint_test() == named.joint_test()
    with pytest.warns(jw.JaxwageWarning, match="tests no controls"):
        assert placebo.joint_test("heap at 10").p_value < 0.001
    with pytest.warns(jw.JaxwageWarning, match="fewer draws"):
        jw.fit_wage_hazard(heaped(), "wage", draws=10**7, **OPTIONS)


@pytest.mark.parametrize(("large", "method"), [(0, "analytic"), (3, "score_bootstrap")])
def test_many_clusters_need_the_bootstrap_only_if_they_are_unequal(large, method):
    design = hazard.Design(hazard.Grid([6, 7, 8, 9, 10]), np.resize([7, 8, 9], 150), bands=[0, 1])
    sizes = np.where(np.arange(150) < large, 5000, 50)
    counts = hazard.risk_sets(np.random.default_rng(0).poisson(sizes, (5, 150)), sizes)
    fitted = run(hazard.fit, design, counts, cluster=np.arange(150), max_clusters=150, light=True)
    cells = FittedCells(design, counts, fitted, np.arange(design.size))
    chosen, _ = Inference("analytic", 99, 0.95, 0, automatic=True).compute(design, fitted, cells)
    assert chosen.method == method


def test_a_spike_that_does_not_fit_is_shown_and_may_vary():
    workers = heaped(spike=0.6)
    with pytest.warns(jw.JaxwageWarning, match="spike='varying'") as caught:
        report = jw.fit_wage_hazard(workers, "wage", **OPTIONS)
    assert str(caught[0].message) in report.notes and report.spike_test().p_value < 0.01
    fitted, observed = (dots.get_offsets() for dots in report.plot_spike()[0].collections)
    real, own = np.round(workers.wage / workers.cpi, 2), np.round(workers.mw / workers.cpi, 2)
    real, own = (np.append(BINS, 99)[np.searchsorted(BINS, v)] for v in (real, own))
    shares = pd.Series(real == own)[real >= own].groupby(own[real >= own]).mean()
    assert_allclose(observed, np.column_stack([shares.index, 100 * shares]))
    with pytest.warns(jw.JaxwageWarning, match="Fit it again"):
        (panel,) = replace(report, _spike=None).plot_spike()
    assert_allclose(panel.collections[0].get_offsets(), fitted, rtol=0.05)

    varying = jw.fit_wage_hazard(workers, "wage", spike="varying", inference="analytic", **OPTIONS)
    slopes = varying.tidy().set_index("term")["estimate"][4:]
    assert list(slopes.index) == ["band < 0.00:log minimum", "band [0.00, 0.25):log minimum"]
    assert slopes.iloc[1] > 1 and varying.joint_test().p_value > 0.05


def test_controls_that_cannot_be_fitted_are_dropped_with_a_warning(monkeypatch):
    def solve(model, problem, real=_estimate.solve):
        if model.round_amounts:
            raise EstimationError("No optimum.")
        return real(model, problem)

    monkeypatch.setattr(_estimate, "solve", solve)
    with pytest.warns(jw.JaxwageWarning) as caught:
        jw.fit_wage_hazard(heaped(), "wage", inference="analytic", **OPTIONS)
    assert "could not be fitted beside" in str(caught[0].message)


def amounts_of(workers, heaping, unit=1.0):
    sample = read_sample(workers, {"wage": "wage", "minimum_wage": "mw", "deflator": "cpi"}, [])
    return choose_round_amounts(read_heaping(heaping), sample, hazard.Grid(unit * BINS)).amounts


@pytest.mark.parametrize("unit", [1, 50, 100, 1000, 1e7])
def test_heaps_are_found_at_any_unit(unit):
    found = amounts_of(heaped(unit), None, unit)
    assert found[0] == 10 * unit and sorted(found) == [unit * n for n in range(7, 15)]
    assert amounts_of(heaped(unit), unit, unit) == found
    assert amounts_of(heaped(unit).assign(cpi=1.0), None, unit) == ()


def test_spikes_at_round_minimums_are_not_heaps():
    workers = heaped()
    smooth = np.random.default_rng(0).lognormal(2.3, 0.3, len(workers)).round(2)
    assert amounts_of(workers.assign(wage=np.maximum(smooth, workers.mw)), None) == ()


@pytest.mark.parametrize("heaping", [["none", 1], -5, "round"])
def test_bad_heaping_is_refused(heaping):
    with pytest.raises(InputError, match="heaping"):
        read_heaping(heaping)


def test_shocks_that_regions_share_get_a_warning_without_clusters():
    cells, rng = oracle.frame(), np.random.default_rng(0)
    oracle.fit_frame(cells, cluster=None)
    shaken = cells.assign(n=np.round(cells.n * rng.lognormal(0, 0.3, len(cells))))
    with pytest.warns(jw.JaxwageWarning, match="Pass cluster="):
        oracle.fit_frame(shaken, cluster=None)


@pytest.mark.parametrize(
    ("highest", "top_code", "top", "message"),
    [
        (999.99, np.inf, 12, "code for a missing wage"),
        (999.99, 50, 12, "code for a missing wage"),
        (15, np.inf, 20, "within the bins"),
        (15, 15, 20, None),
        (15, np.inf, 12, None),
    ],
)
def test_a_mass_at_the_highest_wage_warns_where_it_matters(highest, top_code, top, message):
    wages = np.random.default_rng(0).lognormal(2.3, 0.3, 2000)
    numbers = {"wage": np.where(wages > 15, highest, wages), "top_code": np.full(2000, top_code)}
    if message is None:
        assert top_mass_notes("pay", numbers, np.ones(2000), top, "") == []
    else:
        with pytest.warns(jw.JaxwageWarning, match=message):
            top_mass_notes("pay", numbers, np.ones(2000), top, "")


def test_both_functions_warn_of_a_code_for_missing_wages():
    workers = heaped()
    workers = workers.assign(wage=workers.wage.mask(workers.index % 9 == 0, 999.99))
    with pytest.warns(jw.JaxwageWarning, match="missing wage"):
        jw.fit_wage_hazard(workers, "wage", **OPTIONS)
    flows = workers[:2000].assign(t=lambda d: d.region % 2, new=lambda d: d.region < 4)
    options = {"time": "t", "before": 0, "after": 1, "joiner": "new", "horizon": "long_run"}
    with pytest.warns(jw.JaxwageWarning, match="missing wage"):
        jw.decompose_wage_change(flows, "wage", bins=[6, 8, 10, 12], **options)


def test_a_new_national_minimum_of_over_ten_million_gets_its_spike():
    rng, year = np.random.default_rng(0), np.arange(40_000) % 2
    wage, minimum = rng.lognormal(np.log(3.5e7), 0.4, len(year)), 2.2e7 * year
    wage = np.where((wage < minimum) & (rng.random(len(year)) < 0.5), minimum, wage)
    workers = pd.DataFrame({"wage": wage, "mw": minimum, "year": year})
    report = jw.fit_wage_hazard(workers, "wage", minimum_wage="mw", covariates="C(year)")
    edge, width = report.bins[report.bins >= 2.2e7][0], report.bins[1] - report.bins[0]
    mu = [
        -np.log((wages > edge).sum() / (wages > edge - width).sum())
        for wages in (wage[year == 0], wage[year == 1])
    ]
    assert report.omitted.empty and np.isnan(report.spike_test().p_value)
    assert abs(report.tidy()["estimate"][3] - np.log(mu[1] / mu[0])) < 0.1
    assert report.joint_test().p_value > 0.01


def test_a_joint_test_of_many_terms_on_few_clusters_warns():
    report = oracle.fit_frame(oracle.frame(), inference=None)
    with pytest.warns(jw.JaxwageWarning, match="5 terms on only 8 clusters"):
        report.joint_test("bands")


def heap_notes(workers, **numbers):
    sample = read_sample(workers, {"wage": "wage", "minimum_wage": "mw"} | numbers, [])
    return " ".join(choose_round_amounts(read_heaping(None), sample, hazard.Grid(BINS)).notes)


def test_wages_deflated_by_hand_warn_and_another_currency_does_not():
    workers = heaped()
    with pytest.warns(jw.JaxwageWarning, match="Give nominal wages"):
        heap_notes(workers.assign(wage=workers.wage / workers.cpi, mw=workers.mw / workers.cpi))
    assert heap_notes(workers) == heap_notes(workers / 1.0731) == ""
    smooth = np.random.default_rng(0).lognormal(2.4, 0.3, len(workers)).round(2)
    assert heap_notes(workers.assign(wage=smooth, mw=workers.mw / workers.cpi)) == ""


@pytest.mark.parametrize("above_the_bins", [0, 1])
def test_wages_at_their_minimum_alone_are_not_taken_for_deflated_ones(above_the_bins):
    workers = heaped()
    high = (workers.index % 2 == 0) * above_the_bins * (100 + workers.index)
    assert heap_notes(workers.assign(wage=workers.mw + high)) == ""


def test_minimums_on_large_heaps_warn_also_if_the_unit_is_named():
    workers, grid = heaped(), hazard.Grid(np.arange(60, 141) / 10)
    numbers = {"wage": "wage", "minimum_wage": "mw", "deflator": "cpi"}

    def notes(minimums):
        sample = read_sample(workers.assign(mw=minimums), numbers, [])
        return choose_round_amounts(read_heaping(1), sample, grid).notes

    with pytest.warns(jw.JaxwageWarning, match="Most minimums are multiples of 1,"):
        notes(workers.mw.round())
    assert len(notes(workers.mw.round() + 0.15)) == 1


def test_a_counterfactual_far_above_the_fit_warns(placebo):
    with pytest.warns(jw.JaxwageWarning, match="far above the fit's highest"):
        placebo.counterfactual(minimum_wage=BINS[-2])
