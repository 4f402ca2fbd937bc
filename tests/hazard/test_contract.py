"""Every array function keeps the contract, along the whole path that a coverage study takes."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxwage import hazard
from tests.contract import check_contract

GRID = hazard.Grid([6, 7, 8, 9, 10, 11])
GROUPS, ROWS = 12, 3000
GROUP = np.arange(ROWS) % GROUPS
_rng = np.random.default_rng(0)
WAGES = _rng.lognormal(2.2, 0.3, (3, ROWS))
MINIMUMS = np.array([_rng.permutation([7.0, 8.0, 9.0] * 4) for _ in range(3)])
KEYS = jax.random.split(jax.random.key(0), 3)


def study(key, wages, minimums):
    counts = hazard.count_events(GRID, wages, GROUP, groups=GROUPS)
    design = hazard.Design(GRID, minimums, bands=[0, 1, 2])
    fitted = hazard.fit(design, counts, cluster=np.arange(GROUPS), max_clusters=GROUPS)
    model, sizes = (design, counts, fitted), counts.at_risk[0]
    return (
        (fitted.coefficients, fitted.std_error),
        hazard.joint_test(fitted, design.spillovers),
        hazard.bootstrap(key, *model, draws=4),
        hazard.score_bootstrap(key, *model, draws=49),
        hazard.score_test(key, *model, design.spillovers, draws=49),
        hazard.spike_test(key, *model, draws=49),
        hazard.counterfactual(design, fitted, sizes, quantiles=[0.3]),
        # `distribution` at the tops of the bands.
        hazard.spillover_reach(design, fitted, sizes).cdf,
    )


def test_from_wages_to_bootstraps_and_counterfactuals():
    check_contract(study, KEYS, WAGES, MINIMUMS, rtol=1e-6, atol=1e-8)


def test_closed_forms():
    def closed_forms(wages, minimums):
        flows = hazard.classify(wages - 8, wages > 7, wages - 6)
        before = hazard.turnover(GRID, wages, flows.leavers)
        after = hazard.turnover(GRID, 1.1 * wages, flows.joiners)
        design = hazard.Design(GRID, minimums, bands=[0], round_amounts=[8], spike_reference=8)
        hazards = hazard.cell_hazards(design, -wages[:9] / 5)
        at_risk = hazard.risk_sets(hazards, 1.0).at_risk
        parts = hazard.decompose_short_run(before, after), hazard.decompose_long_run(before, after)
        return parts, at_risk

    check_contract(closed_forms, WAGES, MINIMUMS)


def test_the_derivative_in_a_weight_equals_a_finite_difference():
    design = hazard.Design(GRID, MINIMUMS[0], bands=[0, 1, 2])
    counts = hazard.count_events(GRID, WAGES[0], GROUP, groups=GROUPS)

    def spike(weights):
        return hazard.fit(design, counts, weights=weights).coefficients[-2]

    both, step = jax.jit(jax.value_and_grad(spike)), 1e-3 * np.eye(GROUPS)[4]
    expected = (both(1 + step)[0] - both(1 - step)[0]) / 2e-3
    assert_allclose(both(np.ones(GROUPS))[1][4], expected, rtol=1e-3)
