"""Naming a folder, and writing a file so that it is either whole or absent."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxwage.errors import InputError, StorageError

_ABANDONED_SECONDS = 3600


def read_folder(argument: str, path: Any) -> Path:
    """The folder that an argument names."""
    if not isinstance(path, str | os.PathLike) or not str(path) or "://" in str(path):
        raise InputError(f"{argument}={path!r} must be the path of a folder on a mounted disk.")
    return Path(path).expanduser().absolute()


def write_atomically(path: Path, data: bytes | memoryview, *, replace: bool = True) -> None:
    """Write under a hidden name, flush to the disk, and rename.

    With `replace=False` a file that is there already stays, even one made this very moment.
    """
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    with writing_to(path.parent):
        try:
            with open(temporary, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if not replace:
                with suppress(OSError):  # It exists, or the file system has no hard links.
                    os.link(temporary, path)
            if replace or not path.exists():
                os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


def remove_abandoned(folder: Path) -> None:
    """Clear away what killed jobs left half written, but not what a live job is writing."""
    for path in folder.glob(f".{'[0-9a-f]' * 32}.tmp"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                path.unlink()


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Cannot write to {folder}: {error.strerror or error}. Whatever was stored is safe; "
            "make room or mend the path, and run again to resume."
        ) from error
