"""Tracing without two costs of which a stored program has no use: a quarter of its time.

Tracing makes millions of objects, and Python's collector would walk through all of pandas for
them again and again. Lowering would give each operation its Python traceback. Both settings belong
to the process, so they are put back when the last thread has finished.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import jax

_FRAMES = "jax_traceback_in_locations_limit"
_lock = threading.Lock()
_restore = ExitStack()
_threads = 0


@contextmanager
def lean() -> Iterator[None]:
    """Trace and lower within this."""
    global _threads
    with _lock:
        if not _threads:
            _restore.callback(jax.config.update, _FRAMES, jax.config.values[_FRAMES])
            jax.config.update(_FRAMES, 0)
            if gc.isenabled():
                _restore.callback(gc.enable)
                gc.disable()
        _threads += 1
    try:
        yield
    finally:
        with _lock:
            _threads -= 1
            if not _threads:
                _restore.close()
