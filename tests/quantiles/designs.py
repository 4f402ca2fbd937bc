"""Simulated surveys whose true effects are known, and how often intervals cover them.

`python -m tests.quantiles.designs` prints the coverage table of the docs.
"""

import jax
import numpy as np
from scipy.stats import norm

from jaxwage import quantiles
from jaxwage.quantiles._sparsity import INFERENCES

POINTS = np.array([0.05, 0.1, 0.15, 0.2, 0.25])
ROUNDED, BIN_WIDTH = 0.43, 0.5
MEAN, GROWTH, SPREAD = 3.0, 0.05, 0.55


def _logs(scores, spreads):
    """Scores of shape (survey, period, row) as log wages that grow from period to period."""
    growth = GROWTH * np.arange(len(spreads))
    return MEAN + growth[:, None] + np.array(spreads)[:, None] * scores


def shared_period(rng, surveys, rows):
    wages = np.exp(_logs(rng.normal(size=(surveys, 3, rows)), [0.55, 0.55, 0.5]))
    return quantiles.spillovers, {"wages": wages}, {}, -0.05 * norm.ppf(POINTS)


def weighted(rng, surveys, rows):
    """The low paid are sampled too often, so that the weights matter."""
    scores = rng.normal(-0.3, size=(surveys, 2, rows))
    weights = np.exp(0.3 * scores + 0.5 * rng.normal(size=scores.shape))
    data = {"wages": np.exp(_logs(scores, [0.55, 0.5])), "weights": weights}
    return quantiles.spillovers, data, {}, -0.05 * norm.ppf(POINTS)


def same_people(rng, surveys, rows):
    scores = 0.95 * rng.normal(size=(surveys, 1, rows))
    scores = scores + np.sqrt(1 - 0.95**2) * rng.normal(size=(surveys, 2, rows))
    person = np.broadcast_to(np.arange(rows), scores.shape)
    data = {"wages": np.exp(_logs(scores, [0.55, 0.5])), "cluster": person}
    return quantiles.spillovers, data, {}, -0.05 * norm.ppf(POINTS)


def heaped(rng, surveys, rows):
    wages = np.exp(_logs(rng.normal(size=(surveys, 2, rows)), [SPREAD, SPREAD]))
    wages = np.where(rng.random(wages.shape) < ROUNDED, np.maximum(wages.round(), 1), wages)
    change = np.log(_interpolated(MEAN + GROWTH) / _interpolated(MEAN))
    options = {"bin_width": BIN_WIDTH}
    return quantiles.spillovers, {"wages": wages}, options, change[:-1] - change[-1]


def _interpolated(mean):
    """The heaped population's interpolated quantiles at `POINTS` and the median."""
    edges = (np.arange(2, 200) + 0.5) * BIN_WIDTH
    exact, rounded = (norm.cdf(np.log(x), mean, SPREAD) for x in (edges, np.floor(edges) + 0.5))
    return np.interp([*POINTS, 0.5], (1 - ROUNDED) * exact + ROUNDED * rounded, edges)


def control_group(rng, surveys, rows):
    """Untreated log wages are stretched by a fifth in both groups; treatment adds 0.1."""
    logs = rng.normal(size=(surveys, 4, rows)) * 0.5 + np.array([[0.1], [0.1], [0], [0]])
    logs = logs * np.array([[1], [1.2], [1], [1.2]]) + np.array([[0], [0.1], [0], [0]])
    return quantiles.changes_in_changes, {"wages": np.exp(logs)}, {}, np.full(len(POINTS), 0.1)


def covariates(rng, surveys, rows):
    """Schooling rises and spreads out, which moves the unadjusted quantiles."""
    schooling = rng.normal([[0], [0.5]], [[1], [1.5]], size=(surveys, 2, rows))
    logs = _logs(rng.normal(size=schooling.shape), [0.5, 0.5]) + 0.3 * schooling
    data = {"wages": np.exp(logs), "covariates": schooling[..., None]}
    return quantiles.adjusted_spillovers, data, {}, np.zeros(len(POINTS))


def coverage(design, inference, *, surveys, rows, draws=199):
    """The share of surveys whose interval covers, by percentile, and whose band covers all."""
    estimator, data, options, truth = design(np.random.default_rng(0), surveys, rows)

    def one(survey):
        key, arrays = survey
        return estimator(
            key, quantiles=POINTS, inference=inference, draws=draws, **arrays, **options
        )

    keys = jax.random.split(jax.random.key(0), surveys)
    found = jax.tree.map(np.asarray, jax.jit(lambda x: jax.lax.map(one, x))((keys, data)))
    assert found.ok.all(), found.message
    pointwise = (found.conf_low <= truth) & (truth <= found.conf_high)
    band = (found.band_low <= truth) & (truth <= found.band_high)
    return pointwise.mean(axis=0), band.all(axis=1).mean()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for design in (shared_period, weighted, same_people, heaped, control_group, covariates):
        for inference in INFERENCES[: 3 if design is covariates else 4]:
            each, band = coverage(design, inference, surveys=1000, rows=4000)
            print(design.__name__, inference, each, f"mean {each.mean():.3f} band {band:.3f}")
