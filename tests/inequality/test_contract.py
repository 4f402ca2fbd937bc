import jax
import numpy as np
import pytest

from jaxwage import inequality
from tests.contract import check_contract

KEYS = jax.random.split(jax.random.key(0), 3)
WAGES = np.random.default_rng(0).lognormal(2, 0.5, (3, 32))
ROW = np.arange(32)
GINI = inequality.Gini()

CASES = {
    "indices": lambda _, y: (GINI(y), inequality.Atkinson(2).estimate(y, cluster=ROW // 4)),
    "bootstrap": lambda key, y: inequality.bootstrap(key, y, index=GINI, draws=39),
    "bootstrap_test": lambda key, y: inequality.bootstrap_test(key, y, 0.13, draws=39),
    "null_weights": lambda _, y: inequality.null_weights(y, 0.13),
    "invert_test": lambda key, y: inequality.invert_test(key, y, draws=39),
    "fit_distribution": lambda _, y: inequality.fit_distribution(y, family="lognormal"),
    "bootstrap_difference": lambda k, y: inequality.bootstrap_difference(k, y, ROW < 12, draws=9),
    "permutation_test": lambda key, y: inequality.permutation_test(key, y, ROW < 12, draws=9),
}


@pytest.mark.parametrize("name", CASES)
def test_contract(name):
    check_contract(CASES[name], KEYS, WAGES)
