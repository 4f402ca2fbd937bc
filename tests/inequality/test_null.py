"""The distributions that impose a null value."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

from jaxwage import inequality
from jaxwage.errors import PrecisionError
from jaxwage.numerics.status import Status
from tests.inequality import oracle

POPULATION = inequality.SinghMaddala(2.8, 1.7)


@pytest.mark.parametrize(("null", "statistic"), [(0.1401, 0.42048435), (0.30, 16.695425)])
def test_known_likelihood_ratios(first50, null, statistic):
    found = inequality.null_weights(first50, null)
    assert found.statistic == pytest.approx(statistic, rel=2e-8)
    assert found.p_value == pytest.approx(stats.chi2.sf(statistic, 1), rel=1e-6)
    assert oracle.theil(first50, np.asarray(found.weights)) == pytest.approx(null, rel=1e-9)
    assert -2 * np.log(50 * found.weights).sum() == pytest.approx(statistic, rel=1e-7)


@pytest.mark.parametrize("null", [0.25, 0.38])
def test_weighted_gini_against_a_general_optimiser(first50, null):
    y, w = first50[:20], 1 + np.arange(20) % 3
    best = optimize.minimize(
        lambda x: -2 * (x - np.log(np.exp(x).mean())).sum(),
        np.zeros(20),
        constraints={"type": "eq", "fun": lambda x: oracle.gini(y, w * np.exp(x)) - null},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    padded = np.insert(y, 4, np.nan), np.insert(w, 4, 0)
    found = inequality.null_weights(padded[0], null, index=inequality.Gini(), weights=padded[1])
    assert found.statistic == pytest.approx(best.fun, rel=1e-7)
    expected = np.insert(np.exp(best.x) / np.exp(best.x).sum(), 4, 0)
    np.testing.assert_allclose(found.weights, expected, atol=1e-5)


def _profile(y, null):
    """The convex dual at each of many means, and the least of those."""

    def at_mean(mean):
        z = np.stack([y / mean - 1, y / mean * np.log(y / mean) - null], 1)

        def dual(multiplier):
            d = 1 + z @ multiplier
            safe = np.maximum(d, 0.02)  # Below 1 / n the logarithm goes on as a parabola.
            under = (d - safe) / safe
            return -(np.log(safe) + under - under**2 / 2).sum(), -z.T @ ((1 - under) / safe)

        return -2 * optimize.minimize(dual, np.zeros(2), jac=True, options={"maxiter": 60}).fun

    return min(at_mean(mean) for mean in np.quantile(y, np.linspace(0.04, 0.96, 47)))


def test_a_far_null_finds_the_best_of_several_maxima():
    rng = np.random.default_rng(1)
    y = np.exp(np.concatenate([rng.normal(0, 0.1, 22), rng.normal(1.5, 0.1, 28)]))
    found = inequality.null_weights(y, 0.02)
    assert found.statistic - 1e-6 <= _profile(y, 0.02) < found.statistic + 0.5


def test_no_small_sample_defeats_the_solver():
    samples = POPULATION.sample(jax.random.key(0), 3000 * 50).reshape(-1, 50)
    assert jax.vmap(lambda y: inequality.null_weights(y, 0.1401).ok)(samples).all()


@pytest.mark.parametrize("null", [5.0, -0.1])
def test_an_unreachable_null_is_named(first50, null):
    found = inequality.null_weights(first50, null)
    assert found.status == Status.INFEASIBLE
    assert np.isnan(found.weights).all()
    assert "nearer" in found.message


def test_solvers_ask_for_float64(first50):
    with jax.enable_x64(False), pytest.raises(PrecisionError, match="jax_enable_x64"):
        inequality.null_weights(first50, 0.14)


def test_singh_maddala_fit_beats_scipy_in_any_unit(first50):
    found = inequality.fit_distribution(first50)
    fitted = found.distribution
    own = stats.burr12.logpdf(first50, fitted.b, fitted.c, scale=fitted.scale).sum()
    assert found.log_likelihood == pytest.approx(own)
    scipys = stats.burr12.fit(first50, 3, 1, floc=0, scale=500)
    assert own >= stats.burr12.logpdf(first50, *scipys).sum() - 1e-8
    rescaled = inequality.fit_distribution(first50 * 1e-9).distribution
    np.testing.assert_allclose([rescaled.b, rescaled.c], [fitted.b, fitted.c], rtol=1e-6)


def test_a_thin_tail_ends_at_the_weibull_limit():
    found = inequality.fit_distribution(np.linspace(1, 2, 50))
    assert found.ok
    assert found.distribution.c == pytest.approx(1000)


def test_constrained_singh_maddala_against_a_general_optimiser(first50):
    def theil(x):
        return float(of(inequality.SinghMaddala(*np.exp(x[:2]))))

    of = jax.jit(inequality.Theil().of)
    best = optimize.minimize(
        lambda x: -stats.burr12.logpdf(first50, *np.exp(x[:2]), scale=np.exp(x[2])).sum(),
        np.log([3, 1.5, 600]),
        constraints={"type": "eq", "fun": lambda x: theil(x) - 0.12},
        options={"ftol": 1e-11},
    )
    found = inequality.fit_distribution(first50, null_value=0.12)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert of(found.distribution) == pytest.approx(0.12)


def test_lognormal_fit_has_its_closed_form(first50):
    w = 1 + np.arange(50) % 3
    fitted = inequality.fit_distribution(first50, family="lognormal", weights=w, null_value=0.12)
    assert fitted.distribution.sigma == pytest.approx(0.24**0.5)
    assert np.log(fitted.distribution.scale) == pytest.approx(
        np.average(np.log(first50), weights=w)
    )
