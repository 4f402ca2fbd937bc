from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxwage import synth
from tests.contract import check_contract

rng = np.random.default_rng(0)
KEYS = jax.random.split(jax.random.key(0), 3)
PANELS = 5 + rng.normal(size=(3, 6, 7))
EFFECTS = rng.normal(size=(3, 4, 9))
PRE = np.arange(6) < 4


def nested(key, panel):
    fit = synth.nested_weights(key, panel[:2, 1:], panel[:2, 0] + 2, panel[2:, 1:], panel[2:, 0])
    # Many predictor weights give the same fit, and rounding chooses among them.
    return replace(fit, predictor_weights=fit.predictor_weights.sum())


def permutation(key, effects):
    return synth.randomization_test(key, effects, np.arange(4), inference="permutation", draws=99)


CASES = {
    "simplex_weights": (lambda y: synth.simplex_weights(y[:, 1:], y[:, 0]), PANELS),
    "nested_weights": (nested, KEYS, PANELS),
    "fit_event": (lambda y: synth.fit_event(y, 2, pre_mask=PRE, post_mask=~PRE), PANELS),
    "elasticities": (lambda y: synth.elasticities(y, y[::-1], 0.2), PANELS),
    "placebo_ranks": (lambda e: synth.placebo_ranks(e[:, 0], e[:, 1:], level=0.5), EFFECTS),
    "mean_rank_test": (synth.mean_rank_test, rng.uniform(size=(3, 4))),
    "mean_rank_quantile": (lambda p: synth.mean_rank_quantile(p, events=4), rng.uniform(size=3)),
    "hodges_lehmann": (lambda e: synth.hodges_lehmann(e[:, 0], e[:, 1:]), EFFECTS),
    "shared_donor_test": (lambda e: synth.shared_donor_test(e, np.arange(4), weights=e), EFFECTS),
    "randomization_test": (permutation, KEYS, EFFECTS),
}


@pytest.mark.parametrize("name", [name for name in synth.__all__ if name.islower()])
def test_contract(name):
    check_contract(*CASES[name])
