"""Where chunks run: on threads of this process, unless there is a cluster.

XLA releases the interpreter's lock and runs calls from different threads side by side, so
threads use every core without a second process or a JAX flag that must be set before import.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import jax

from jaxwage.montecarlo._compute import Chunk, Task, compute
from jaxwage.montecarlo._memory import default_budget
from jaxwage.montecarlo._program import Programs
from jaxwage.numerics.profile import Profile, current, default_device
from jaxwage.programs.keys import cores


class Witness(Protocol):
    """Checks that chunks from elsewhere are this study's, and says how."""

    def check(self, chunk: Chunk) -> None: ...

    @property
    def note(self) -> str: ...


class Workers(NamedTuple):
    submit: Callable[[Task], Future[Chunk]]
    slots: Callable[[], int]  # How many chunks can run at once, now.
    platform: str | None  # None leaves it to each worker.
    profile: Profile  # With the default budget.
    witness: Witness | None = None


@contextmanager
def local_workers(programs: Programs, threads: int | None) -> Iterator[Workers]:
    platform = default_device().platform
    devices = len(jax.local_devices(backend=platform))
    # A GPU has two threads, so that it need not idle while one compiles or copies.
    slots = threads or (max(devices, cores()) if platform == "cpu" else 2 * devices)
    cancelled = threading.Event()
    pool = ThreadPoolExecutor(slots, thread_name_prefix="jaxwage")

    def submit(task: Task) -> Future[Chunk]:
        return pool.submit(compute, programs, task, cancelled)

    try:
        yield Workers(submit, lambda: slots, platform, default_budget(current(), platform))
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
