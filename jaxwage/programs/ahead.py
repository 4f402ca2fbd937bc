"""Loading stored programs on a spare core, before they are asked for.

A process that needs one stored program, as after the restart of a notebook, mostly goes on to those
that were used after it. They wait here under their keys, so a wrong guess costs only the loading.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from jaxwage.programs import keys, store

MOST_PROGRAMS = 24

_waiting: dict[tuple[str, Any], Future[Any]] = {}
_started = threading.Lock()


def take(key: str, device: Any) -> Any:
    """The program, if it was loaded ahead or is being loaded; else None."""
    future = _waiting.pop((key, device), None)
    return None if future is None or future.cancel() else future.result()


def start(key: str, device: Any, load: Callable[[str, str], Any]) -> None:
    """Once in a process, `load` by title and key the latest programs, from this one on."""
    if _started.locked() or device.platform != "cpu" or keys.cores() == 1:
        return
    usable = [entry for entry in store.entries() if keys.same_build(entry.key, key)]
    latest = usable[: MOST_PROGRAMS + 1][::-1]
    known = [entry.key for entry in latest]
    if key not in known or not _started.acquire(blocking=False):
        return
    position = known.index(key)
    jobs = [(entry, Future()) for entry in latest[position + 1 :] + latest[:position]]
    _waiting.update({(entry.key, device): future for entry, future in jobs})

    def work() -> None:
        for entry, future in jobs:
            if future.set_running_or_notify_cancel():
                found = None
                try:
                    # A process that is ending waits for this thread.
                    if threading.main_thread().is_alive():
                        found = load(entry.title, entry.key)
                finally:
                    future.set_result(found)

    threading.Thread(target=work, name="jaxwage-ahead").start()


def release() -> None:
    """Let go of the programs that nobody has asked for."""
    for name in list(_waiting):
        if (future := _waiting.pop(name, None)) is not None:
            future.cancel()
