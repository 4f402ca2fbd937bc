"""The synthetic controls' jobs. Without JAXWAGE_DATA, the panels are made up in the same shapes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks.gpu.job import Call, Job, study_job
from benchmarks.synth import DATA, Problem, cigarettes, teens
from jaxwage import synth

# Rounding can send the nested search to another local optimum.
_SEARCH = 1e-2


def _made_up(predictors: int, dates: int, units: int) -> Problem:
    """Predictors and outcomes that load on the same three factors."""
    rng, rows = np.random.default_rng(0), predictors + dates
    values = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, units))
    values += 0.5 * rng.normal(size=(rows, units))
    return values[:predictors], values[predictors:]


def _cigarettes() -> Problem:
    return cigarettes() if DATA else _made_up(7, 19, 39)


def _teens() -> Problem:
    return teens() if DATA else _made_up(30, 28, 37)


def _nested(problem: Callable[[], Problem], units: int) -> Call:
    def loss(key: Any, x: Any, y: Any, unit: Any) -> Any:
        inputs, pool = (x[:, 1:], x[:, unit], y[:, 1:], y[:, unit]), unit != np.arange(1, len(y.T))
        return synth.nested_weights(key, *inputs, donor_mask=pool).loss

    return jax.vmap(loss, (None, None, None, 0)), jax.random.key(0), *problem(), np.arange(units)


def _outcome_only(outcomes: np.ndarray, units: np.ndarray) -> Call:
    def loss(y: Any, unit: Any) -> Any:
        return synth.simplex_weights(y, y[:, unit], donor_mask=unit != np.arange(len(y.T))).loss

    return jax.vmap(loss, (None, 0)), outcomes, units


def _few_donors() -> Call:
    return _outcome_only(_cigarettes()[1], np.tile(np.arange(39), 26))


def _many_donors() -> Call:
    return _outcome_only(_made_up(0, 32, 3_001)[1], np.arange(50))


JOBS = [
    study_job("pooled-power", 64, 500),
    Job("39 nested fits, 7 predictors", partial(_nested, _cigarettes, 39), 15_000, 39, _SEARCH),
    Job("2 nested fits, 30 predictors", partial(_nested, _teens, 2), 30_000, 2, _SEARCH),
    Job("1,014 outcome-only fits, 38 donors", _few_donors, 100, 1_014),
    Job("50 outcome-only fits, 3,000 donors", _many_donors, 100, 50),
]
