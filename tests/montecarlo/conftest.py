import functools

import jax
import jax.numpy as jnp
import pytest

from jaxwage import montecarlo


@pytest.fixture(scope="session")
def run():
    return functools.partial(montecarlo.run, progress=False)


@pytest.fixture(scope="session")
def normal_mean():
    def replicate(key, n, effect):
        x = effect + jax.random.normal(key, (n,))
        return {"estimate": x.mean(), "std_error": x.std(ddof=1) / jnp.sqrt(n)}

    return replicate


@pytest.fixture(scope="session")
def study(normal_mean):
    return montecarlo.Study(normal_mean, {"n": [8], "effect": [0.0, 0.5]}, name="mean")


@pytest.fixture(scope="session")
def blocked():
    def replicate(key, shared_key, scale):
        return {"own": scale * jax.random.uniform(key), "shared": jax.random.uniform(shared_key)}

    return montecarlo.Study(replicate, {"scale": [1.0, 2.0]}, block=10)
