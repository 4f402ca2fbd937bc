"""The programs that this process holds.

Each takes hundreds of memory maps, and a process that runs out of those crashes. So the programs
unused for longest are released in good time; the store brings them back when they are needed.
"""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax

from jaxwage.programs import ahead

_MOST_PROGRAMS = 512
_SHARE_OF_MAPS = 0.5


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Any = None


_slots: OrderedDict[Hashable, _Slot] = OrderedDict()
_lock = threading.Lock()


def held(key: Hashable, make: Callable[[], Any]) -> Any:
    """The program of this key, made once. Different programs may be made side by side."""
    with _lock:
        slot = _slots.setdefault(key, _Slot())
        _slots.move_to_end(key)
    with slot.lock:
        if slot.program is None:
            _make_room()
            slot.program = make()
        return slot.program


def release(keep: int = 0) -> None:
    """Let go of all but the latest programs. One that is running finishes first."""
    with _lock:
        while len(_slots) > keep:
            _slots.popitem(last=False)
    ahead.release()
    gc.collect()


def _make_room() -> None:
    if len(_slots) > _MOST_PROGRAMS or maps_used() > _SHARE_OF_MAPS:
        release(keep=max(len(_slots) // 2, 1))
        if maps_used() > _SHARE_OF_MAPS:
            # JAX remembers what it has lowered, and with it the compiled code.
            jax.clear_caches()


def maps_used() -> float:
    """The share of the memory maps that Linux allows; zero on other systems."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / allowed
    except (OSError, ValueError):
        return 0.0
