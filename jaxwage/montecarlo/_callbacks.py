"""Studies that call back into Python, as for an estimator written with NumPy or SciPy."""

import re
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax

from jaxwage.montecarlo._fingerprint import equations

# A batch cannot be interrupted, and nothing says how long a callback takes. One that prints is
# even compiled once for each lane.
_SEQUENTIAL_LANES = 8


def callback_lanes(closed: Any) -> int | None:
    """The most lanes that the callbacks allow. Some, as without `vmap_method`, allow no `vmap`."""
    methods = [
        None if equation.params.get("ordered") else equation.params.get("vmap_method", "sequential")
        for equation in equations(closed)
        if re.search("callback|debug_print", equation.primitive.name)
    ]
    if None in methods:
        return 1
    return _SEQUENTIAL_LANES if any("sequential" in str(each) for each in methods) else None


def computes_in_python(closed: Any) -> bool:
    """Whether some callback returns values, unlike one that only prints."""
    return any("callback" in each.primitive.name and each.outvars for each in equations(closed))


class _ProcessPrecision:
    """XLA may call back on a thread of its own, which sees only the setting of the whole process.

    So that setting follows the sweep while a callback can run. Sweeps of the other precision wait.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._users = 0
        self._before = self._now = False

    @contextmanager
    def __call__(self, precision: str) -> Iterator[None]:
        wanted = precision == "float64"
        with self._changed:
            self._changed.wait_for(lambda: not self._users or self._now == wanted)
            if not self._users:
                with ThreadPoolExecutor(1) as plain:  # This thread has a setting of its own.
                    self._before = plain.submit(
                        lambda: jax.config.values["jax_enable_x64"]
                    ).result()
                self._now = wanted
                jax.config.update("jax_enable_x64", wanted)
            self._users += 1
        try:
            yield
        finally:
            with self._changed:
                self._users -= 1
                if not self._users:
                    jax.config.update("jax_enable_x64", self._before)
                    self._changed.notify_all()


calling_back_in = _ProcessPrecision()
