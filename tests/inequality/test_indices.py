from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from jaxwage import inequality
from jaxwage.errors import InputError
from jaxwage.inequality.names import index_named
from jaxwage.numerics.status import Status
from tests.inequality import oracle

# From R's survey and laeken packages, on CPS1988.
R_VALUES = pd.read_csv(Path(__file__).with_name("survey_values.csv"))
GINI, THEIL = inequality.Gini(), inequality.Theil()
OWN_THEIL = inequality.MomentIndex(
    lambda y: (y, y * jnp.log(y)), lambda m: m[1] / m[0] - jnp.log(m[0])
)


@pytest.mark.parametrize(
    ("design", "expected"), list(R_VALUES.groupby("design")), ids=sorted(set(R_VALUES["design"]))
)
def test_r_values(cps, design, expected):
    data = cps[:50] if design == "first50" else cps
    columns = {"weights": data["weight"]} if design.startswith("weighted") else {}
    columns |= {"strata": pd.factorize(data["region"])[0]} if "strata" in design else {}
    columns |= {"cluster": data["block"]} if "clusters" in design else {}
    indices = [index_named(name) for name in expected["index"]]
    found = jax.jit(lambda y, columns: [index.estimate(y, **columns) for index in indices])(
        data["wage"].to_numpy(), jax.tree.map(np.asarray, columns)
    )
    np.testing.assert_allclose([f.estimate for f in found], expected["estimate"], rtol=1e-8)
    np.testing.assert_allclose([f.std_error for f in found], expected["std_error"], rtol=1e-8)


@pytest.mark.parametrize(("index", "plain"), [(GINI, oracle.gini), (THEIL, oracle.theil)])
def test_zeros_ties_units_order_and_padding(index, plain):
    rng = np.random.default_rng(0)
    y, w = rng.integers(0, 9, 50) * 1.0, rng.uniform(1, 3, 50)
    expected = plain(y, w), oracle.std_error(plain, y, w)
    order = rng.permutation(50)
    padded = np.insert(y, [3, 20], [np.nan, -1]), np.insert(w, [3, 20], 0)
    for sample in [(y, w), (1e150 * y, 1e-200 * w), (y[order], w[order]), padded]:
        found = index.estimate(*sample)
        np.testing.assert_allclose((found.estimate, found.std_error), expected, rtol=1e-7)


def test_integer_wages_and_weights_do_not_overflow():
    y, w = np.array([100, 120, 90, 127], np.int8), np.array([127, 100, 3, 90], np.int8)
    assert GINI(y, w) == pytest.approx(oracle.gini(y * 1.0, w * 1.0))


def test_float32_stays_float32_and_keeps_its_digits(first50):
    narrow = (1000 + first50 / 10).astype(np.float32)
    for index in (GINI, THEIL):
        single, double = index.estimate(narrow), index.estimate(narrow.astype(float))
        assert single.estimate.dtype == single.std_error.dtype == jnp.float32
        assert float(single.estimate) == pytest.approx(float(double.estimate), rel=1e-4)


@pytest.mark.parametrize("alpha", [0, 1])
def test_entropy_is_continuous_in_alpha(first50, alpha):
    near, at = (inequality.GeneralizedEntropy(a)(first50) for a in (alpha + 1e-11, alpha))
    assert near == pytest.approx(float(at), rel=1e-9)


def test_own_index_gets_its_error_by_differentiation(first50):
    found = OWN_THEIL.estimate(first50)
    np.testing.assert_allclose([found.estimate, found.std_error], [0.1585280197, 0.03008445619])


def test_gradient_in_the_wages(first50):
    step, ones = 1e-4 * np.eye(50)[7], np.ones(50)
    slope = (oracle.theil(first50 + step, ones) - oracle.theil(first50 - step, ones)) / 2e-4
    assert jax.grad(THEIL)(jnp.asarray(first50))[7] == pytest.approx(slope, rel=1e-5)


def test_bad_values_set_the_status(first50):
    def status(index, value):
        return index.estimate(np.append(first50[1:], value)).status

    assert status(THEIL, -1) == status(GINI, np.inf) == Status.INVALID_INPUT
    assert status(inequality.MeanLogDeviation(), 0) == Status.INVALID_INPUT
    assert status(THEIL, 0) == Status.OK
    assert GINI.estimate(np.zeros(50)).status == Status.INVALID_INPUT
    assert THEIL.estimate(first50, np.arange(50) - 1.0).status == Status.INVALID_INPUT
    assert THEIL.estimate(first50, strata=np.arange(50) == 0).status == Status.DEGENERATE
    one = THEIL.estimate(first50, cluster=np.arange(50) // 10, subset=np.arange(50) < 10)
    assert one.status == Status.DEGENERATE
    crowded = THEIL.estimate(first50, cluster=np.arange(50), max_clusters=9)
    assert "max_clusters" in crowded.message


def test_equal_wages_have_no_inequality():
    found = inequality.CoefficientOfVariation().estimate(np.full(50, 7.1))
    assert found.ok
    np.testing.assert_allclose([found.estimate, found.std_error], 0, atol=1e-12)


def test_wrong_shapes_and_options_raise(first50):
    with pytest.raises(InputError, match="shape"):
        GINI(first50[:, None])
    with pytest.raises(InputError, match="weights"):
        GINI(first50, first50[1:])
    with pytest.raises(InputError, match="epsilon"):
        inequality.Atkinson(-1)


def test_indices_of_the_papers_population():
    population = inequality.SinghMaddala(2.8, 1.7, scale=100 ** (-1 / 2.8))
    indices = THEIL, inequality.MeanLogDeviation(), GINI, OWN_THEIL
    expected = 0.1401151148, 0.1460106977, 0.2887138062, 0.1401151148
    np.testing.assert_allclose(jax.jit(lambda p: [i.of(p) for i in indices])(population), expected)
    assert population.a == pytest.approx(100)
    assert not np.isfinite(inequality.GeneralizedEntropy(5).of(population))


@pytest.mark.parametrize(
    ("ours", "scipys"),
    [
        (inequality.SinghMaddala(2.8, 1.7, scale=12.0), stats.burr12(2.8, 1.7, scale=12)),
        (inequality.Lognormal(0.6, scale=12.0), stats.lognorm(0.6, scale=12)),
    ],
)
def test_distributions_match_scipy(ours, scipys):
    p = np.array([1e-9, 0.2, 0.7, 1 - 1e-6])
    wages = scipys.ppf(p)
    np.testing.assert_allclose(ours.quantile(p), wages, rtol=1e-8)
    np.testing.assert_allclose(ours.cdf(wages), p, rtol=1e-8)
    np.testing.assert_allclose(ours.log_density(wages), scipys.logpdf(wages), rtol=1e-8)
    cv = inequality.CoefficientOfVariation().of(ours)
    assert cv == pytest.approx(scipys.std() / scipys.mean())
    spread = integrate.quad(lambda y: scipys.cdf(y) * scipys.sf(y), 0, np.inf)[0]
    assert GINI.of(ours) == pytest.approx(spread / scipys.mean())
    assert stats.kstest(np.asarray(ours.sample(jax.random.key(0), 5000)), scipys.cdf).pvalue > 0.01
