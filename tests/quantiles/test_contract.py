import jax
import numpy as np
import pytest

from jaxwage import quantiles
from jaxwage.errors import InputError, PrecisionError
from tests.contract import check_contract

RNG = np.random.default_rng(0)
KEYS = jax.random.split(jax.random.key(0), 3)
WAGES = RNG.lognormal(2.5, 0.5, (3, 4, 120))
WEIGHTS = RNG.uniform(0.5, 2, WAGES.shape)
COVARIATES = RNG.normal(size=(3, 4, 120, 2))
POINTS = [0.25, 0.4]


def test_spillovers():
    def run(key, wages, weights):
        return quantiles.spillovers(
            key, wages, POINTS, weights=weights, inference="bootstrap", draws=19
        )

    check_contract(run, KEYS, WAGES, WEIGHTS)


@pytest.mark.parametrize("estimator", [quantiles.quantile_did, quantiles.changes_in_changes])
def test_control_group_estimators(estimator):
    check_contract(lambda key, wages: estimator(key, wages, POINTS), KEYS, WAGES)


def test_adjusted_spillovers():
    def run(key, wages, covariates):
        return quantiles.adjusted_spillovers(
            key, wages, POINTS, covariates=covariates, minimum_wage=4
        )

    check_contract(run, KEYS, WAGES, COVARIATES, rtol=1e-6, atol=1e-8)


def test_quantile_regression():
    check_contract(quantiles.quantile_regression, COVARIATES[:, 0], WAGES[:, 0], poison=1)


def test_sample_quantiles():
    def run(wages, weights):
        return quantiles.sample_quantiles(wages, POINTS, weights=weights, bin_width=0.5)

    check_contract(run, WAGES[:, 0], WEIGHTS[:, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inference": "hall"}, "inference='hall'"),
        ({"signs": [1, -1]}, "one for each of 4 periods"),
        ({"weights": WEIGHTS[0, :, :5]}, "one value for each wage"),
        ({"cluster": WEIGHTS[0]}, "integer labels"),
        ({"comparator": [0.4, 0.5]}, "one number"),
        ({"tested": [True]}, "tested has shape"),
        ({"draws": 10**9}, "limit"),
        ({"level": 95}, "level=95"),
    ],
)
def test_a_wrong_shape_or_option_raises(options, message):
    with pytest.raises(InputError, match=message):
        quantiles.spillovers(KEYS[0], WAGES[0], POINTS, **options)


def test_the_solver_needs_float64():
    with jax.enable_x64(False), pytest.raises(PrecisionError, match="jax_enable_x64"):
        quantiles.quantile_regression(COVARIATES[0, 0], WAGES[0, 0])
