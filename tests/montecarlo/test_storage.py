"""Stored sweeps resume, grow, refuse strangers and survive accidents."""

import dataclasses
import errno
import json
import os
import pickle
import runpy
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxwage import montecarlo
from jaxwage.errors import InputError, JaxwageError, JaxwageWarning
from jaxwage.montecarlo import Study, _store, _workers
from jaxwage.montecarlo.versions import versions

STORED = Path(__file__).parent / "stored"


@pytest.fixture
def computed(monkeypatch):
    """The number of replications in each chunk that gets computed."""
    sizes, compute = [], _workers.compute

    def counting(*arguments, **options):
        chunk = compute(*arguments, **options)
        sizes.append(chunk.stop - chunk.start)
        return chunk

    monkeypatch.setattr(_workers, "compute", counting)
    return sizes


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same(left, right):
    pd.testing.assert_frame_equal(left.to_frame(), right.to_frame(), check_exact=True)


def scaled(factor):
    return Study(lambda key: {"x": factor * jax.random.uniform(key)})


def test_a_folder_loads_whole_and_is_plain_parquet(run, study, tmp_path, monkeypatch):
    sweep = run(study, 50, out=tmp_path / "a" / "b", chunk_size=20, seed=4)
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, None)
    loaded = montecarlo.load(sweep.path)
    assert_same(loaded, sweep)
    monkeypatch.undo()
    assert_same(loaded, run(study, 50, seed=4))
    plain = pd.read_parquet(sweep.path / "chunks").sort_values(["effect", "replication"])
    pd.testing.assert_frame_equal(plain.reset_index(drop=True), sweep.to_frame())
    manifest = json.loads((sweep.path / "manifest.json").read_text())
    assert [manifest[k] for k in ("format_version", "seed", "precision")] == [1, 4, "float64"]
    assert [cell["values"] for cell in manifest["cells"]] == sweep.grid.to_dict("records")
    assert manifest["versions"][0]["jax"] == jax.__version__


def test_every_kind_of_grid_value_survives_storage(run, tmp_path):
    grid = {"df": [3, np.inf], "label": ["a/b", None, True]}
    sweep = run(
        Study(lambda key, df, label: {"x": jax.random.uniform(key) / df}, grid), 2, out=tmp_path
    )
    assert_same(montecarlo.load(tmp_path), sweep)
    assert sweep.grid["label"].tolist() == ["a/b", None, True] * 2


def test_running_again_computes_only_what_is_new(run, blocked, tmp_path, computed):
    run(blocked, 23, out=tmp_path)
    before = contents(tmp_path)
    run(blocked, 23, out=tmp_path)
    assert len(run(blocked, 5, out=tmp_path).to_frame()) == 10
    assert sum(computed) == 46
    assert contents(tmp_path) == before
    wider = dataclasses.replace(blocked, grid={"scale": [1.0, 2.0, 3.0]})
    run(wider, 40, out=tmp_path)
    assert sum(computed) == 120
    assert all(path.read_bytes() == old for path, old in before.items() if path.suffix != ".json")
    assert_same(montecarlo.load(tmp_path), run(wider, 40))


def test_a_run_on_other_cells_keeps_the_stored_ones(run, blocked, tmp_path):
    run(blocked, 20, out=tmp_path)
    other = run(dataclasses.replace(blocked, grid={"scale": [3.0]}), 10, out=tmp_path)
    assert len(other.to_frame()) == 10
    sizes = montecarlo.load(tmp_path).to_frame().groupby("scale").size()
    assert sizes.to_dict() == {1: 20, 2: 20, 3: 10}


@pytest.mark.parametrize("damage", ["truncated", "flipped", "empty", "deleted", "foreign"])
def test_a_damaged_chunk_is_reported_and_recomputed(run, blocked, tmp_path, computed, damage):
    folder = tmp_path / "sweep"
    run(blocked, 30, out=folder, chunk_size=10)
    victim = sorted(folder.glob("chunks/*"))[1]
    data = bytearray(victim.read_bytes())
    data[len(data) // 4] ^= 1
    victim.write_bytes({"truncated": data[:-9], "flipped": data}.get(damage, b""))
    if damage in ("deleted", "foreign"):
        victim.unlink()
    if damage == "foreign":
        run(blocked, 30, out=tmp_path / "other", chunk_size=10, seed=1)
        shutil.copy(sorted(tmp_path.glob("other/chunks/*"))[1], folder / "chunks")
    with pytest.warns(JaxwageWarning, match="10 of 60 replications are missing"):
        partial = montecarlo.load(folder)
    assert partial.missing()[["first", "last", "missing"]].to_numpy().tolist() == [[10, 19, 10]]
    assert len(partial.to_frame()) == 50
    computed.clear()
    mended = run(blocked, 30, out=folder)
    assert computed == [10]
    assert_same(mended, run(blocked, 30))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"seed": 1}, "its seed is 0, not 1"),
        ({}, {"precision": "float32"}, "its precision"),
        ({"block": 5}, {}, "its block is 10, not 5"),
        ({"replicate": lambda key, shared_key: {"own": 1}, "grid": None}, {}, "the columns"),
        ({"replicate": lambda key, shared_key, scale: {"own": scale}}, {}, "something else"),
        (
            {"replicate": lambda key, shared_key, scale: {"own": scale}, "grid": {"scale": 9.0}},
            {},
            "something else",
        ),
    ],
)
def test_another_sweep_is_refused_and_nothing_changes(
    run, blocked, tmp_path, change, options, message
):
    run(blocked, 10, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        run(dataclasses.replace(blocked, **change), 20, out=tmp_path, **options)
    assert contents(tmp_path) == before


def test_captured_options_are_part_of_a_study(run, tmp_path):
    run(scaled(2.0), 5, out=tmp_path / "number")
    assert run(scaled(2.0), 9, out=tmp_path / "number").complete
    with pytest.raises(InputError, match=r"its factor is 2\.0, not 3\.0"):
        run(scaled(3.0), 9, out=tmp_path / "number")
    first = run(scaled(np.array([1.0, 2.0])), 5, out=tmp_path / "array").to_frame()
    with pytest.raises(InputError, match="its factor is"):
        run(scaled(np.array([1.0, 2.001])), 5, out=tmp_path / "array")
    second = run(scaled(np.array([1.0, 4.0])), 5).to_frame()  # Nor is a compiled program reused.
    np.testing.assert_array_equal(second["x[1]"], 2 * first["x[1]"])


def test_a_change_inside_a_host_callback_is_noticed(run, tmp_path):
    def through(function):
        def replicate(key):
            x = jax.random.uniform(key, dtype="float32")
            return {"x": jax.pure_callback(function, x, x, vmap_method="expand_dims")}

        return Study(replicate)

    run(through(np.sin), 5, out=tmp_path)
    assert run(through(np.sin), 9, out=tmp_path).complete
    with pytest.raises(InputError, match="other numbers"):
        run(through(np.cos), 12, out=tmp_path)


def test_comments_names_and_titles_are_not_part_of_a_study(run, tmp_path, computed):
    source = (
        "import jax\nfrom jaxwage.montecarlo import Study\n"
        "@jax.jit\ndef draw(key):\n    return jax.nn.relu(jax.random.normal(key))\n"
        "study = Study(lambda key: {'x': draw(key)}, name='draw')\n"
    )
    edited = "# A comment.\n\n" + source.replace("draw", "simulate")
    for name, text in (("first.py", source), ("second.py", edited)):
        (tmp_path / name).write_text(text)
        run(runpy.run_path(str(tmp_path / name))["study"], 10, out=tmp_path / "sweep")
    assert sum(computed) == 10


def test_under_other_libraries_the_numbers_decide(run, tmp_path, monkeypatch):
    run(Study(lambda key: {"x": 2 * jax.random.uniform(key)}), 10, out=tmp_path)
    monkeypatch.setitem(versions(), "jaxwage", "9.9")
    with pytest.raises(InputError, match="other numbers"):
        run(Study(lambda key: {"x": 3 * jax.random.uniform(key)}), 20, out=tmp_path)
    rewritten = Study(lambda key: {"x": jax.random.uniform(key) / 0.5})
    with pytest.warns(JaxwageWarning, match="goes on under jaxwage 9"):
        run(rewritten, 20, out=tmp_path)
    assert run(rewritten, 30, out=tmp_path).complete


@pytest.mark.parametrize(
    ("accident", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space"), JaxwageError)],
)
@pytest.mark.parametrize("writes", [0, 1, 4])
def test_ctrl_c_and_a_full_disk_leave_a_folder_that_resumes(
    run, blocked, tmp_path, monkeypatch, computed, accident, raised, writes
):
    left = iter(range(writes))

    def fsync(descriptor):
        if next(left, None) is None:
            os.ftruncate(descriptor, 100)
            raise accident

    with monkeypatch.context() as patch, pytest.raises(raised):
        patch.setattr(os, "fsync", fsync)
        run(blocked, 50, out=tmp_path, chunk_size=10)
    assert len(contents(tmp_path)) == writes  # The manifest, whole chunks, and no scraps.
    computed.clear()
    resumed = run(blocked, 50, out=tmp_path)
    assert sum(computed) == 100 - 10 * max(writes - 1, 0)
    assert_same(resumed, run(blocked, 50))


def test_shards_share_the_work_and_loading_names_the_rest(run, blocked, tmp_path, computed):
    for shard in ("1/3", (2, 3)):
        assert not run(blocked, 95, out=tmp_path, shard=shard).complete
    with pytest.warns(JaxwageWarning, match=f"{190 - sum(computed)} of 190"):
        assert montecarlo.load(tmp_path).missing()["missing"].sum() == 190 - sum(computed)
    run(blocked, 95, out=tmp_path, shard="3/3")
    run(blocked, 95, out=tmp_path, shard="0/3")  # The same share, for arrays that count from 0.
    assert sum(computed) == 190
    assert_same(montecarlo.load(tmp_path), run(blocked, 95))


def test_overlapping_chunks_count_once(run, blocked, tmp_path):
    for name, size in (("a", 7), ("b", 20)):
        run(blocked, 35, out=tmp_path / name, chunk_size=size)
    shutil.copytree(tmp_path / "b", tmp_path / "a", dirs_exist_ok=True)
    assert_same(montecarlo.load(tmp_path / "a"), run(blocked, 35))


def test_what_is_not_a_sweep_is_refused(run, study, blocked, tmp_path):
    with pytest.raises(InputError, match="holds no sweep"):
        montecarlo.load(tmp_path)
    run(blocked, 10, out=tmp_path)
    manifest = tmp_path / "manifest.json"
    with pytest.raises(InputError, match="made by another study"):
        montecarlo.load(tmp_path, study)
    with pytest.raises(InputError, match="is a file"):
        run(blocked, 10, out=manifest)
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 2}))
    with pytest.raises(InputError, match="Upgrade jaxwage"):
        montecarlo.load(tmp_path)
    manifest.write_text("{")
    with pytest.raises(InputError, match="damaged"):
        run(blocked, 10, out=tmp_path)
    manifest.unlink()
    with pytest.raises(InputError, match="holds chunks but no manifest"):
        run(blocked, 10, out=tmp_path)


def test_a_summary_reads_one_file_at_a_time(run, study, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxwage.montecarlo._results._MOST_ROWS", 100)
    sweep = run(study, 1000, out=tmp_path, chunk_size=100)
    opened, columns = [], _store.Store._columns
    monkeypatch.setattr(_store.Store, "_columns", lambda *a: opened.append(1) or columns(*a))
    for count, chunk in enumerate(sweep.chunks(), start=1):
        assert len(chunk) <= 100
        assert len(opened) <= count + 1
    assert len(opened) == 20


def test_a_frame_beyond_memory_is_refused_but_summarised(run, study, tmp_path, monkeypatch):
    sweep = run(study, 1000, out=tmp_path)
    monkeypatch.setattr("jaxwage.montecarlo._sweep.host_memory", lambda: 150_000)
    with pytest.raises(InputError, match="go through chunks"):
        sweep.to_frame()
    assert len(sweep.to_frame("estimate")) == 2000
    assert set(sweep.performance("effect")["replications"]) == {1000}


def test_a_stored_folder_of_version_1_opens_whole():
    frame = montecarlo.load(STORED / "version-1").to_frame()
    expected = pd.read_csv(STORED / "version-1.csv", engine="pyarrow")  # It parses floats exactly.
    pd.testing.assert_frame_equal(frame, expected, check_exact=True)


@pytest.mark.filterwarnings("ignore:.*goes on under")
def test_a_stored_folder_of_version_1_resumes(run, tmp_path, computed):
    study = runpy.run_path(str(STORED / "version_1.py"))["study"]
    shutil.copytree(STORED / "version-1", tmp_path / "sweep")
    grown = run(study, 15, seed=11, out=tmp_path / "sweep").to_frame()
    assert sum(computed) == 2 * (15 - 10)
    pd.testing.assert_frame_equal(grown, run(study, 15, seed=11).to_frame(), rtol=1e-12)
