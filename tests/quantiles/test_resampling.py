"""The bootstrap's short cuts keep the law of drawing rows or clusters with replacement."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxwage.numerics.resampling import draw_seeds, resample_units
from jaxwage.numerics.survey import SurveyDesign
from jaxwage.quantiles._bootstrap import resample_quantiles
from jaxwage.quantiles._samples import sorted_samples
from tests.quantiles import oracle

ROWS, PADDING, DRAWS = 301, 19, 20_000
POINTS = np.array([0.5, 0.02, 0.3, 0.31, 0.99])
WAGES = np.append(np.arange(1.0, ROWS + 1), np.full(PADDING, np.inf))
WEIGHTS = np.append(np.random.default_rng(0).lognormal(0, 1, ROWS), np.zeros(PADDING))
SEEDS = draw_seeds(jax.random.key(0), DRAWS)


@jax.jit
def resample(seeds, weights, cluster, clusters):
    arrays = jax.tree.map(lambda x: jax.numpy.asarray(x)[None], (WAGES, weights, cluster))
    sample = jax.tree.map(lambda x: x[0], sorted_samples(*arrays, clusters, None).periods)
    return resample_quantiles(seeds, sample, clusters, POINTS)


def test_unweighted_quantiles_follow_the_binomial_law():
    drawn = np.asarray(resample(SEEDS, None, None, None))
    for point, column in zip(POINTS, drawn.T, strict=True):
        exact = stats.binom.sf(np.ceil(point * ROWS) - 1, ROWS, WAGES[:ROWS] / ROWS)
        found = (column[:, None] <= WAGES[None, :ROWS]).mean(axis=0)
        assert np.abs(found - exact).max() < 1.8 / np.sqrt(DRAWS)


def test_weighted_quantiles_have_the_joint_law_of_plain_resampling():
    counts = np.random.default_rng(1).multinomial(ROWS, np.full(ROWS, 1 / ROWS), DRAWS)
    running = np.cumsum(counts * WEIGHTS[:ROWS], axis=1)
    plain = np.column_stack([(running < p * running[:, -1:]).sum(axis=1) + 1 for p in POINTS])
    drawn = np.asarray(resample(SEEDS, WEIGHTS, None, None))
    contrasts = np.hstack([np.eye(5), np.diff(np.eye(5))])
    assert stats.ks_2samp(drawn @ contrasts, plain @ contrasts).pvalue.min() > 0.001


def test_a_cluster_resample_counts_each_row_as_often_as_its_cluster():
    cluster = np.random.default_rng(2).integers(0, 40, len(WAGES)).astype(np.int32)
    clusters = SurveyDesign(None, None, 40, 48)
    drawn = resample(SEEDS[:10], WEIGHTS, cluster, clusters)
    units = jax.jit(jax.vmap(lambda seed: resample_units(seed, clusters)))(SEEDS[:10])
    for found, chosen in zip(np.asarray(drawn), np.asarray(units), strict=True):
        counts = np.bincount(chosen)[cluster]
        assert found == pytest.approx(oracle.quantile(WAGES, POINTS, counts * WEIGHTS))
