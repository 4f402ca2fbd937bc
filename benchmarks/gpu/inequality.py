"""The inequality family's jobs."""

from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks.gpu.job import Call, Job, study_job
from jaxwage import inequality


def _theil_and_gini(size: int) -> Call:
    def intervals(key: Any, wages: Any) -> Any:
        indices = inequality.Theil(), inequality.Gini()
        return [each.interval() for each in inequality.bootstrap(key, wages, index=indices)]

    return intervals, jax.random.key(0), np.random.default_rng(0).lognormal(2, 0.55, size)


JOBS = [
    study_job("bootstrap-size", 200, 100, n=500, under_null=False),
    study_job("bootstrap-size", 200, 100, n=500, under_null=True),
    Job("Theil and Gini of 28,155 wages", partial(_theil_and_gini, 28_155), 100),
    study_job("bootstrap-size", 200, None, {"sizes": 5_000, "resampling": "smoothed"}),
    study_job("bootstrap-size", 200, None, {"sizes": 15_000}, under_null=True),
    Job("Theil and Gini of two million wages", partial(_theil_and_gini, 2_000_000), None),
]
