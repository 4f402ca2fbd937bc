"""Every array function keeps the contract. Related ones share a program, to compile less."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxwage import statespace as ss
from tests.contract import check_contract

MODEL = ss.Structural("level")
PARAMETERS = ss.Parameters({"irregular": 1.0, "level": 0.5})
RNG = np.random.default_rng(0)
PAIRS = RNG.normal(size=(3, 30, 2)).cumsum(axis=1) + RNG.normal(size=(3, 30, 2))
KEYS = jax.random.split(jax.random.key(0), 3)


def test_filter_and_smoother():
    def everything(y):
        system, arguments = MODEL.state_space(PARAMETERS), (MODEL, PARAMETERS, y)
        return (
            ss.kalman_filter(system, y),
            ss.kalman_smoother(system, y),
            ss.decompose(*arguments),
            ss.diagnose(*arguments),
            ss.level_contrast(*arguments),
            ss.smoother_weights(*arguments, date=3),
            ss.forecast(*arguments, horizon=2),
        )

    check_contract(everything, PAIRS[..., 0])


def test_fits():
    def fits(key, y):
        null = ss.Structural("constant")
        return ss.fit(MODEL, y), ss.likelihood_ratio_test(key, null, MODEL, y, draws=19)

    check_contract(fits, KEYS, PAIRS[..., 0], rtol=1e-5)


def test_stationarity():
    def tests(key, y):
        return (
            ss.stationarity_test(None, y, inference="asymptotic"),
            ss.stability_test(key, y, draws=99),
            ss.common_trends_test(key, y, inference="conservative", draws=99),
            ss.stationarity_test(key, y[:, 0], inference="simulated", draws=99),
            ss.brillinger_test(y[:, 0]),
        )

    check_contract(tests, KEYS, PAIRS)


def test_closed_forms():
    def forms(key, y):
        parameters = ss.Parameters({"irregular": 1.0, "level": jnp.var(y)})
        return (
            ss.principal_components(y.T @ y),
            ss.apply_contrasts(y, [1.0, -2.0]),
            ss.median_ratios(y),
            ss.overall_inequality(y),
            ss.cramer_von_mises_p_value(jnp.var(y) / 10),
            ss.draw_series(key, MODEL, parameters, dates=5),
        )

    check_contract(forms, KEYS, PAIRS)
