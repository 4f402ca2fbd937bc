"""Where chunks run: on threads of this process, or on the workers of a Dask cluster.

XLA releases the interpreter's lock and runs calls from different threads side by side, so
threads use every core without a second process or a JAX flag that must be set before import.
"""

import functools
import pickle
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax

from jaxwage.errors import InputError, JaxwageError
from jaxwage.montecarlo._compute import Chunk, Task, compute
from jaxwage.montecarlo._program import Programs
from jaxwage.montecarlo.keys import computing_in
from jaxwage.montecarlo.versions import environment
from jaxwage.numerics.profile import Profile, current, default_device, forced, profile_of
from jaxwage.programs.keys import cores


class Workers(NamedTuple):
    submit: Callable[[Task], Future[Chunk]]
    slots: Callable[[], int]  # How many chunks can run at once, now.
    platform: str | None  # None leaves it to each worker.
    profile: Profile  # With the default budget.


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
        yield Workers(submit, lambda: slots, platform, current())
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


@contextmanager
def dask_workers(programs: Programs, client: Any) -> Iterator[Workers]:
    """Workers send their chunks back, so they need not see the folder."""
    import cloudpickle
    from distributed import KilledWorker

    try:
        pickled = cloudpickle.dumps(programs.recipe)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"replicate cannot be sent to the workers: {error}. Let it refer only to functions, "
            "arrays and plain values."
        ) from error
    # A task, unlike scattered data, is made again when the worker that held it dies.
    payload = client.submit(bytes, pickled, pure=False)
    there = client.submit(_profile_there, forced(), pure=False).result()
    executor = client.get_executor(pure=False)
    here = environment()

    def submit(task: Task) -> Future[Chunk]:
        expected = {here: programs[task.cell].fingerprint.portable}
        return executor.submit(_compute_remotely, payload, task, expected)

    try:
        yield Workers(submit, lambda: sum(client.nthreads().values()) or 1, None, there)
    except KilledWorker as error:
        raise JaxwageError(
            "One chunk killed several workers in a row, most likely for lack of memory. Give "
            "them more, or lower memory or the study's block. Whatever was stored is safe."
        ) from error
    finally:
        executor.shutdown(wait=False)


def _compute_remotely(payload: bytes, task: Task, expected: dict[str, str]) -> Chunk:
    with _unpacking:
        programs = _unpack(payload)
    found = programs[task.cell].fingerprint.portable
    if expected.get(environment(), found) != found:
        raise InputError(
            f"A worker's copy of replicate computes something else for {task.cell}. Install "
            "the same version of the study's modules everywhere, and restart the workers."
        )
    return compute(programs, task)


_unpacking = threading.Lock()


@functools.lru_cache(maxsize=4)
def _unpack(payload: bytes) -> Programs:
    # Outside this context, float64 arrays in the closure would come back as float32.
    with computing_in("float64"):
        return Programs(pickle.loads(payload))


def _profile_there(name: str | None) -> Profile:
    return profile_of(default_device(), name)
