"""Limits that only a large sweep, or a small container, meets."""

import itertools
from pathlib import Path

import jax
import pandas as pd
import pytest

from jaxwage import studies
from jaxwage.cli import main
from jaxwage.errors import InputError
from jaxwage.montecarlo import Study, _memory, _store, _workers
from jaxwage.programs import loaded
from tests.montecarlo.test_workers import SOURCE


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="Linux's memory maps")
def test_the_programs_of_a_sweep_of_many_shapes_are_released(run, monkeypatch):
    def replicate(key, n):
        return {"x": jax.random.bits(key, (n,)).max()}

    monkeypatch.setattr(loaded, "_slots", type(loaded._slots)())
    run(Study(replicate, {"n": [1]}), 2, threads=1)
    used, compute = [], _workers.compute
    monkeypatch.setattr(loaded, "_MOST_PROGRAMS", 3)
    monkeypatch.setattr(
        _workers, "compute", lambda *a: used.append(loaded.maps_used()) or compute(*a)
    )
    assert run(Study(replicate, {"n": range(2, 11)}), 2, threads=1).complete
    assert max(used) - used[0] < 5 * (used[1] - used[0])


def test_a_shard_reads_only_its_own_chunks(tmp_path, monkeypatch, capsys):
    (tmp_path / "own.py").write_text(SOURCE)
    command = ["run", str(tmp_path / "own.py"), "--out", str(tmp_path), "--replications", "90"]
    read, is_sound = [], _store.Store._is_sound
    monkeypatch.setattr(_store.Store, "_is_sound", lambda *a: read.append(a) or is_sound(*a))
    assert [main([*command, "--shard", shard]) for shard in ("1/3", "2/3")] == [0, 0]
    assert not read and "60 replications are still missing" in capsys.readouterr().out
    victim = next(tmp_path.glob("chunks/*"))
    victim.write_bytes(b"")
    main([*command, "--shard", "3/3"])  # The last one finds that the names promised too much.
    assert "still missing" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("groups", "files", "variables"),
    [
        ("0::/job/step", {"job/memory.max": 2**30, "job/step/memory.max": "max"}, {}),
        ("0::/not/mounted/here", {"memory.max": 2**30}, {}),
        ("5:cpu:/a\n4:memory:/b", {"memory/b/memory.limit_in_bytes": 2**30}, {}),
        ("", {}, {"SLURM_MEM_PER_NODE": "1024"}),
        (
            "",
            {},
            {"SLURM_MEM_PER_CPU": "256", "SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_NODE": "0"},
        ),
    ],
)
def test_the_budget_respects_a_container_or_a_job(
    run, blocked, tmp_path, monkeypatch, groups, files, variables
):
    for name, text in {"own": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    budgets, compute = set(), _workers.compute
    monkeypatch.setattr(
        _workers, "compute", lambda *a: budgets.add(a[1].placement.memory) or compute(*a)
    )
    run(blocked, 10), run(blocked, 10, memory="50GB")
    assert budgets == {2**28, 2**30}
    with pytest.raises(InputError, match="Store them with out="):
        run(blocked, 20_000_000)


@pytest.mark.parametrize("values", [range(10**30), itertools.count()])
def test_an_endless_column_is_refused_before_it_is_expanded(values):
    with pytest.raises(InputError, match="limit of 100,000"):
        Study(lambda key, n: {}, {"n": values})


@pytest.mark.parametrize("factory", [studies.bootstrap_size, studies.hazard_coverage])
def test_so_is_a_ready_made_studys(factory):
    with pytest.raises(InputError, match="over 100,000 values"):
        factory(range(10**12))


def test_pandas_reads_all_columns_of_cells_with_different_outputs(run, tmp_path):
    def replicate(key, k):
        return {"beta": jax.random.uniform(key, (k,))}

    for sizes in ([2], [1, 2, 3]):
        sweep = run(Study(replicate, {"k": sizes}), 3, out=tmp_path)
    plain = pd.read_parquet(tmp_path / "chunks").sort_values(["k", "replication"])
    pd.testing.assert_frame_equal(plain.reset_index(drop=True), sweep.to_frame())
