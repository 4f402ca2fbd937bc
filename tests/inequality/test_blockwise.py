"""The blockwise bootstrap gives the plain one's draws, whatever the padding."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxwage import inequality
from jaxwage.inequality import _blockwise
from jaxwage.numerics.padding import pad_to
from jaxwage.programs.running import run

KEY, INDICES = jax.random.key(3), (inequality.Gini(), inequality.Theil())


@pytest.mark.parametrize("size", [1, 1024, 1025, 3072])
def test_the_draws_are_those_of_bootstrap(size):
    rng = np.random.default_rng(size)
    # Ties at the top, which is also the wage that stands in the padding.
    wages = pad_to(np.minimum(rng.lognormal(3, 0.5, size).round(), 40), 3072)
    weights = pad_to(rng.uniform(1, 3, size), 3072)
    options = {"weights": weights, "index": INDICES, "draws": 11}
    plain = run(inequality.bootstrap, KEY, wages, **options)
    found = run(_blockwise.blockwise_bootstrap, KEY, wages, **options)
    assert [bool(each.ok) for each in found] == [size > 1] * 2
    for own, expected in zip(jax.tree.leaves(found), jax.tree.leaves(plain), strict=True):
        assert_allclose(own, expected, rtol=1e-8, atol=1e-12)
