"""Computing one chunk, on a thread of this process or of a Dask worker."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxwage.montecarlo._callbacks import calling_back_in
from jaxwage.montecarlo._cost import needs_all_threads
from jaxwage.montecarlo._design import Cell
from jaxwage.montecarlo._kernel import Kernel, kernel_for
from jaxwage.montecarlo._outputs import split_columns
from jaxwage.montecarlo._placement import Placement
from jaxwage.montecarlo._program import Programs
from jaxwage.montecarlo.keys import cell_roots, computing_in

CALL_SECONDS = 0.5  # A compiled call cannot be interrupted.
MOST_CHUNK_SECONDS = 2.5


@dataclass(frozen=True)
class Task:
    """Replications `start` to `stop - 1` of a cell, or as many of them as time allows."""

    cell: Cell
    seed: int
    start: int
    stop: int
    batch: int
    placement: Placement


class Maker(NamedTuple):
    """The worker of a cluster that computed a chunk, and the digest of its copy of the study."""

    environment: str
    digest: str
    process: str


@dataclass(frozen=True)
class Chunk:
    """The outputs of replications `start` to `stop - 1` of a cell."""

    cell: Cell
    start: int
    stop: int
    columns: dict[str, np.ndarray]
    batch_seconds: float
    memory: int
    device: str
    maker: Maker | None = None


class _Machine:
    """Shares this process's devices and memory among the threads that compute."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._busy: Counter[Any] = Counter()
        self._used: Counter[Any] = Counter()
        self._claimed: Counter[Any] = Counter()

    @contextmanager
    def device(self, devices: list[Any]) -> Iterator[Any]:
        with self._changed:
            device = min(devices, key=lambda d: (self._busy[d], self._used[d]))
            self._busy[device] += 1
            self._used[device] += 1
        try:
            yield device
        finally:
            with self._changed:
                self._busy[device] -= 1

    @contextmanager
    def claim(self, device: Any, need: int, budget: int) -> Iterator[None]:
        """Wait until `need` bytes of the budget are free. What exceeds it runs alone."""
        pool = "host" if device.platform == "cpu" else device
        share = min(-(-need * 2**20 // budget), 2**20)  # Runs may differ in their budgets.
        with self._changed:
            self._changed.wait_for(lambda: self._claimed[pool] + share <= 2**20)
            self._claimed[pool] += share
        try:
            yield
        finally:
            with self._changed:
                self._claimed[pool] -= share
                self._changed.notify_all()


_machine = _Machine()


def compute(programs: Programs, task: Task, cancelled: threading.Event | None = None) -> Chunk:
    program = programs[task.cell]
    arguments = program.arguments(task.cell)
    placement, budget = task.placement, task.placement.memory
    precision = programs.recipe.precision
    callbacks = calling_back_in(precision) if program.fingerprint.opaque else nullcontext()
    with computing_in(precision), _machine.device(placement.devices()) as device:
        kernel = kernel_for(program, task.batch, placement, device, arguments)
        alone = device.platform == "cpu" and needs_all_threads(program.cost, task.batch)
        with _machine.claim(device, budget if alone else kernel.memory, budget), callbacks:
            parts, batch_seconds = _run_calls(kernel, task, arguments, cancelled)
    skipped = task.start % task.batch
    kept = slice(skipped, skipped + task.stop - task.start)
    arrays = [np.concatenate(pieces)[kept] for pieces in zip(*parts, strict=True)]
    columns = split_columns(program.names, arrays)
    stop = task.start + len(arrays[0])
    return Chunk(task.cell, task.start, stop, columns, batch_seconds, kernel.memory, str(device))


def _run_calls(
    kernel: Kernel, task: Task, arguments: list[Any], cancelled: threading.Event | None
) -> tuple[list[list[np.ndarray]], float]:
    """Time one batch, then go on in calls short enough to stop between them."""
    roots = cell_roots(task.seed, task.cell)
    first, end = task.start // task.batch, -(-task.stop // task.batch)
    began = time.perf_counter()
    parts, done, count = [], 0, 1
    while True:
        parts.append(kernel(roots, first + done, count, arguments))
        done += count
        elapsed = max(time.perf_counter() - began, 1e-9)
        each = elapsed / done
        count = min(max(int(CALL_SECONDS / each), 1), kernel.capacity, end - first - done)
        late = elapsed + count * each > MOST_CHUNK_SECONDS
        if count == 0 or late or (cancelled is not None and cancelled.is_set()):
            return parts, each
