"""The blockwise bootstrap gives the plain one's draws, whatever the padding."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxwage import inequality
from jaxwage.inequality._blockwise import blockwise_bootstrap, in_blocks
from jaxwage.numerics.padding import pad_to
from jaxwage.programs.running import run

KEY, INDICES = jax.random.key(3), (inequality.Gini(), inequality.Theil())


@pytest.mark.parametrize("size", [1, 1024, 1025, 3072])
def test_the_draws_are_those_of_bootstrap(size):
    rng = np.random.default_rng(size)
    # Ties at the top, which is also the wage that stands in the padding.
    wages = pad_to(np.sort(np.minimum(rng.lognormal(3, 0.5, size).round(), 40)), 3072)
    weights = pad_to(rng.uniform(1, 3, size), 3072)
    options = {"weights": weights, "index": INDICES, "draws": 11}
    plain = run(inequality.bootstrap, KEY, wages, **options)
    found = run(blockwise_bootstrap, KEY, in_blocks(wages, weights), INDICES, 11)
    assert [bool(each.ok) for each in found] == [size > 1] * 2
    for own, expected in zip(jax.tree.leaves(found), jax.tree.leaves(plain), strict=True):
        assert_allclose(own, expected, rtol=1e-8, atol=1e-12)


@pytest.mark.slow
@pytest.mark.optimized
def test_nearly_equal_wages_keep_their_standard_errors():
    wages, weights = pad_to(np.repeat([10, 10.001], 50), 3072), pad_to(np.ones(100), 3072)
    gini, theil = run(blockwise_bootstrap, KEY, in_blocks(wages, weights), INDICES, 11)
    # With two wages a and b in equal shares, the scores have closed forms in d = (b - a) / (b + a).
    d = 0.001 / 20.001
    assert gini.std_error == pytest.approx(d**2 / 2 / 99**0.5, rel=1e-5, abs=0)
    assert theil.std_error == pytest.approx(2 * d**3 / 3 / 99**0.5, rel=1e-5, abs=0)
