"""One profile decides how wide a step is, and sweeps divide its budget among their lanes."""

import re
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from benchmarks.gpu.steps import count_steps
from jaxwage import montecarlo, simulate
from jaxwage.errors import InputError
from jaxwage.montecarlo._placement import Placement
from jaxwage.montecarlo._program import Programs, Recipe
from jaxwage.numerics import profile
from jaxwage.numerics.batching import map_chunks, map_rows
from jaxwage.programs.running import run, side_by_side

CARD = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 60 * 10**9})


def seen(key):
    """What a replication is traced under."""
    found = profile.current()
    exact = jax.config.values["jax_default_matmul_precision"] == "highest"
    told = {"wide": found.wide, "lanes": found.lanes, "memory": found.memory, "exact": exact}
    return {name: float(value) for name, value in told.items()} | {"x": jax.random.uniform(key)}


def first_row(study, replications=8, **options):
    table = montecarlo.run(study, replications, progress=False, **options).to_frame()
    return table.iloc[0].to_dict()


def test_it_follows_the_device_unless_it_is_forced(monkeypatch):
    assert profile.profile_of(CARD) == ("gpu", 30 * 10**9, 1) and not profile.is_wide()
    monkeypatch.setenv("JAXWAGE_PROFILE", "gpu")
    assert profile.is_wide()
    with jw.device_profile("cpu"):
        assert not profile.is_wide()
    monkeypatch.setenv("JAXWAGE_PROFILE", "cpu")
    assert not profile.profile_of(CARD).wide
    monkeypatch.setenv("JAXWAGE_PROFILE", "cuda")
    with pytest.raises(InputError, match="JAXWAGE_PROFILE"):
        profile.current()


@pytest.mark.parametrize("given", [{"name": "tpu"}, {"lanes": 0}, {"memory": "2GB"}])
def test_a_bad_option_is_named(given):
    with pytest.raises(InputError, match=next(iter(given))), jw.device_profile(**given):
        pass


def test_no_kernel_asks_for_the_platform():
    package = Path(jw.__file__).parent
    asking = {
        path.relative_to(package).parts[0]
        for path in package.rglob("*.py")
        if re.search(r"default_backend|\.platform\b", path.read_text(encoding="utf-8"))
        and path.name != "profile.py"
    }
    assert asking == {"montecarlo", "programs"}


def test_a_jitted_function_is_traced_again_under_another_profile():
    width = jax.jit(lambda: profile.step_width(3, 1000))
    with jw.device_profile("gpu", lanes=5, memory=8 * 10**6):
        assert width() == 200
    assert width() == 3


@pytest.mark.parametrize(("memory", "steps"), [(8 * 600, 0), (8 * 300, 2), (1, 6 + 60)])
def test_nested_batches_share_the_budget(memory, steps):
    def sums(rows):
        def of_row(row):
            return map_rows(jnp.square, row, elements=10).sum()

        return map_chunks(of_row, rows, chunk=2, elements=100)

    rows = np.arange(60.0).reshape(6, 10)
    with jw.device_profile("gpu", memory=memory):
        found = count_steps(sums, rows)
    assert found.total == steps
    np.testing.assert_array_equal(found.outputs[0], (rows**2).sum(axis=1))


def test_the_threads_of_a_dataframe_function_keep_its_profile():
    with jw.device_profile("gpu", memory=80):
        widths = side_by_side(lambda _: run(lambda: jnp.int32(profile.step_width(1, 2))), "abc", 2)
        assert list(widths) == [5, 5, 5]


def test_a_sweep_divides_its_budget_and_asks_for_full_precision():
    assert first_row(montecarlo.Study(seen)).items() >= {"wide": 0, "exact": 0}.items()
    with jw.device_profile("gpu"):
        row = first_row(montecarlo.Study(seen), 50, memory="1GB")
        assert montecarlo.replay(montecarlo.Study(seen), 0)["exact"]
    assert row.items() >= {"wide": 1, "lanes": 64, "memory": 10**9, "exact": 1}.items()


def test_a_wide_batch_follows_the_memory_and_not_the_work_or_unused_arrays():
    def replicate(key):
        jax.random.normal(key, (10**8,))
        start = jnp.arange(10_000.0)
        return {"x": jax.lax.fori_loop(0, 10**7, lambda _, x: jnp.sin(x), start)[0]}

    study = montecarlo.Study(replicate)
    programs, card = Programs(Recipe(replicate, None, (), "float64")), profile.profile_of(CARD)
    batches = [
        programs.batch(study._cells[0], card._replace(memory=memory), 10**6)
        for memory in (10**8, 16 * 10**8)
    ]
    assert 256 <= batches[0] <= 10**8 / 80_000 and batches[1] == 16 * batches[0]


def test_only_a_gpu_is_asked_to_repeat():
    asked = Placement(None, None, 10**9).compiler_options
    assert asked(CARD)["xla_gpu_exclude_nondeterministic_ops"] and not asked(jax.devices()[0])
    assert not Placement(None, None, 10**9, repeatable=False).compiler_options(CARD)
    jax.jit(jnp.sin).lower(1.0).compile(asked(CARD))  # XLA refuses an option that it lacks.


def test_a_sweep_begun_under_one_profile_goes_on_under_the_other(tmp_path):
    def replicate(key):
        return {"x": map_rows(jnp.sum, jax.random.normal(key, (5, 3)), elements=3)[2]}

    study = montecarlo.Study(replicate)
    montecarlo.run(study, 10, out=tmp_path, progress=False)
    with jw.device_profile("gpu"), warnings.catch_warnings(action="error"):
        grown = montecarlo.run(study, 30, out=tmp_path, progress=False)
    whole = montecarlo.run(study, 30, progress=False)
    pd.testing.assert_frame_equal(grown.to_frame(), whole.to_frame(), rtol=1e-12)


@pytest.mark.parametrize("quarters", [1, 23])
def test_an_economy_has_the_same_paths(quarters):
    dials = simulate.Dynamics(bends=0.01, season_drift=0.02, noise=0.03, persistence=-0.6)

    @jax.jit
    def paths(key):
        return simulate.draw_economy(key, np.full((quarters, 3), 7.25), wage_level=dials).paths

    with jw.device_profile("gpu"):
        wide = count_steps(paths, jax.random.key(0))
    assert wide.total == 0
    for own, other in zip(wide.outputs, jax.tree.leaves(paths(jax.random.key(0))), strict=True):
        np.testing.assert_allclose(own, other, atol=1e-14)
