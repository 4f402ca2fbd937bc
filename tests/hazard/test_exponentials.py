import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxwage.hazard._exponentials import exp, probabilities

RNG = np.random.default_rng(0)
POWERS = np.r_[RNG.uniform(-700, 700, 2000), RNG.normal(size=2000), 0, 1e-20, np.nan]


def test_the_exponential_and_its_derivative_are_numpys():
    for values in jax.jit(jax.vmap(jax.value_and_grad(exp)))(POWERS):
        assert_allclose(values, np.exp(POWERS), rtol=1e-15)


def test_small_hazards_keep_their_precision():
    mu = np.exp(np.linspace(-300, 6, 4000))
    hazard, survival = jax.jit(probabilities)(mu)
    assert_allclose(hazard, -np.expm1(-mu), rtol=4e-15)
    assert_allclose(survival, np.exp(-mu), rtol=4e-15)
