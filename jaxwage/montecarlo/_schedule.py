"""Cutting the missing replications into chunks, and keeping every worker busy with them."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field

from jaxwage.montecarlo._compute import Chunk, Task
from jaxwage.montecarlo._design import Cell
from jaxwage.montecarlo._placement import Placement
from jaxwage.montecarlo._workers import Workers

CHUNK_SECONDS = 1.0
_LEAST_CHUNK_SECONDS = 0.02


@dataclass(eq=False)
class Queue:
    """The work left for one compiled program."""

    batch: int
    most_rows: int  # In a chunk, for the sake of memory.
    ranges: deque[tuple[Cell, int, int]] = field(default_factory=deque)
    rows: int = 0
    started: bool = False
    batch_seconds: float | None = None

    def put(self, cell: Cell, start: int, stop: int, *, first: bool = False) -> None:
        if start < stop:
            (self.ranges.appendleft if first else self.ranges.append)((cell, start, stop))
            self.rows += stop - start

    def take(self, seconds: float) -> tuple[Cell, int, int]:
        """About `seconds` of work, ending where a batch ends; one batch if its pace is unknown."""
        cell, start, end = self.ranges.popleft()
        batches = int(seconds / self.batch_seconds) if self.batch_seconds else 1
        batches = max(min(batches, self.most_rows // self.batch), 1)
        stop = min((start // self.batch + batches) * self.batch, start + self.most_rows, end)
        self.rows -= end - start
        self.put(cell, stop, end, first=True)
        self.started = True
        return cell, start, stop

    @property
    def seconds_left(self) -> float:
        return self.rows / self.batch * (self.batch_seconds or 0)


def drain(
    queues: list[Queue],
    workers: Workers,
    seed: int,
    placement: Placement,
    keep: Callable[[Chunk], None],
) -> None:
    """Compute all that the queues hold, and hand each chunk to `keep` as it arrives."""
    running: dict[Future[Chunk], tuple[Queue, Task]] = {}
    while True:
        slots = workers.slots()
        # A spare task for each slot keeps it busy while a chunk is being stored.
        while len(running) < 2 * slots and (queue := _next_queue(queues, len(running) < slots)):
            cell, start, stop = queue.take(_chunk_seconds(queues, slots))
            task = Task(cell, seed, start, stop, queue.batch, placement)
            running[workers.submit(task)] = queue, task
        if not running:
            return
        # The time-out lets Ctrl-C through, and notices workers that have joined.
        done, _ = wait(running, timeout=1, return_when=FIRST_COMPLETED)
        for future in sorted(done, key=lambda future: future.exception() is not None):
            queue, task = running.pop(future)
            chunk = future.result()
            queue.batch_seconds = chunk.batch_seconds
            queue.put(task.cell, chunk.stop, task.stop, first=True)
            keep(chunk)


def _next_queue(queues: Iterable[Queue], idle: bool) -> Queue | None:
    """Pass over a program that is still compiling, unless a worker has nothing else to do."""
    waiting = [queue for queue in queues if queue.ranges]
    for queue in waiting:
        if queue.batch_seconds or not queue.started:
            return queue
    return waiting[0] if waiting and idle else None


def _chunk_seconds(queues: list[Queue], slots: int) -> float:
    """Chunks shrink toward the end of a run, so that the workers finish together."""
    if slots == 1 or any(queue.ranges and not queue.batch_seconds for queue in queues):
        return CHUNK_SECONDS
    left = sum(queue.seconds_left for queue in queues)
    return min(CHUNK_SECONDS, max(left / (2 * slots), _LEAST_CHUNK_SECONDS))
