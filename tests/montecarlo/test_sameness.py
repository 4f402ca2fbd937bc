"""No table is made by two versions of a study."""

import dataclasses
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxwage import montecarlo
from jaxwage.errors import InputError, JaxwageWarning
from jaxwage.montecarlo import Study, _run
from jaxwage.montecarlo._ranges import outermost
from jaxwage.montecarlo.versions import versions

HELPER = {}
GRID = {"effect": [0.0, 0.25]}


@pytest.fixture
def upgrade(monkeypatch):
    return lambda name="later": monkeypatch.setitem(versions(), "jax", name)


def power(scale, **options):
    """The scale is read from a global, so that no captured option gives it away."""
    HELPER["scale"] = scale

    def replicate(key, effect):
        return {"x": effect * HELPER["scale"] + jax.random.uniform(key)}

    return Study(replicate, GRID, **options)


def rewritten():
    return Study(lambda key, effect: {"x": jax.random.uniform(key) + effect / 1.0}, GRID)


def trimmed(factor):
    HELPER["factor"] = factor

    def estimator(wages, trim):
        assert wages.dtype == np.float64
        return scipy.stats.trim_mean(np.asarray(wages), HELPER["factor"] * float(trim))

    def replicate(key, trim):
        wages = jax.random.uniform(key, (20,))
        return {"x": jax.pure_callback(estimator, wages[0], wages, trim, vmap_method="sequential")}

    return Study(replicate, {"trim": [0.0, 0.1]})


def test_after_an_upgrade_every_cell_is_sampled_and_the_count_is_given(run, tmp_path, upgrade):
    run(power(1.0), 500, out=tmp_path, chunk_size=70)
    upgrade()
    with pytest.raises(InputError, match=r"other numbers for the cell effect=0\.25"):
        run(power(2.0), 600, out=tmp_path)
    said = "400 stored replications of 2 cells, 200 in each, were recomputed"
    with pytest.warns(JaxwageWarning, match=said):
        assert said in run(rewritten(), 600, out=tmp_path).notes[-1]


def test_the_sample_is_whole_with_batches_of_one(run, tmp_path, upgrade):
    def study():
        return Study(lambda key: {"reject": jax.random.uniform(key) > HELPER["level"]}, batch=1)

    HELPER["level"] = 0.95
    run(study(), 250, out=tmp_path)
    upgrade()
    HELPER["level"] = 0.9
    with pytest.raises(InputError, match="other numbers"):
        run(study(), 300, out=tmp_path)


@pytest.mark.parametrize("seed", range(20))
def test_the_ends_of_stored_ranges(seed):
    rng = np.random.default_rng(seed)
    covered = [(int(a), int(a + rng.integers(1, 9))) for a in rng.integers(40, size=seed % 6)]
    position, count = int(rng.integers(20)), int(rng.integers(1, 15))
    rows = sorted({row for span in covered for row in range(*span) if row >= position})
    for last, expected in ((False, rows[:count]), (True, rows[-count:])):
        span = outermost(covered, position, count, last=last) or (0, 0)
        assert [row for row in rows if row in range(*span)] == expected


def test_an_edit_behind_a_callback_is_seen_in_any_cell(run, tmp_path):
    run(trimmed(1), 30, out=tmp_path)
    assert "60 stored replications of 2 cells" in run(trimmed(1), 40, out=tmp_path).notes[-1]
    with pytest.raises(InputError, match=r"other numbers for the cell trim=0\.1"):
        run(trimmed(4), 50, out=tmp_path)


def test_a_primitive_of_the_users_is_checked_by_its_numbers(run, tmp_path):
    def study(function):
        own = Primitive("own")
        own.def_abstract_eval(lambda x: x)
        batching.defvectorized(own)
        mlir.register_lowering(own, mlir.lower_fun(function, multiple_results=False))
        return Study(lambda key: {"x": own.bind(jax.random.uniform(key))})

    run(study(jnp.sin), 5, out=tmp_path)
    with pytest.raises(InputError, match="other numbers"):
        run(study(jnp.cos), 9, out=tmp_path)


def test_stored_cells_outside_the_grid_are_checked(run, tmp_path):
    def study(sigma, size):
        def replicate(key, law, n):
            z = jax.random.uniform(key, (n,))
            return {"x": (HELPER["sigma"] * z if law == "wide" else z).mean()}

        HELPER["sigma"] = sigma
        return Study(replicate, {"law": ["plain", "wide"], "n": [size]})

    run(study(0.5, 2), 5, out=tmp_path)
    with pytest.raises(InputError, match="law='wide', n=2"):
        run(study(1.5, 3), 5, out=tmp_path)


def test_a_vmap_rule_is_part_of_a_study(run, tmp_path):
    def study(shift, least=0):
        estimator = HELPER["estimator"] = jax.custom_batching.custom_vmap(lambda x: x)
        estimator.def_vmap(lambda size, _, x: (x + shift * (size > least), True))
        return Study(lambda key: {"x": HELPER["estimator"](jax.random.uniform(key))})

    run(study(5.0), 9, out=tmp_path)
    assert run(study(5.0), 12, out=tmp_path).complete
    with pytest.raises(InputError, match="something else"):
        run(study(0.0), 20, out=tmp_path)
    for shift in (5, 0):
        assert run(study(shift, least=2), 9).to_frame()["x"].mean() // 1 == shift


def _step(total, _):
    return total + HELPER["step"], None


@jax.jit
def _helper():
    return HELPER["step"]


def test_a_global_that_a_scan_body_or_a_jitted_helper_reads_is_seen(run, tmp_path):
    def replicate(key):
        total = jax.lax.scan(_step, 0.0, length=3)[0] + _helper()
        return {"total": total, "x": jax.random.uniform(key)}

    for step in (1.0, 2.0):
        HELPER["step"] = step
        sweep = run(Study(replicate), 2, out=tmp_path / str(step))
        assert sweep.to_frame()["total"][0] == sweep.replay(0)["total"] == 4 * step
    with pytest.raises(InputError, match="something else"):
        run(Study(replicate), 4, out=tmp_path / "1.0")


def test_loading_and_replaying_with_an_edited_study_warn(run, tmp_path):
    sweep = run(power(1.0), 5, out=tmp_path)
    assert montecarlo.load(tmp_path, power(1.0)).notes == sweep.notes
    with pytest.warns(JaxwageWarning, match="another version of the study"):
        loaded = montecarlo.load(tmp_path, power(100.0))
    assert "another version" in loaded.notes[-1]
    with pytest.warns(JaxwageWarning, match="now gives other numbers"):
        loaded.replay(3, effect=0.25)


@pytest.mark.parametrize("same", [True, False])
def test_jobs_that_start_together_under_other_libraries_are_compared_at_the_end(
    run, tmp_path, upgrade, monkeypatch, same
):
    first, folder = tmp_path / "first", tmp_path / "shared"
    run(power(1.0), 20, out=first, shard="1/2")
    folder.mkdir()
    shutil.copy(first / "manifest.json", folder)
    fill = _run._fill

    def fill_beside_the_other(*arguments):
        fill(*arguments)
        shutil.copytree(first / "chunks", folder / "chunks", dirs_exist_ok=True)

    monkeypatch.setattr(_run, "_fill", fill_beside_the_other)
    upgrade()
    with pytest.warns(JaxwageWarning, match="no replications to compare"):
        if same:
            assert "20 stored" in run(rewritten(), 20, out=folder, shard="2/2").notes[-1]
            return
        with pytest.raises(InputError, match="now mixes the two"):
            run(power(2.0), 20, out=folder, shard="2/2")
    with pytest.raises(InputError, match="other numbers"):
        run(power(2.0), 20, out=folder, shard="2/2")


def test_another_summary_is_the_same_study(run, tmp_path):
    run(power(1.0), 5, out=tmp_path)
    other = dataclasses.replace(power(1.0), summarize=lambda sweep: sweep.grid)
    assert montecarlo.load(tmp_path, other).tidy().shape == (2, 1)
