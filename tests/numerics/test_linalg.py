"""The forms of the small solvers that a GPU takes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

from jaxwage import device_profile
from jaxwage.numerics import linalg


def _system(size):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size + 2))
    return jnp.asarray(root @ root.T), jnp.asarray(rng.normal(size=(size, 3)))


def _solve(matrix, rhs):
    return linalg.cholesky_solve(linalg.cholesky(matrix), rhs)


@pytest.mark.parametrize("size", [2, 5])
def test_the_wide_forms_give_the_narrow_results(size):
    everything = jax.jit(lambda matrix, rhs: (_solve(matrix, rhs), *linalg.eigh(matrix)))
    narrow = everything(*_system(size))
    with device_profile("gpu"):
        wide = everything(*_system(size))
    for found, expected in zip(wide, narrow, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_the_library_calls_match_the_loops():
    matrix, rhs = _system(5)
    factor = linalg.cholesky(matrix)
    np.testing.assert_allclose(linalg._cholesky_library(jnp.tril(matrix)), factor, rtol=1e-12)
    assert np.isnan(linalg._cholesky_library(-matrix)).any()
    for given, transpose in [(rhs, False), (rhs[:, 0].astype("float32"), True)]:
        found = linalg._solve_library(factor, given, transpose=transpose)
        expected = linalg.solve_lower(factor, given, transpose=transpose)
        np.testing.assert_allclose(found, expected, rtol=1e-10, strict=True)


def test_a_gpu_gets_its_libraries_and_a_cpu_no_lapack():
    batch = jax.tree.map(lambda each: jnp.stack([each, each]), _system(5))
    slopes = jax.jit(jax.vmap(jax.grad(lambda *system: _solve(*system).sum())))
    with device_profile("gpu"):
        cuda, cpu = (
            export.export(slopes, platforms=[name])(*batch).mlir_module()
            for name in ("cuda", "cpu")
        )
    assert "triangular_solve" in cuda
    assert "stablehlo.while" not in cuda
    assert "lapack_" not in cpu
