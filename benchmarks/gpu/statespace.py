"""The state space family's jobs."""

from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks.gpu.job import Call, Job, study_job
from jaxwage import statespace

QUARTERS = 83


def _trends(count: int) -> Call:
    rng, model = np.random.default_rng(0), statespace.Structural("smooth", seasonal=4)
    bends = 0.008 * rng.uniform(0.05, 0.3, (count, 1)) * rng.normal(size=(count, QUARTERS))
    seasons = 0.011 * rng.normal(size=(count, 4))[:, np.arange(QUARTERS) % 4]
    y = 2.5 + bends.cumsum(1).cumsum(1) + seasons + 0.008 * rng.normal(size=bends.shape)

    def fit(series: Any) -> Any:
        return statespace.fit(model, series).log_likelihood

    return jax.vmap(fit), y


JOBS = [
    Job("1,000 trend fits of 83 quarters", partial(_trends, 1_000), 2_000, lanes=1_000),
    study_job("stability-size", 256, 2_000),
]
