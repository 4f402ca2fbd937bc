from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxwage import inequality
from jaxwage.numerics.status import Status
from tests.inequality import oracle

KEY = jax.random.key(0)
GINI = inequality.Gini()


def _t_ratio(y, w, group):
    parts = [(y[rows], w[rows]) for rows in (group, ~group)]
    errors = [oracle.std_error(oracle.theil, *part) for part in parts]
    return (oracle.theil(*parts[0]) - oracle.theil(*parts[1])) / np.hypot(*errors)


def test_permutations_approach_the_full_enumeration(first50):
    y, w, group = first50[:9].copy(), 1.0 + np.arange(9) % 2, np.arange(9) % 3 == 1
    found = inequality.permutation_test(KEY, y, group, weights=w, draws=20_000)
    assert found.estimate / found.std_error == pytest.approx(_t_ratio(y, w, group))
    for rows in (group, ~group):
        y[rows] /= np.average(y[rows], weights=w[rows])
        w[rows] /= w[rows].mean()
    every = [_t_ratio(y, w, np.isin(range(9), chosen)) for chosen in combinations(range(9), 3)]
    exact = np.mean(np.abs(every) >= abs(_t_ratio(y, w, group)) * (1 - 1e-7))
    assert found.p_value == pytest.approx(exact, abs=0.012)


def test_permutation_holds_its_size_where_the_normal_test_does_not():
    group = np.arange(250) < 50

    def p_values(key):
        wages = inequality.SinghMaddala(2.8, 1.7).sample(key, 250) * jnp.where(group, 3, 1)
        test = inequality.permutation_test(KEY, wages, group, draws=199)
        return test.p_value, 2 * jax.scipy.stats.norm.sf(abs(test.estimate / test.std_error))

    permuted, normal = jax.jit(jax.vmap(p_values))(jax.random.split(jax.random.key(1), 3000))
    assert np.mean(permuted <= 0.05) == pytest.approx(0.05, abs=0.017)
    assert np.mean(normal <= 0.05) == pytest.approx(0.093, abs=0.017)


def test_independent_groups_add_their_variances(cps):
    y, group = cps["wage"].to_numpy()[:600], np.arange(600) % 3 == 0
    found = inequality.bootstrap_difference(KEY, y, group, index=GINI)
    parts = [(y[rows], np.ones(rows.sum())) for rows in (group, ~group)]
    assert found.estimate == pytest.approx(oracle.gini(*parts[0]) - oracle.gini(*parts[1]))
    errors = [oracle.std_error(oracle.gini, *part) for part in parts]
    assert found.std_error == pytest.approx(np.hypot(*errors))
    assert found.deviations.std() == pytest.approx(float(found.std_error), rel=0.1)
    assert found.t_ratios.std() == pytest.approx(1, abs=0.12)


def test_groups_that_share_clusters_move_together(cps):
    """The second group is the first with a little noise, so the difference is well measured."""
    y = cps["wage"].to_numpy()[:300]
    wages = np.append(y, y * np.random.default_rng(0).lognormal(0, 0.02, 300))
    group, cluster = np.arange(600) >= 300, np.arange(600) % 30
    design = {"cluster": cluster, "max_clusters": 30}
    found = inequality.bootstrap_difference(KEY, wages, group, index=GINI, **design)

    def without(left_out):
        kept = cluster != left_out
        return oracle.gini(wages, 1.0 * (kept & group)) - oracle.gini(wages, 1.0 * (kept & ~group))

    jackknife = np.sqrt(29 * np.var([without(c) for c in range(30)]))
    assert found.std_error == pytest.approx(jackknife, rel=0.05)
    assert found.deviations.std() == pytest.approx(jackknife, rel=0.1)


def test_a_clustered_group_may_have_equal_wages_but_not_one_cluster(first50):
    row, index = np.arange(50), inequality.CoefficientOfVariation()
    options = {"index": index, "cluster": row // 5, "max_clusters": 10, "draws": 9}
    even = row % 2 == 0
    found = inequality.bootstrap_difference(KEY, np.where(even, first50, 8), even, **options)
    shares = np.array([np.where(row // 5 == cluster, 1e-5, 0) for cluster in range(10)])

    def cv(weights):
        y, w = first50[even], weights[even]
        return np.sqrt(np.cov(y, aweights=w, ddof=0)) / np.average(y, weights=w)

    scores = [(cv(1 + share) - cv(1 - share)) / 2e-5 for share in shares]
    assert found.std_error == pytest.approx(np.sqrt(10 * np.var(scores, ddof=1)))
    confined = inequality.bootstrap_difference(KEY, first50, row < 5, **options)
    assert confined.status == Status.DEGENERATE
