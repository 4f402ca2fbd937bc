from itertools import product

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxwage import hazard
from jaxwage.hazard._bootstrap import resample
from jaxwage.numerics.status import Status
from tests.hazard import oracle
from tests.hazard.oracle import CLUSTER, CLUSTERS, EDGES, GROUPS


@pytest.fixture(scope="module")
def model():
    design, counts = oracle.design(), oracle.counts()
    return design, counts, oracle.fit(design, counts)


@pytest.fixture(scope="module")
def dense():
    return oracle.glm(oracle.dense(), oracle.counts())


def wild_p_value(dense, terms, nulls):
    """The restricted wild bootstrap of the linearised model, over all patterns of signs."""
    coefficients, scores, informations = dense
    bread = np.linalg.inv(informations.sum(axis=0))
    gap = coefficients[terms] - nulls
    restricted = scores + informations @ bread[:, terms] @ np.linalg.solve(
        bread[terms][:, terms], gap
    )

    def wald(gap, scores):
        return gap @ np.linalg.solve(oracle.sandwich(scores, informations)[terms][:, terms], gap)

    statistics = []
    for signs in product([1, -1], repeat=CLUSTERS):
        drawn = restricted * np.array(signs)[:, None]
        step = bread @ drawn.sum(axis=0)
        statistics.append(wald(step[terms], drawn - informations @ step))
    return np.mean(np.array(statistics) >= wald(gap, scores) * (1 - 1e-7))


def test_refits_equal_fits_of_the_resampled_clusters(model):
    key, effects = jax.random.key(3), np.array(model[0].effects)
    result = hazard.bootstrap(key, *model, draws=12)
    for number, draw in enumerate(result.refits):
        times = resample(jax.random.fold_in(key, number), np.ones(CLUSTERS, bool))
        assert times.sum() == CLUSTERS
        refit = oracle.fit(*model[:2], weights=times[CLUSTER])
        assert_allclose(draw, refit.coefficients[effects], atol=1e-4)
    assert result.ok
    assert_allclose(result.std_error, np.nanstd(result.refits, axis=0, ddof=1))


def test_resamples_skip_empty_clusters_and_are_uniform_over_the_rest():
    occupied = np.array([0, 1, 1, 0, 1], bool)
    times = jax.vmap(resample, (0, None))(jax.random.split(jax.random.key(0), 4000), occupied)
    assert (times.sum(axis=1) == 3).all()
    assert_allclose(times.mean(axis=0), occupied, atol=0.05)


def test_score_bootstrap_equals_plain_enumeration_and_inverts_its_test(model, dense):
    terms = np.array(model[0].effects)
    nulls = oracle.truth()[terms]
    result = hazard.score_bootstrap(
        jax.random.key(0), *model, terms=terms, null_value=nulls, multipliers="rademacher"
    )
    expected = [wild_p_value(dense, [j], oracle.truth()[j]) for j in terms[::3]]
    assert_allclose(result.p_value[::3], expected, atol=1e-12)
    for end, outward in ((result.conf_low[2], -1e-4), (result.conf_high[2], 1e-4)):
        beyond, within = (
            wild_p_value(dense, terms[2:3], float(end + s)) for s in (outward, -outward)
        )
        assert beyond <= 0.05 < within
    webb = hazard.score_bootstrap(jax.random.key(0), *model, terms=terms, null_value=nulls)
    assert_allclose(webb.p_value[::3], expected, atol=0.1)


def test_joint_tests(model, dense):
    design, _, fitted = model
    terms = np.array(design.spillovers)
    nulls = oracle.truth()[terms]
    gap, covariance = dense[0][terms] - nulls, oracle.sandwich(*dense[1:])[terms][:, terms]
    statistic = gap @ np.linalg.solve(covariance, gap) / 2
    wald = hazard.joint_test(fitted, terms, null_value=nulls)
    assert_allclose([wald.statistic, wald.p_value], [statistic, stats.f.sf(statistic, 2, 7)], 1e-5)
    wild = hazard.score_test(
        jax.random.key(0), *model, terms, null_value=nulls, multipliers="rademacher"
    )
    assert_allclose(
        [wild.statistic, wild.p_value], [statistic, wild_p_value(dense, terms, nulls)], 1e-5
    )
    too_many = hazard.joint_test(fitted, design.effects[:CLUSTERS])
    assert too_many.status == Status.SINGULAR and np.isnan(too_many.p_value)


def plain_cdf(matrix, coefficients, weights):
    return 1 - np.exp(-np.cumsum(np.exp(matrix @ coefficients), axis=0)) @ weights / weights.sum()


def delta_errors(function, fitted):
    at = np.asarray(fitted.coefficients)
    steps = 1e-6 * np.eye(len(at))
    jacobian = np.array([function(at + step) - function(at - step) for step in steps]).T / 2e-6
    return function(at), np.sqrt(np.diag(jacobian @ np.asarray(fitted.covariance) @ jacobian.T))


@pytest.mark.parametrize("minimum", [0.0, 8.5])
def test_counterfactual_and_its_errors_equal_the_dense_ones(model, minimum):
    design, _, fitted = model
    weights, levels = np.arange(GROUPS) % 5.0, [0.3, 0.5]
    result = hazard.counterfactual(design, fitted, weights, minimum_wage=minimum, quantiles=levels)
    actual = oracle.dense()
    other = oracle.dense(minimum_wage=np.full(GROUPS, minimum), coming_minimum=np.zeros(GROUPS))

    def curves(matrix, at):
        cdf = plain_cdf(matrix, at, weights)
        share, widths = np.diff(cdf, prepend=0), np.diff(EDGES, prepend=0)
        rest = [share / widths, share / (1 - cdf + share), np.interp(levels, cdf, EDGES)]
        return np.concatenate([cdf, share, *rest])

    assert result.ok
    for ours, function in [
        (result.actual, lambda at: curves(actual, at)),
        (result.counterfactual, lambda at: curves(other, at)),
        (result.change, lambda at: curves(other, at) - curves(actual, at)),
    ]:
        found = np.hstack([ours.cdf, ours.probability, ours.density, ours.hazard, ours.quantiles])
        assert_allclose(found, delta_errors(function, fitted), atol=1e-7)


def test_no_minimum_is_not_determined_where_nobody_earns_below_it(model):
    design, counts, _ = model
    below = oracle.dense()[..., np.array(design.terms["bands"])[:2]].any(axis=2)
    counts = hazard.risk_sets(np.where(below, 0, counts.events), 100.0)
    fitted, weights = oracle.fit(design, counts), counts.at_risk[0]
    none = hazard.counterfactual(design, fitted, weights, quantiles=[0.3, 0.5])
    assert none.actual.ok and none.status == Status.DEGENERATE
    assert np.isnan(none.change.cdf.estimate).all()
    proposed = 9.5 * oracle.PRICES
    higher = hazard.counterfactual(
        design, fitted, weights, minimum_wage=proposed, quantiles=[0.3, 0.4]
    )
    assert_allclose(higher.counterfactual.cdf.estimate[:7], 0, atol=1e-12)


def test_spillover_reach_is_the_share_up_to_the_top_of_each_band(model):
    design, _, fitted = model
    matrix, bands = oracle.dense(), np.array(design.terms["bands"])

    def shares(at):
        within = np.cumsum(matrix[..., bands], axis=2)[..., -2:]
        return 1 - np.exp(-np.einsum("bg,bgk->gk", np.exp(matrix @ at), within)).mean(axis=0)

    reach = hazard.spillover_reach(design, fitted, np.ones(GROUPS))
    assert_allclose(np.array(reach.cdf), delta_errors(shares, fitted), atol=1e-7)
