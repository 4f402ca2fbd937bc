"""A digest of jaxwage's own source, for the keys of stored programs.

Python reads a module once, and jaxwage imports most of its modules late. So once a file has changed
on disk, a process may run any mix of old and new code, which no digest describes.
"""

import hashlib
import os
from collections.abc import Iterator
from functools import cache

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


def _source_files(folder: str) -> Iterator[os.DirEntry[str]]:
    for entry in os.scandir(folder):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _source_files(entry.path)
        elif entry.name.endswith(".py"):
            yield entry


def _stamps() -> dict[str, tuple[int, int, int]]:
    """Each file's size and times of change. Empty if the package is no plain folder of sources."""
    try:
        found = {entry.path: entry.stat() for entry in _source_files(_PACKAGE)}
    except OSError:
        return {}
    return {path: (s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in found.items()}


_AT_IMPORT = _stamps()


@cache
def _contents() -> str:
    digest = hashlib.sha256()
    for path in sorted(_AT_IMPORT):
        with open(path, "rb") as file:
            text = file.read()
        digest.update(f"{path.removeprefix(_PACKAGE)} {len(text)}\n".encode() + text)
    return digest.hexdigest()


def source_digest() -> str | None:
    """The digest of the code that this process runs, or None if a file has changed under it."""
    try:
        digest = _contents()
    except OSError:
        return None
    return digest if _AT_IMPORT and _stamps() == _AT_IMPORT else None
