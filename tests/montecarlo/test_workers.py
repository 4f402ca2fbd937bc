"""Threads, several devices and a real Dask cluster give the numbers of one thread."""

import importlib
import json
import os
import subprocess
import sys
import threading
import time
import uuid
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pandas as pd
import pyarrow.parquet as pq
import pytest

import jaxwage
from jaxwage import montecarlo
from jaxwage.cli import main
from jaxwage.errors import JaxwageError
from jaxwage.montecarlo import Study, _cluster, _compute, _cost, _schedule, _store, _workers

SOURCE = """
import jax
from jaxwage import montecarlo

def replicate(key, shared_key, scale):
    return {"own": scale * jax.random.uniform(key), "shared": jax.random.uniform(shared_key)}

study = montecarlo.Study(replicate, {"scale": [1.0, 2.0]}, block=10)
"""


def assert_same(left, right):
    pd.testing.assert_frame_equal(left.to_frame(), right.to_frame(), check_exact=True)


def test_every_core_computes_with_no_set_up(run, blocked, monkeypatch):
    together, compute = threading.Barrier(3, timeout=60), _workers.compute
    monkeypatch.setattr(_workers, "cores", lambda: 3)
    monkeypatch.setattr(_workers, "compute", lambda *a, **k: (together.wait(), compute(*a, **k))[1])
    assert run(blocked, 30, chunk_size=10).complete


def test_all_devices_are_used_in_both_precisions(run, blocked, tmp_path):
    script = SOURCE + (
        "for p in ('float64', 'float32'):\n"
        "    montecarlo.run(study, 95, out=p, precision=p, chunk_size=10, progress=False)\n"
        "from jaxwage.programs.loaded import _slots\n"
        "kernels = [slot.program.compiled for slot in _slots.values()]\n"
        "used = {d for kernel in kernels for d in kernel.output_shardings[0].device_set}\n"
        "assert used == set(jax.devices())\n"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    # The second process loads each device's programs.
    for folder in (tmp_path / "first", tmp_path):
        folder.mkdir(exist_ok=True)
        subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, check=True)
    for precision in ("float64", "float32"):
        footers = [pq.read_metadata(path) for path in tmp_path.glob(f"{precision}/chunks/*")]
        assert len({json.loads(f.metadata[b"jaxwage"])["device"] for f in footers}) == 3
        assert_same(montecarlo.load(tmp_path / precision), run(blocked, 95, precision=precision))


def test_a_chunk_ends_when_its_time_is_up(run, blocked, tmp_path, monkeypatch):
    expected = run(blocked, 95)
    monkeypatch.setattr(_compute, "MOST_CHUNK_SECONDS", 0)
    monkeypatch.setattr(_schedule, "_chunk_seconds", lambda *_: 1e6)
    assert_same(run(blocked, 95, out=tmp_path), expected)
    assert len(list(tmp_path.glob("chunks/*"))) == 20


def test_lapack_is_kept_from_spreading_over_threads():
    def cost(size):
        return _cost.estimate_cost(jax.make_jaxpr(jnp.linalg.cholesky)(jnp.eye(size)))

    for size in (2, 40):
        assert not _cost.needs_all_threads(cost(size), _cost.narrow_batch(cost(size), 10**9))
    assert _cost.needs_all_threads(cost(40), 1000)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        # With the dashboard off, the scheduler still serves a health check; give it a free port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_class=distributed.Nanny,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def test_the_test_cluster_listens_on_the_loopback_address_alone(client):
    import psutil

    processes = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
    sockets = [socket for process in processes for socket in process.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_a_chunk_that_dask_gives_up_on_gets_a_remedy(run, blocked, client, monkeypatch):
    from distributed import KilledWorker

    def give_up(*_):
        raise KilledWorker("chunk", None, 3)

    monkeypatch.setattr("jaxwage.montecarlo._run.drain", give_up)
    with pytest.raises(JaxwageError, match="lack of memory"):
        run(blocked, 10, client=client)


def test_a_cluster_gets_float64_closures_whole(run, client):
    third = jnp.array([1 / 3])
    study = Study(lambda key: {"x": third[0] + jax.random.uniform(key)})
    assert_same(run(study, 50, client=client, chunk_size=10), run(study, 50))


def test_the_command_line_computes_on_a_scheduler(run, blocked, client, tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(SOURCE)
    expected = run(blocked, 35)
    monkeypatch.setenv("JAXWAGE_CACHE", "off")
    monkeypatch.setattr("jaxwage.montecarlo._run.local_workers", None)
    options = ["--replications", "35", "--scheduler", client.scheduler.address, "--quiet"]
    assert main(["run", str(tmp_path / "own.py"), "--out", str(tmp_path), *options]) == 0
    assert_same(montecarlo.load(tmp_path), expected)


def test_a_worker_killed_in_mid_run_loses_nothing(run, blocked, client, tmp_path, monkeypatch):
    import psutil

    expected = run(blocked, 205)
    before = client.run(os.getpid)
    victim, add, stored = psutil.Process(next(iter(before.values()))), _store.Store.add, []

    def add_and_kill(store, chunk, labels):
        add(store, chunk, labels)
        stored.append(chunk)
        if len(stored) == 4:  # Frozen, the worker takes on chunks that it can never finish.
            victim.suspend()
            threading.Timer(1, victim.kill).start()

    monkeypatch.setattr(_store.Store, "add", add_and_kill)
    sweep = run(blocked, 205, client=client, out=tmp_path, chunk_size=10)
    assert_same(sweep, expected)
    while victim.is_running():
        time.sleep(0.1)
    client.wait_for_workers(2, timeout=120)
    assert set(client.run(os.getpid, on_error="ignore").values()) != set(before.values())


def test_a_worker_shapes_the_kernels_for_itself_unless_the_client_says(run, client):
    def replicate(key):
        from jaxwage.numerics.profile import current

        return {"lanes": current().lanes, "x": jax.random.uniform(key)}

    def lanes():
        return set(run(Study(replicate), 30, client=client).to_frame()["lanes"])

    client.run(lambda: os.environ.update(JAXWAGE_PROFILE="gpu"))
    try:
        assert lanes() == {32}
        with jaxwage.device_profile("cpu"):
            assert lanes() == {1}
    finally:
        client.run(lambda: os.environ.pop("JAXWAGE_PROFILE"))


DESIGN = """
import jax
import numpy as np

def plain(key, effect):
    return {{"x": {scale} * effect + jax.random.uniform(key)}}

def calling(key, effect):
    x = jax.random.uniform(key)
    scale = lambda value: np.asarray(value) * {scale}
    return {{"x": x + jax.pure_callback(scale, x, effect * x, vmap_method="expand_dims")}}
"""


@pytest.mark.parametrize(
    ("function", "scale", "jax_there", "outcome"),
    [
        ("plain", "2.0", None, "refused"),
        ("plain", "2.0", "later", "refused"),
        ("calling", "2.0", None, "refused"),
        ("plain", "0.0 * effect + 1.0", "later", "remote replications of 2 cells"),
        ("calling", "1.0", "later", "remote replications of 2 cells"),
    ],
)
def test_a_workers_copy_of_a_module_is_checked_under_any_libraries(
    run, client, tmp_path, monkeypatch, function, scale, jax_there, outcome
):
    name = f"design_{uuid.uuid4().hex}"
    for place, own in (("here", "1.0"), ("there", scale)):
        (tmp_path / place).mkdir()
        (tmp_path / place / f"{name}.py").write_text(DESIGN.format(scale=own))
    monkeypatch.syspath_prepend(tmp_path / "here")
    study = Study(getattr(importlib.import_module(name), function), {"effect": [0.0, 0.5]})

    def set_up(version):
        from jaxwage.montecarlo.versions import versions

        sys.path.insert(0, str(tmp_path / "there"))
        versions()["jax"] = version or jax.__version__

    client.run(set_up, jax_there)
    try:
        if outcome != "refused":
            assert outcome in run(study, 20, client=client).notes[-1]
            return
        with pytest.raises(JaxwageError, match="A worker's copy of replicate"):
            run(study, 20, client=client, out=tmp_path / "out")
    finally:
        client.run(set_up, None)
    assert_same(run(study, 20, out=tmp_path / "out"), run(study, 20))


def test_an_empty_cluster_says_that_it_waits_and_a_lost_one_that_the_chunks_are_safe(
    run, blocked, tmp_path, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    cluster = distributed.LocalCluster(
        n_workers=0, **options, dashboard_address=None, scheduler_kwargs=quiet
    )
    said, add = [], _store.Store.add

    def start_a_worker(message, *_, **__):
        said.append(str(message))
        cluster.scale(1)

    def add_and_close(store, chunk, labels):
        add(store, chunk, labels)
        cluster.close()

    monkeypatch.setattr(_cluster, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(_cluster, "warnings", SimpleNamespace(warn=start_a_worker))
    with (
        monkeypatch.context() as patch,
        cluster,
        distributed.Client(cluster, set_as_default=False, timeout=2) as client,
        pytest.raises(JaxwageError, match=r"scheduler was lost\. The chunks .* are safe"),
    ):
        patch.setattr(_store.Store, "add", add_and_close)
        run(blocked, 500, client=client, out=tmp_path, chunk_size=10)
    assert "has no workers, so the sweep waits" in said[0] and any(tmp_path.glob("chunks/*"))
    assert_same(run(blocked, 500, out=tmp_path), run(blocked, 500))
