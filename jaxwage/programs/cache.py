"""A compilation cache on disk that many commands can share at once.

JAX writes its cache files in place, so a job that is killed, or two that write together, leave
a broken entry for good. Each command therefore works in a private folder of links to the shared
entries, and publishes what it compiled by renaming, which is atomic.
"""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 10**9
_MOST_ENTRIES = 2000
_ABANDONED_SECONDS = 30 * 86400


@contextmanager
def compilation_cached() -> Iterator[None]:
    """Keep compiled programs for later commands, unless the user has set up JAX's own cache."""
    private = None
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        with suppress(OSError, RuntimeError):  # A read-only home only costs time.
            private = _private_folder()
    if private is None:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(private),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        # These would put the private folder's name into every entry's key.
        "jax_persistent_cache_enable_xla_caches": "none",
    }
    before = {name: getattr(jax.config, name) for name in settings}
    _configure(settings)
    try:
        yield
    finally:
        _configure(before)
        with suppress(OSError):
            _publish(private)
        shutil.rmtree(private, ignore_errors=True)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _private_folder() -> Path | None:
    chosen = os.environ.get("JAXWAGE_CACHE")
    if chosen == "off":
        return None
    root = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "jaxwage")
    shared = root.expanduser() / "compiled"
    shared.mkdir(mode=0o700, parents=True, exist_ok=True)
    private = Path(tempfile.mkdtemp(prefix="command-", dir=shared))
    for entry in shared.glob("*-cache"):
        with suppress(OSError):
            try:
                os.link(entry, private / entry.name)
            except OSError:  # No hard links on this file system.
                shutil.copyfile(entry, private / entry.name)
    return private


def _publish(private: Path) -> None:
    shared = private.parent
    if shutil.disk_usage(shared).free > 2**20:  # On a full disk, entries may be cut short.
        for entry in private.glob("*-cache"):
            if not (shared / entry.name).exists():
                entry.replace(shared / entry.name)
    size = 0
    newest_first = sorted(shared.glob("*-cache"), key=lambda entry: -entry.stat().st_mtime)
    for count, entry in enumerate(newest_first):
        size += entry.stat().st_size
        if size > _MOST_BYTES or count >= _MOST_ENTRIES:
            entry.unlink()
    for folder in shared.glob("command-*"):
        if time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS:
            shutil.rmtree(folder, ignore_errors=True)
