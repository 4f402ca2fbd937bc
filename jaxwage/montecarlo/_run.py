"""Running a study."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxwage.errors import (
    InputError,
    JaxwageWarning,
    check_choice,
    check_count,
    check_flag,
    check_limit,
)
from jaxwage.montecarlo._caveats import find_caveats
from jaxwage.montecarlo._cluster import dask_workers
from jaxwage.montecarlo._compute import Chunk
from jaxwage.montecarlo._design import Cell, grid_labels
from jaxwage.montecarlo._folder import close_folder, describe_run, open_folder
from jaxwage.montecarlo._memory import host_memory
from jaxwage.montecarlo._placement import Placement
from jaxwage.montecarlo._program import Program, Programs, Recipe
from jaxwage.montecarlo._ranges import gaps, read_shard, shard_range
from jaxwage.montecarlo._schedule import Queue, drain
from jaxwage.montecarlo._store import Store
from jaxwage.montecarlo._study import Study, check_study
from jaxwage.montecarlo._sweep import Sweep
from jaxwage.montecarlo._workers import Workers, local_workers
from jaxwage.montecarlo.files import read_folder
from jaxwage.montecarlo.keys import MOST_REPLICATIONS, PRECISIONS
from jaxwage.montecarlo.manifest import Manifest
from jaxwage.numerics.profile import forced
from jaxwage.reports.progress import progress_bar

_MOST_CHUNK_BYTES = 2 * 2**20
_MOST_UNSTORED_BYTES = 8 * 10**9
_MOST_THREADS = 1024
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def run(
    study: Study,
    replications: int | None = None,
    *,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    precision: str = "float64",
    memory: int | str | None = None,
    chunk_size: int | None = None,
    threads: int | None = None,
    client: Any = None,
    shard: str | tuple[int, int] | None = None,
    progress: bool = True,
    repeatable: bool = True,
) -> Sweep:
    """Run every cell of a study, on all local cores or devices, or on a Dask cluster.

    A replication's random numbers depend only on the seed, its cell's values and its number.

    Args:
        study: What to run.
        replications: How many for each cell; by default the study's own number.
        seed: A whole number, not negative.
        out: A folder for the results, which otherwise stay in memory. Running again computes
            only what is missing or damaged. Another study, seed or precision is refused.
        precision: "float64", or "float32" for speed on a GPU.
        memory: The budget of a process or an accelerator for work in progress, in bytes or as
            in "500MB". By default half of a GPU's memory. On a CPU it is 2 GB, or a quarter of
            what a container or a Slurm job allows if that is less.
        chunk_size: The most replications in a chunk. By default a chunk is about a second of
            work, or less if the memory budget demands it.
        threads: How many chunks run at once here; by default one for each core, or two for
            each GPU.
        client: A `dask.distributed.Client`, whose workers then compute the chunks.
        shard: "I/N" computes only the I-th of N shares, for job arrays. It needs `out`.
        progress: Whether to show a progress bar.
        repeatable: Whether a GPU must give the same last digits in every run. False lets it add
            in any order and choose its kernels by timing them. A CPU always repeats.
    """
    replications = _check_run(study, replications, seed, precision, chunk_size, threads)
    check_flag("repeatable", repeatable)
    budget, share = _read_memory(memory), read_shard(shard)
    folder = None if out is None else read_folder("out", out)
    _check_places(folder, shard, client, threads)
    programs = Programs(Recipe.of(study, precision))
    manifest = describe_run(study, programs, replications, int(seed))
    x64 = jax.config.values["jax_enable_x64"]
    remarks = find_caveats(programs, study._cells, x64=x64) if replications > 1 else []
    store, origin = Store(), None
    if folder is None:
        _check_fits(sum(programs[cell].row_bytes for cell in study._cells) * replications)
    else:
        store, origin = open_folder(folder, manifest, programs, remarks, progress)
    moved = [origin.change_of_environment()] if origin and origin.elsewhere else []
    for message in remarks + moved:
        warnings.warn(message, JaxwageWarning, stacklevel=2)
    with (
        local_workers(programs, threads)
        if client is None
        else dask_workers(programs, client, manifest.seed)
    ) as workers:
        budget = _within_limit(budget, workers)
        profile = workers.profile._replace(memory=budget, lanes=1)
        queues: dict[Program, Queue] = {}
        total = 0
        for cell in study._cells:
            if (program := programs[cell]) not in queues:
                batch = programs.batch(cell, profile, replications)
                queues[program] = _new_queue(program, batch, workers, budget, chunk_size)
            own = shard_range(share, cell.id, replications, study.block or 1)
            total += own[1] - own[0]
            for gap in gaps(own, store.ranges(cell, own)):
                queues[program].put(cell, *gap)
        store.set_damaged_aside()
        placement = Placement(workers.platform, forced(), budget, bool(repeatable))
        _fill(store, manifest, list(queues.values()), workers, placement, total, progress)
    if origin is not None:
        close_folder(store, origin, manifest, progress)
    remarks += [each.note for each in (origin, workers.witness) if each is not None]
    return Sweep(manifest, store, study, remarks)


def _within_limit(budget: int | None, workers: Workers) -> int:
    if budget is None:
        return workers.profile.memory
    return int(min(budget, host_memory())) if workers.platform == "cpu" else budget


def _new_queue(
    program: Program, batch: int, workers: Workers, memory: int, chunk_size: int | None
) -> Queue:
    # Each slot has a chunk in the making and one waiting to be stored, and storing copies it.
    chunk_bytes = min(_MOST_CHUNK_BYTES, memory // (8 * workers.slots()))
    return Queue(batch, int(chunk_size or max(chunk_bytes // program.row_bytes, batch)))


def _fill(
    store: Store,
    manifest: Manifest,
    queues: Sequence[Queue],
    workers: Workers,
    placement: Placement,
    total: int,
    progress: bool,
) -> None:
    cells: list[Cell] = [entry.cell for entry in manifest.cells.values()]
    labels = grid_labels(cells) if store.folder else {}
    done = total - sum(queue.rows for queue in queues)
    most = 0
    with progress_bar(total, manifest.name or "Replications", initial=done, show=progress) as bar:

        def keep(chunk: Chunk) -> None:
            nonlocal most
            if workers.witness is not None:
                workers.witness.check(chunk)
            store.add(chunk, labels.get(chunk.cell.id, {}))
            bar.update(chunk.stop - chunk.start)
            most = max(most, chunk.memory)

        drain(list(queues), workers, manifest.seed, placement, keep)
    if most > (memory := placement.memory):
        warnings.warn(
            f"One batch needed {most / 1e6:,.1f} MB, over the budget of {memory / 1e6:,.1f} MB, "
            "so batches ran one at a time. Raise memory, or lower the study's block or batch.",
            JaxwageWarning,
            stacklevel=3,
        )


def _check_run(
    study: Study, replications: Any, seed: int, precision: str, chunk_size: Any, threads: Any
) -> int:
    check_study(study)
    replications = study.replications if replications is None else replications
    if replications is None:
        raise InputError("The study has no default number of replications. Give replications.")
    check_count("replications", replications)
    check_limit("replications", replications, MOST_REPLICATIONS)
    check_count("seed", seed, least=0)
    check_choice("precision", precision, PRECISIONS)
    for argument, count in (("chunk_size", chunk_size), ("threads", threads)):
        if count is not None:
            check_count(argument, count)
    check_limit("threads", threads or 1, _MOST_THREADS)
    return int(replications)


def _check_places(folder: Path | None, shard: object, client: Any, threads: int | None) -> None:
    if shard is not None and folder is None:
        raise InputError("shard needs out, the folder in which the shards' results meet.")
    if client is not None and not hasattr(client, "get_executor"):
        raise InputError(f"client={client!r} must be a dask.distributed.Client.")
    if client is not None and threads is not None:
        raise InputError("threads has no effect with client. Set the threads of the Dask workers.")


def _check_fits(size: int) -> None:
    if size > (most := min(_MOST_UNSTORED_BYTES, host_memory() / 2)):
        raise InputError(
            f"The results would take {size / 1e9:,.1f} GB, and at most "
            f"{most / 1e9:.2g} GB are kept in memory. Store them with out=."
        )


def _read_memory(memory: object) -> int | None:
    if memory is None:
        return None
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) *([kmgt]i?)?b?", str(memory).strip().lower())
    size = float(match[1]) * _UNITS[match[2] or ""] if match else 0
    if not 1000 <= size < 1e18:
        raise InputError(f"memory={memory!r} must be a size of at least 1kB, as in '500MB'.")
    return int(size)
