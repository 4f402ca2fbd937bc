import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxwage.numerics import resampling
from jaxwage.numerics.survey import SurveyDesign, survey_design

SEEDS = resampling.draw_seeds(jax.random.key(0), 4000)


def test_indices_are_the_high_half_of_the_product():
    bits = np.append(np.random.default_rng(0).integers(0, 2**32, 999), [0, 2**32 - 1])
    for bound in (1, 500, 65_537, 2**31 - 1):
        found = resampling.to_index(jnp.asarray(bits, jnp.uint32), bound)
        np.testing.assert_array_equal(found, [int(b) * bound >> 32 for b in bits])


def test_counts_have_the_multinomial_covariance():
    counts = np.asarray(resampling.resample_counts(SEEDS, SurveyDesign(None, None, 20, 24)))
    assert (counts[:, :20].sum(1) == 20).all()
    assert not counts[:, 20:].any()
    np.testing.assert_allclose(np.cov(counts[:, :20].T), np.eye(20) - 1 / 20, atol=0.08)


def test_streams_are_uniform_and_unrelated():
    first, second = (
        np.asarray(resampling.to_uniform(resampling.random_bits(seed, 100_000), jnp.float64))
        for seed in (SEEDS[0], resampling.substream(SEEDS[0]))
    )
    for pair in ((first[1:], first[:-1]), (first, second)):
        cells = np.histogram2d(*pair, bins=30, range=[[0, 1], [0, 1]])[0]
        assert 0.001 < stats.chisquare(cells.ravel()).pvalue < 0.999


def test_each_stratum_keeps_its_size():
    design = survey_design(jnp.ones(9, bool), strata=jnp.array([5, 5, 2, 2, 2, 9, 9, 9, 9]))
    counts = np.asarray(resampling.resample_counts(SEEDS, design))
    assert (np.add.reduceat(counts, [0, 3, 5], axis=1) == [3, 2, 4]).all()
    np.testing.assert_allclose(counts.mean(0), 1, atol=0.06)


def test_subsets_have_their_size_and_even_chances():
    among = jnp.arange(12) % 4 > 0
    chosen = jax.vmap(lambda seed: resampling.random_subset(seed, among, jnp.asarray(3)))(SEEDS)
    assert (chosen.sum(1) == 3).all()
    np.testing.assert_allclose(chosen.mean(0), among / 3, atol=0.03)


@pytest.mark.parametrize("concentration", [0.05, 1, 1e4, np.inf])
def test_an_alias_table_adds_up_to_its_probabilities(concentration):
    rng, table = np.random.default_rng(0), jax.jit(resampling.alias_table)
    for _ in range(50):
        even = np.isinf(concentration)
        wanted = np.full(37, 1 / 37) if even else rng.dirichlet(np.full(37, concentration))
        keep, alias = (np.asarray(part)[:37] for part in table(np.pad(wanted, (0, 3)), 37))
        found = (keep + np.bincount(alias, 1 - keep, 40)[:37]) / 37
        np.testing.assert_allclose(found, wanted, atol=1e-13)
