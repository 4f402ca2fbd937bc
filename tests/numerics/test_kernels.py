import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxwage.numerics import batching, elementary, linalg, padding, sorting
from jaxwage.numerics.iterate import iterate
from jaxwage.numerics.status import Result, Status, first_failure

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sorting_matches_numpy(dtype):
    values = np.append(RNG.normal(size=40).round(1) + 0.01, [np.inf, -np.nan, -np.inf, 0])
    values = values.astype(dtype)
    np.testing.assert_array_equal(sorting.sort(jnp.asarray(values)), np.sort(values))
    np.testing.assert_array_equal(sorting.argsort(values), np.argsort(values, stable=True))


def test_the_logarithm_keeps_every_digit():
    values = np.exp(RNG.uniform(-1, 1, 4000) * np.logspace(-15, np.log10(700), 4000))
    edges = [0.5**0.5, 2**0.5, np.finfo(float).tiny, np.finfo(float).max]
    np.testing.assert_array_max_ulp(elementary.log(values), np.log(values), 2)
    np.testing.assert_array_max_ulp(elementary.log(np.array(edges)), np.log(edges), 2)
    special = elementary.log(np.array([1, 0, -0.0, np.inf, -1, -np.inf, np.nan]))
    np.testing.assert_array_equal(special, [0, -np.inf, -np.inf, np.inf, *[np.nan] * 3])
    assert jax.grad(jax.grad(elementary.log))(4.0) == -1 / 16


def test_sorting_is_differentiable():
    slope = jax.grad(lambda x: sorting.sort(x) @ jnp.arange(3.0))(jnp.array([5.0, -1, 2]))
    np.testing.assert_array_equal(slope, [2, 0, 1])


@pytest.mark.parametrize("size", [1, 6, 7])
def test_small_systems_match_lapack(size):
    root, rhs = RNG.normal(size=(size, size + 2)), RNG.normal(size=size)
    matrix = jnp.asarray(root @ root.T)
    solution = linalg.cholesky_solve(linalg.cholesky(matrix), jnp.asarray(rhs))
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, rhs), rtol=1e-10)
    values, vectors = map(np.asarray, linalg.eigh(matrix))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), rtol=1e-10)
    np.testing.assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-12)
    assert np.isnan(linalg.cholesky(-matrix)).any()


def test_each_lane_stops_by_itself():
    def halve(x):
        return iterate(lambda x: x / 2, x, lambda x: ~(x > 1), max_steps=5)

    values, steps = jax.vmap(halve)(jnp.array([8, jnp.nan, 1024]))
    np.testing.assert_array_equal(values, [1, np.nan, 32])
    np.testing.assert_array_equal(steps, [3, 0, 5])


def test_chunks_and_lanes_change_no_result():
    x = jnp.arange(11.0)
    np.testing.assert_array_equal(batching.map_chunks(jnp.square, x, chunk=4, elements=1), x**2)
    shifted = jax.vmap(lambda v: batching.lane_by_lane(lambda: v + x.sum()))(x)
    np.testing.assert_array_equal(shifted, x + 55)


def test_padded_sizes_are_few_and_tight():
    sizes = np.arange(16, 4097)
    padded = np.array([padding.padded_size(size) for size in sizes])
    assert ((padded >= sizes) & (padded < 1.25 * sizes)).all()
    assert len(set(padded)) == 33


def test_a_batch_counts_its_failures():
    status = first_failure(
        (jnp.array([False, True, False, True]), Status.INVALID_INPUT),
        (jnp.array([False, True, True, False]), Status.SINGULAR),
    )
    lines = Result(status).message.splitlines()
    assert [line[:6] for line in lines] == ["2 of 4", "1 of 4"]


def test_padding_extends_every_axis_and_respects_a_limit():
    padded = padding.pad_to(np.ones((2, 1), int), 3, 2, fill=7)
    assert padded.tolist() == [[1, 7], [1, 7], [7, 7]]
    assert [padding.padded_size(size, limit=100) for size in (97, 101)] == [100, 101]
    assert [padding.group_size(size, 4096, least=64) for size in (9, 256, 257)] == [256, 256, 4096]
    assert [padding.chunk_size(101, most) for most in (0, 50, 101)] == [1, 34, 101]
