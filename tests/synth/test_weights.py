import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxwage import synth
from jaxwage.errors import InputError, PrecisionError
from tests.synth import oracle

ROWS, DONORS = 8, 12
KEY = jax.random.key(0)


def padded(donors, treated):
    """Every problem in one shape, with NaN under the masks."""
    rows, count = donors.shape
    matrix, vector = np.full((ROWS, DONORS), np.nan), np.full(ROWS, np.nan)
    matrix[:rows, :count], vector[:rows] = donors, treated
    masks = {"donor_mask": np.arange(DONORS) < count, "row_mask": np.arange(ROWS) < rows}
    return matrix, vector, masks


def fit(donors, treated):
    matrix, vector, masks = padded(donors, treated)
    return synth.simplex_weights(matrix, vector, **masks)


def problem(kind, seed):
    rng = np.random.default_rng(seed)
    donors, treated = rng.normal(size=(ROWS, DONORS)), rng.normal(size=ROWS)
    return {
        "plain": (donors, treated),
        "few donors": (donors[:, :3], treated),
        "one donor": (donors[:, :1], treated),
        "one date": (donors[:1], treated[:1]),
        "inside": (donors[:3], donors[:3, :5].mean(axis=1)),
        "duplicates": (np.tile(donors[:, :6], 2), treated),
        "collinear": (donors[:, :2] @ rng.normal(size=(2, DONORS)), treated),
        "equals a donor": (donors, donors[:, 4]),
        "all equal": (np.ones((ROWS, DONORS)), np.ones(ROWS)),
        "whole numbers": (np.round(donors[:4]), np.round(treated[:4])),
    }[kind]


KINDS = ["plain", "few donors", "one donor", "one date", "inside", "duplicates", "collinear"]


@pytest.mark.parametrize("kind", [*KINDS, "equals a donor", "all equal", "whole numbers"])
def test_simplex_is_optimal_whatever_the_order_and_units(kind):
    for seed in range(20):
        donors, treated = problem(kind, seed)
        ours, count = fit(donors, treated), donors.shape[1]
        best = np.mean((donors @ oracle.simplex(donors, treated) - treated) ** 2)
        assert ours.ok
        assert ours.optimality_gap < 1e-10
        assert ours.weights.min() >= 0
        np.testing.assert_allclose([ours.loss, ours.weights.sum()], [best, 1], atol=1e-11)
        turned = fit(1e9 * (donors[:, ::-1] + 3), 1e9 * (treated + 3))
        np.testing.assert_allclose(turned.weights[:count][::-1], ours.weights[:count], atol=1e-8)


def test_ties_take_the_least_norm():
    donors, treated = problem("inside", 1)
    constraint = {"type": "eq", "fun": lambda w: np.append(donors @ w - treated, w.sum() - 1)}
    start, bounds = np.full(DONORS, 1 / DONORS), [(0, 1)] * DONORS
    least = minimize(lambda w: w @ w, start, bounds=bounds, constraints=constraint, tol=1e-14)
    np.testing.assert_allclose(fit(donors, treated).weights, least.x, atol=1e-6)


@jax.jit
def slope_of_weights(matrix, vector, masks, direction):
    def score(step):
        moved = synth.simplex_weights(matrix + step * direction, vector, **masks)
        return moved.weights @ np.arange(DONORS)

    return jax.grad(score)(0.0)


@pytest.mark.parametrize("kind", ["plain", "inside", "duplicates"])
def test_gradient_matches_differences(kind):
    matrix, vector, masks = padded(*problem(kind, 3))
    direction = np.tile(np.random.default_rng(0).normal(size=(ROWS, 6)), 2)
    up, down = (
        synth.simplex_weights(matrix + step * direction, vector, **masks).weights
        for step in (1e-6, -1e-6)
    )
    expected = (up - down) @ np.arange(DONORS) / 2e-6
    ours = slope_of_weights(matrix, vector, masks, direction)
    np.testing.assert_allclose(ours, expected, rtol=1e-5)


def test_bad_input():
    donors, treated = problem("plain", 0)
    assert not synth.simplex_weights(donors, treated, donor_mask=np.zeros(DONORS, bool)).ok
    assert "NaN" in synth.simplex_weights(donors, treated * np.inf).message
    with pytest.raises(InputError, match="treated has shape"):
        synth.simplex_weights(donors.T, treated)
    with pytest.raises(InputError, match="limit of 5,000"):
        synth.simplex_weights(np.zeros((5001, 1)), np.zeros(5001))
    with pytest.raises(InputError, match="effort=0"):
        synth.nested_weights(KEY, donors, treated, donors, treated, effort=0)
    with jax.enable_x64(False), pytest.raises(PrecisionError):
        synth.simplex_weights(donors, treated)
