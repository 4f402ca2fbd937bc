"""The folder of compiled programs, which any number of processes may share.

An entry is a checksum of its key and contents, then the contents. It is written under another name
and renamed, so no lock is needed. Whatever goes wrong here costs only the time to compile.
"""

import hashlib
import os
import re
import shutil
import time
import uuid
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from jaxwage.errors import StorageError

MOST_BYTES = 10**9
MOST_ENTRIES = 2000
_SUFFIX = ".program"
_ABANDONED_SECONDS = 3600
_CHECKSUM_BYTES = 32


class Entry(NamedTuple):
    """A stored program, and when it was last used."""

    used: float
    size: int
    path: Path

    @property
    def title(self) -> str:
        return self.path.name.rpartition("-")[0]

    @property
    def key(self) -> str:
        return self.path.stem.rpartition("-")[2]


def folder() -> Path | None:
    """Where programs are kept; None if `JAXWAGE_CACHE` is off, or the user has no home."""
    chosen = os.environ.get("JAXWAGE_CACHE")
    if chosen == "off":
        return None
    root = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "jaxwage")
    try:
        return root.expanduser() / "programs"
    except RuntimeError:
        return None


def _exposed(place: Path) -> Path | None:
    """The store's folder, or the one above it, if someone else could put a program there."""
    for path in (place.parent, place):
        with suppress(OSError):
            if not _is_private(path.stat()):
                return path
    return None


def is_usable() -> bool:
    """Whether the store is on, and private. Loading a program runs its code."""
    place = folder()
    return place is not None and _exposed(place) is None


def read(title: str, key: str) -> bytes | None:
    """The contents of an entry, if it is whole."""
    if (path := _path(title, key)) is None:
        return None
    try:
        # Without blocking, since the name might be that of a pipe.
        descriptor = os.open(
            path, os.O_RDONLY | getattr(os, "O_NONBLOCK", getattr(os, "O_BINARY", 0))
        )
        with open(descriptor, "rb") as file:
            data = file.read() if _is_private(os.fstat(descriptor)) else b""
    except OSError:
        return None
    if not data or data[:_CHECKSUM_BYTES] != _checksum(key, data[_CHECKSUM_BYTES:]):
        return None
    return data[_CHECKSUM_BYTES:]


def mark_used(title: str, key: str) -> None:
    """Keep an entry from being dropped soon."""
    if (path := _path(title, key)) is not None:
        with suppress(OSError):
            os.utime(path)


def write(title: str, key: str, contents: bytes) -> None:
    """Add an entry, and drop those unused for longest if the store is then too large."""
    if (path := _path(title, key)) is None or len(contents) > MOST_BYTES // 4:
        return
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    with suppress(OSError):
        path.parent.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(_checksum(key, contents) + contents)
        os.replace(temporary, path)
    with suppress(OSError):
        temporary.unlink(missing_ok=True)
    _trim(path.parent)


def entries() -> list[Entry]:
    """The stored programs, the most recently used first."""
    return [] if (place := folder()) is None else _files(place, _SUFFIX)


def clear() -> None:
    """Remove every program, also from the folder that release 0.1 used."""
    if (place := folder()) is None:
        return
    earlier = place.with_name("compiled")
    try:
        for entry in _files(place, _SUFFIX) + _files(place, ".tmp") + _files(earlier, "-cache"):
            entry.path.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(f"Cannot clear {place}: {error.strerror}. Mend its rights.") from error
    for path in earlier.glob("command-*"):
        shutil.rmtree(path, ignore_errors=True)


def describe() -> str:
    """Where the store is and what it holds, or why it is not used."""
    if (place := folder()) is None:
        return "The store is off. Set JAXWAGE_CACHE to a folder, or unset it."
    if (open_folder := _exposed(place)) is not None:
        return (
            f"The store is not used, because others can write to {open_folder}. Run "
            f"`chmod go-w {open_folder}`, or set JAXWAGE_CACHE to a folder of your own."
        )
    stored = entries()
    size = f"{sum(entry.size for entry in stored) / 1e6:,.1f} MB of {MOST_BYTES / 1e6:,.0f}"
    counts = sorted(Counter(entry.title for entry in stored).items())
    lines = [f"{count:6,}  {title}" for title, count in counts]
    return "\n".join([f"{place}: {len(stored):,} programs, {size}.", *lines])


def _files(place: Path, suffix: str) -> list[Entry]:
    found = []
    with suppress(OSError):
        for path in place.glob(f"*{suffix}"):
            with suppress(OSError):  # Another process may just have dropped it.
                status = path.stat()
                found.append(Entry(status.st_mtime, status.st_size, path))
    return sorted(found, reverse=True)


def _path(title: str, key: str) -> Path | None:
    place, name = folder(), re.sub(r"\W+", "_", title, flags=re.ASCII).strip("_")[:60]
    return place / f"{name}-{key}{_SUFFIX}" if place and is_usable() else None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's profile private by other means.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _checksum(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()


def _trim(place: Path) -> None:
    abandoned = time.time() - _ABANDONED_SECONDS
    dropped, size = [entry for entry in _files(place, ".tmp") if entry.used < abandoned], 0
    for count, entry in enumerate(_files(place, _SUFFIX), start=1):
        size += entry.size
        if size > MOST_BYTES or count > MOST_ENTRIES:
            dropped.append(entry)
    for entry in dropped:
        with suppress(OSError):
            entry.path.unlink()
