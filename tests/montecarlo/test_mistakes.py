"""What researchers write in good faith gets the right result, or a warning with the remedy."""

import contextlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxwage.errors import JaxwageWarning
from jaxwage.montecarlo import Study

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("replicate", "message"),
    [
        (lambda key: {"x": RNG.normal(size=9).mean()}, "do not depend on replicate's key"),
        (lambda key: {"x": jax.random.uniform(jax.random.key(1))}, "do not depend on"),
        (lambda key: {"x": jax.random.uniform(key, (3,)) @ RNG.normal(size=3)}, "draws with NumPy"),
    ],
)
def test_numbers_that_do_not_come_from_the_key_are_named(run, replicate, message):
    with pytest.warns(JaxwageWarning, match=message):
        assert message in run(Study(replicate), 3).notes[-1]


def guarded(key, n):
    try:
        return {"x": jax.random.uniform(key, (n,)).mean()}
    except Exception:
        return {"x": float("nan")}


def half_guarded(key, n):
    """The fallback uses the key and n too, and its result is finite."""
    found = n * jax.random.uniform(key)
    with contextlib.suppress(TypeError):
        found = jax.random.uniform(key, (n,)).mean()
    return {"x": found}


@pytest.mark.parametrize("replicate", [guarded, half_guarded])
def test_a_try_does_not_hide_that_a_value_must_be_concrete(run, replicate):
    plain = Study(lambda key, n: {"x": jax.random.uniform(key, (n,)).mean()}, {"n": [4]})
    before = sys.gettrace()
    assert run(Study(replicate, {"n": [4]}), 9).to_frame().equals(run(plain, 9).to_frame())
    assert sys.gettrace() is before


def test_a_try_that_catches_every_replication_is_named(run):
    def replicate(key):
        try:
            return {"x": np.median(np.asarray(jax.random.uniform(key, (5,))))}
        except Exception:
            return {"x": np.nan}

    with pytest.warns(JaxwageWarning, match="A `try` in replicate .* jax.pure_callback"):
        run(Study(replicate), 3)


def test_constants_made_in_32_bits_are_named(run):
    def study(design):
        return Study(lambda key: {"x": (design * jax.random.uniform(key)).sum()})

    with jax.enable_x64(False):
        normal = jax.random.normal(jax.random.key(1), (20,))
        for design in (normal, normal[0], np.asarray(normal), normal > 0):
            with pytest.warns(JaxwageWarning, match="jax_enable_x64"):
                run(study(design), 2)
        for design in (jnp.arange(20), jnp.array([0.5, 2]), np.array([0.1, 0.7])):
            run(study(design), 2)
        run(study(normal), 2, precision="float32")


@pytest.fixture
def default_precision():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.usefixtures("default_precision")
@pytest.mark.parametrize("method", ["sequential", None])
def test_numpy_behind_a_callback_computes_in_float64_on_any_thread(run, method):
    def median(values):
        found = np.median(np.asarray(values))
        assert found.dtype == np.float64
        return found

    def replicate(key):
        x = jax.random.uniform(key, (5001,))
        theirs = jax.pure_callback(median, x[0], x, vmap_method=method)
        return {"theirs": theirs, "ours": jnp.median(x), "spread": jnp.exp(x).std()}

    rows = run(Study(replicate), 200).to_frame()
    assert rows["theirs"].equals(rows["ours"]) and not jax.config.jax_enable_x64


def test_a_callback_that_closes_over_a_grid_value_gets_its_number(run):
    def replicate(key, shift):
        def rival(x):
            try:
                return np.asarray(x) + float(shift)
            except Exception:
                return np.asarray(x)

        x = jax.random.uniform(key)
        return {"x": jax.pure_callback(rival, x, x, vmap_method="sequential") - x}

    rows = run(Study(replicate, {"shift": [0.5, 2.5]}), 3).to_frame()
    np.testing.assert_allclose(rows["x"], rows["shift"])


def test_a_study_that_keeps_a_log_runs_in_small_batches_and_resumes(run, tmp_path):
    log = []

    def replicate(key, shift):
        x = shift + jax.random.uniform(key)
        jax.debug.callback(lambda _: log.append(1), x)
        with contextlib.suppress(AttributeError):
            x = x.to_numpy()
        return {"x": x}

    study = Study(replicate, {"shift": [0.5]})
    run(study, 5, out=tmp_path)
    assert len(log) == 8 and run(study, 9, out=tmp_path).complete
