"""Computing chunks on the workers of a Dask cluster, and checking that they run the same study."""

import functools
import pickle
import threading
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from jaxwage.errors import InputError, JaxwageError, JaxwageWarning
from jaxwage.montecarlo._compute import Chunk, Maker, Task, compute
from jaxwage.montecarlo._memory import default_budget
from jaxwage.montecarlo._program import Programs
from jaxwage.montecarlo._sameness import SAMPLE_ROWS, Sampler, Verdict, agree, judge
from jaxwage.montecarlo._workers import Workers
from jaxwage.montecarlo.keys import computing_in
from jaxwage.montecarlo.versions import environment
from jaxwage.numerics.profile import Profile, default_device, forced, profile_of

_PATIENCE_SECONDS = 2.0
_THIS_PROCESS = uuid.uuid4().hex
_SAFE = "The chunks that were stored are safe"


@contextmanager
def dask_workers(programs: Programs, client: Any, seed: int) -> Iterator[Workers]:
    """Workers send their chunks back, so they need not see the folder."""
    pickled, threads = _pack(programs), _Threads(client)
    with _explaining_losses(client):
        while not threads.count():
            time.sleep(0.1)
        # A task, unlike scattered data, is made again when the worker that held it dies.
        payload = client.submit(bytes, pickled, pure=False)
        there = client.submit(_profile_there, forced(), pure=False).result()
        executor, witness = client.get_executor(pure=False), _Witness(Sampler(programs, seed))

        def submit(task: Task) -> Future[Chunk]:
            return executor.submit(_compute_remotely, payload, task)

        try:
            yield Workers(submit, lambda: threads.count() or 1, None, there, witness)
        finally:
            if client.status == "running":
                executor.shutdown(wait=False)


class _Threads:
    """Counts the cluster's threads, and says when it has been waiting for any."""

    def __init__(self, client: Any) -> None:
        self.client, self.since = client, time.monotonic()

    def count(self) -> int:
        if found := sum(self.client.nthreads().values()):
            self.since = time.monotonic()
        elif time.monotonic() > self.since + _PATIENCE_SECONDS:
            self.since = np.inf
            message = "The cluster has no workers, so the sweep waits for one. Ctrl-C stops it."
            warnings.warn(message, JaxwageWarning, stacklevel=2)
        return found


class _Witness:
    """Applies the rule of `_sameness.py` to each chunk, before it is stored."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        self.compared: Counter[tuple[str, str]] = Counter()
        self.unable = ""

    def check(self, chunk: Chunk) -> None:
        maker, own = chunk.maker, self.sampler.programs[chunk.cell].fingerprint
        assert maker is not None
        verdict = judge(own, {maker.environment: maker.digest})
        # Behind a callback, each worker may have another copy.
        pair = chunk.cell.id, maker.process if own.opaque else maker.digest
        wanted = min(SAMPLE_ROWS - self.compared[pair], chunk.stop - chunk.start)
        if verdict is Verdict.UNDECIDED and wanted and not self.unable:
            self.compared[pair] += wanted
            verdict = self._by_numbers(chunk, wanted)
        if verdict is Verdict.DIFFERENT:
            raise InputError(
                f"A worker's copy of replicate computes something else for {chunk.cell}. Install "
                "the same version of the study's modules everywhere, and restart the workers."
            )

    def _by_numbers(self, chunk: Chunk, count: int) -> Verdict:
        numbers, sampler = np.arange(chunk.start, chunk.start + count), self.sampler
        rows = {"replication": numbers} | {name: x[:count] for name, x in chunk.columns.items()}
        try:
            if sampler.reproduces(chunk.cell, [rows]):
                return Verdict.SAME
            twice = [sampler.compute(chunk.cell, numbers[:20]) for _ in range(2)]
            if agree(twice[0], twice[1], sampler.programs.recipe.precision):
                return Verdict.DIFFERENT
            reason = "its outputs do not repeat for the same key"
        except Exception as error:  # The client may lack what a callback needs.
            reason = f"it fails on this machine ({str(error).splitlines()[-1:]})"
        self.unable = f"Whether the workers run the same replicate was not checked: {reason}."
        warnings.warn(self.unable, JaxwageWarning, stacklevel=2)
        return Verdict.UNDECIDED

    @property
    def note(self) -> str:
        return self.unable or self.sampler.note("remote")


@contextmanager
def _explaining_losses(client: Any) -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm.core import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise JaxwageError(
            "One chunk killed several workers in a row, most likely for lack of memory. Give "
            f"them more, or lower memory or the study's block. {_SAFE}."
        ) from error
    except JaxwageError:
        raise
    except Exception as error:
        if client.status == "running" and not isinstance(error, CommClosedError | CancelledError):
            raise
        raise JaxwageError(
            f"The connection to the Dask scheduler was lost. {_SAFE}: with out=, the same run "
            "on a new cluster goes on from them."
        ) from error


def _pack(programs: Programs) -> bytes:
    import cloudpickle

    try:
        # The run's own mark makes each worker trace its copy again.
        return cloudpickle.dumps((programs.recipe, uuid.uuid4().hex))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"replicate cannot be sent to the workers: {error}. Let it refer only to functions, "
            "arrays and plain values."
        ) from error


_unpacking = threading.Lock()


@functools.lru_cache(maxsize=4)
def _unpack(payload: bytes) -> Programs:
    # Outside this context, float64 arrays in the closure would come back as float32.
    with computing_in("float64"):
        return Programs(pickle.loads(payload)[0])


def _compute_remotely(payload: bytes, task: Task) -> Chunk:
    with _unpacking:
        programs = _unpack(payload)
    maker = Maker(environment(), programs[task.cell].fingerprint.portable, _THIS_PROCESS)
    return replace(compute(programs, task), maker=maker)


def _profile_there(name: str | None) -> Profile:
    device = default_device()
    return default_budget(profile_of(device, name), device.platform)
