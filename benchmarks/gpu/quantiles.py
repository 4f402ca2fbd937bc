"""The quantile family's jobs, on made-up wages of the benchmarks' shapes."""

from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks.gpu.job import Call, Job, study_job
from jaxwage import quantiles


def _bootstrap(weighted: bool) -> Call:
    def errors(key: Any, wages: Any, weights: Any) -> Any:
        points = np.arange(5, 26) / 100
        found = quantiles.spillovers(key, wages, points, weights=weights, inference="bootstrap")
        return found.std_error, found.critical_value, found.adjusted_p_value

    wages, weights = np.random.default_rng(0).lognormal(2, 0.55, (2, 2, 137_500))
    return errors, jax.random.key(0), wages, weights if weighted else None


def _regression(rows: int, columns: int, heaped: bool) -> Call:
    """Heaped wages come with dummies, so that many rows tie."""
    rng, shape = np.random.default_rng(0), (rows, columns - 1)
    covariates = rng.random(shape) < 0.3 if heaped else rng.normal(size=shape)
    wages = rng.lognormal(2, 0.55, rows) * np.exp(0.1 * covariates.sum(axis=1))
    wages = np.where(heaped & (rng.random(rows) < 0.43), np.maximum(wages.round(), 1), wages)
    fit = partial(quantiles.quantile_regression, quantile=0.1)
    return fit, np.column_stack([np.ones(rows), covariates]), np.log(wages)


JOBS = [
    study_job("spillover-coverage", 64, 1_500, rounding=0.43, bin_width=0.5),
    study_job("spillover-showdown", 64, 1_500),
    Job("Spillover bootstrap of 2 x 137,500 wages", partial(_bootstrap, False), 300),
    Job("Weighted spillover bootstrap of 2 x 137,500 wages", partial(_bootstrap, True), 300),
    Job("Quantile regression of 28,155 wages", partial(_regression, 28_155, 5, False), 600),
    Job(
        "Quantile regression of 250,000 heaped wages",
        partial(_regression, 250_000, 10, True),
        3_000,
    ),
]
