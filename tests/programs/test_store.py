"""A stored program runs without tracing, a stale one never, and a faulty store costs only time."""

import errno
import gc
import os
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxwage import inequality
from jaxwage.frames.calls import key_from
from jaxwage.numerics.sorting import argsort, sort
from jaxwage.programs import ahead, keys, loaded, store
from jaxwage.programs.running import prepare, run
from jaxwage.reports import progress
from tests.programs.watching import watched

VALUES = np.array([3.0, 1, 2])
posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="POSIX rights")


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXWAGE_CACHE", str(tmp_path / "cache"))
    # The other tests of this process keep their programs.
    monkeypatch.setattr(loaded, "_slots", type(loaded._slots)())
    monkeypatch.setattr(ahead, "_waiting", {})
    monkeypatch.setattr(ahead, "_started", threading.Lock())
    return tmp_path / "cache"


def work(function=sort, *arguments, expected=(1, 2, 3)):
    """What JAX does for a call that finds no program in memory."""
    loaded._slots.clear()
    with watched() as counts:
        found = run(function, *arguments or [VALUES])
    np.testing.assert_array_equal(found, expected)
    return sorted(counts)


def test_a_stored_program_is_neither_lowered_nor_compiled(root):
    assert work() == ["compiled", "lowered"]
    assert work() == []
    (entry,) = store.entries()
    assert entry.title == "numerics_sort" and entry.path.parent.parent == root


def test_off_keeps_nothing(root, monkeypatch):
    monkeypatch.chdir(root.parent)
    monkeypatch.setenv("JAXWAGE_CACHE", "off")
    assert work() == work() == ["compiled", "lowered"]
    assert list(root.parent.iterdir()) == []


def test_the_key_covers_all_that_a_program_depends_on(monkeypatch):
    def key(*arguments, options=None):
        return keys.named_key((sort, *arguments), options or {})

    found = [key(VALUES), key(VALUES[:2]), key(VALUES.astype("f4")), key(VALUES, options={"a": 1})]
    found += [key(1), key(1.0), key(True), key("1"), key([1]), key((1,)), key({"a": 1}), key(None)]
    found += [key(inequality.Atkinson(0.5)), key(inequality.Atkinson(2.0)), key(inequality.Gini())]
    for setting in (jax.enable_x64(False), jax.default_matmul_precision("bfloat16")):
        with setting:
            found.append(key(VALUES))
    for name in ("JAXWAGE_PROFILE", "XLA_FLAGS"):
        monkeypatch.setenv(name, "gpu")
        found.append(key(VALUES))
    monkeypatch.setattr(keys, "_machine", keys._machine.__wrapped__)
    for owner, name in ((keys, "_processor"), (keys.metadata, "version"), (keys, "source_digest")):
        monkeypatch.setattr(owner, name, lambda *_: "other")
        found.append(key(VALUES))
    assert None not in found and len(set(found)) == len(found)
    with jax.log_compiles():
        assert key(2 * VALUES) == found[-1]


def test_a_users_function_is_known_by_what_it_computes():
    def scaled(factor):
        def function(values):
            return factor * jnp.sort(values)

        function.__module__, function.__qualname__ = sort.__module__, sort.__qualname__
        return function

    assert work(scaled(1)) == ["compiled", "lowered"]
    assert work(scaled(2), expected=[2, 4, 6]) == ["compiled", "lowered"]
    assert work(scaled(1)) == ["lowered"]
    own = inequality.MomentIndex(lambda wage: [wage], lambda means: means[0])
    assert keys.named_key((sort, own), {}) is None


def test_a_program_that_calls_back_is_not_stored():
    work(lambda values: jax.pure_callback(np.sort, values, values))
    assert store.entries() == []


def test_nothing_is_stored_that_may_have_come_from_jaxs_own_cache(monkeypatch):
    values = jax.config.values | {"jax_compilation_cache_dir": "somewhere"}
    monkeypatch.setattr(type(jax.config), "values", values)
    work()
    assert store.entries() == []


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "empty": lambda path: path.write_bytes(b""),
    "one bit": flip,
    "no pickle": lambda path: store.write(
        "numerics_sort", store.entries()[0].key, b"whole, but wrong"
    ),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_entry_is_compiled_again_and_mended(damage):
    work()
    damage(store.entries()[0].path)
    assert "compiled" in work()
    assert work() == []


def test_an_entry_under_the_name_of_another_is_not_read():
    store.write("a", "1", b"first")
    store.entries()[0].path.rename(store.folder() / "a-2.program")
    assert store.read("a", "2") is None


@posix
@pytest.mark.parametrize("mode", [0o020, 0o002])
@pytest.mark.parametrize("level", [0, 1, 2], ids=["entry", "folder", "root"])
def test_what_others_can_write_to_is_not_read(level, mode):
    work()
    entry = store.entries()[0].path
    assert [each.stat().st_mode & 0o077 for each in (entry, *entry.parents[:2])] == [0, 0, 0]
    path = (entry, *entry.parents)[level]
    path.chmod(path.stat().st_mode | mode)
    assert "compiled" in work()
    assert level == 0 or f"others can write to {path}" in store.describe()


@posix
def test_the_store_of_another_user_is_not_read(monkeypatch):
    work()
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert "compiled" in work()


def test_a_full_disk_and_an_unusable_home_cost_only_time(root, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(store, "_checksum", full)
        work()
    assert list(store.folder().iterdir()) == []
    (root / "file").touch()
    monkeypatch.setenv("JAXWAGE_CACHE", str(root / "file" / "below"))
    assert "compiled" in work()


@pytest.mark.parametrize(("limit", "value"), [("MOST_BYTES", 4 * 132), ("MOST_ENTRIES", 4)])
def test_the_longest_unused_entries_and_abandoned_files_go(limit, value, monkeypatch):
    monkeypatch.setattr(store, limit, value)
    for key in range(4):
        store.write("a", str(key), bytes(100))
        os.utime(store.folder() / f"a-{key}.program", (key, key))
    abandoned, in_progress = (store.folder() / f".{name}.tmp" for name in "ab")
    abandoned.touch(), in_progress.touch(), os.utime(abandoned, (0, 0))
    store.mark_used("a", "0")
    store.write("a", "4", bytes(100))
    assert sorted(entry.path.stem for entry in store.entries()) == ["a-0", "a-2", "a-3", "a-4"]
    assert in_progress.exists() and not abandoned.exists()


def test_readers_beside_writers_see_a_whole_entry_or_none(monkeypatch):
    monkeypatch.setattr(store, "MOST_ENTRIES", 2)

    def use(number):
        store.write("a", str(number % 3), bytes([number % 3]) * 100_000)
        return store.read("a", "1")

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(use, range(200))) - {None} == {b"\1" * 100_000}


def test_a_following_program_is_prepared_beside_a_new_one(monkeypatch):
    monkeypatch.setattr(keys, "cores", lambda: 2)
    prepared = queue.Queue()
    for _ in ("compiled", "loaded"):
        loaded._slots.clear()
        run(sort, VALUES, meanwhile=lambda shapes: prepared.put(prepare(argsort, shapes)))
        prepared.get(timeout=60)
        assert run(argsort, VALUES).tolist() == [1, 2, 0] and len(loaded._slots) == 2


def test_stored_programs_of_this_source_are_loaded_ahead_and_stay_unused(monkeypatch):
    monkeypatch.setattr(keys, "cores", lambda: 2)
    with monkeypatch.context() as patch:
        patch.setattr(keys, "source_digest", lambda: "an earlier source")
        work(argsort, expected=[1, 2, 0])
    work(), work(argsort, expected=[1, 2, 0])
    latest = store.entries()[0]
    assert work() == []
    ((key, _), future), *others = ahead._waiting.items()
    assert key == latest.key and not others and future.result(60) is not None
    assert latest in store.entries()
    store.clear()
    assert work(argsort, expected=[1, 2, 0]) == [] and not ahead._waiting


def test_tracing_leaves_the_settings_of_the_process_even_after_a_fault():
    def faulty(_):
        assert not gc.isenabled()
        raise ZeroDivisionError

    before = dict(jax.config.values)
    with pytest.raises(ZeroDivisionError):
        run(faulty, VALUES)
    assert gc.isenabled() and jax.config.values == before


def test_threads_that_need_one_program_compile_it_once():
    with watched() as counts, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: run(sort, VALUES), range(4)))
    assert counts["lowered"] == 1


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="Linux's memory maps")
def test_programs_are_released_before_the_maps_run_out(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    used = []
    for size in range(3, 27):
        if size == 9:
            monkeypatch.setattr(loaded, "_SHARE_OF_MAPS", used[-1])
        run(sort, np.arange(size, dtype=float))
        used.append(loaded.maps_used())
    growth = used[5] - used[1]
    assert growth > 0 and max(used) < used[5] + growth and len(loaded._slots) < 9


def test_a_long_compilation_is_announced_and_stops_the_clock_of_a_bar(capsys, monkeypatch):
    with progress.compiling("a quick one", kept=True):
        pass
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_COMPILING_DELAY_SECONDS", 0)
    with progress.progress_bar(2, "Work") as bar:
        with progress.compiling("the fit", kept=True):
            began = time.time()
            while progress._notice._line is None:
                time.sleep(0.01)
            waited = time.time() - began
        assert bar.start_t >= began + waited / 2
    assert "Compiling the fit. Later calls will reuse it." in capsys.readouterr().err


@pytest.mark.parametrize("seed", [0, 7, 2**32 + 5, 2**63 - 1])
def test_a_seed_gives_jaxs_own_key_without_a_program(seed):
    with watched() as counts:
        key = key_from(seed)
    assert not counts and key == jax.random.key(seed)
