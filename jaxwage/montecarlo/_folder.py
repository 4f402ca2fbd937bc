"""Opening a folder for a run: a new sweep, the same sweep grown, or a refusal."""

import hashlib
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import numpy as np

from jaxwage.errors import InputError, JaxwageWarning
from jaxwage.montecarlo._compute import Task, compute
from jaxwage.montecarlo._options import captured_options, changed_options
from jaxwage.montecarlo._placement import Placement
from jaxwage.montecarlo._program import Programs
from jaxwage.montecarlo._store import CHUNKS, Store
from jaxwage.montecarlo._study import Study
from jaxwage.montecarlo.files import remove_abandoned, writing_to
from jaxwage.montecarlo.manifest import MANIFEST, Entry, Manifest, read_manifest, write_manifest
from jaxwage.montecarlo.versions import environment, versions
from jaxwage.numerics.profile import current, default_device

_PROBE_ROWS = 200
_PROBE_MEMORY = 10**9
_TOLERANCE = {"float64": 1e-6, "float32": 1e-3}


def describe_run(study: Study, programs: Programs, replications: int, seed: int) -> Manifest:
    here, precision = environment(), programs.recipe.precision
    digests = [programs[cell].fingerprint.portable for cell in study._cells]
    identity = f"{seed}:{precision}:{study.block}:{min(digests)}"
    return Manifest(
        id=hashlib.sha256(identity.encode()).hexdigest()[:16],
        name=study.name,
        seed=seed,
        precision=precision,
        block=study.block,
        options=captured_options(study.replicate),
        summary_options=captured_options(study.plot, study.summarize),
        versions=[versions()],
        cells={
            cell.id: Entry(cell, replications, {here: digest})
            for cell, digest in zip(study._cells, digests, strict=True)
        },
    )


def open_folder(folder: Path, wanted: Manifest, programs: Programs) -> Store:
    """Record the run in the folder's manifest, and find the chunks that need no computing."""
    if not (folder / MANIFEST).exists():
        _create(folder, wanted)
    stored = _record(folder, wanted, programs)
    with writing_to(folder):
        (folder / CHUNKS).mkdir(exist_ok=True)
    for place in (folder, folder / CHUNKS):
        remove_abandoned(place)
    store = Store(folder, stored.id)
    store.scan(wanted.cells)
    store.set_damaged_aside()
    return store


def _record(folder: Path, wanted: Manifest, programs: Programs) -> Manifest:
    """Grow the manifest by this run, unless it belongs to another study."""
    stored = read_manifest(folder)
    _check_settings(folder, stored, wanted)
    checked = _check_programs(folder, stored, wanted, programs)
    merged = checked.merged(wanted)
    if merged != stored:
        write_manifest(folder, merged)
    return merged


def record_again(folder: Path, wanted: Manifest) -> None:
    """Repeat the record, in case a job that grew the manifest at the same moment won the race."""
    stored = read_manifest(folder)
    if (merged := stored.merged(wanted)).cells != stored.cells:
        write_manifest(folder, merged)


def check_origin(folder: Path, stored: Manifest, study: Study) -> None:
    """Refuse to read a folder with a study that plainly did not make it."""
    columns = sorted(next(iter(stored.cells.values())).cell.values)
    if (columns, stored.block) != (sorted(study._cells[0].values), study.block):
        raise InputError(
            f"{folder} was made by another study, with the grid's columns {columns} and "
            f"block={stored.block}. Give that study, or none."
        )


def _create(folder: Path, manifest: Manifest) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out={str(folder)!r} is a file. Name a folder.")
    # A shard that started a moment earlier writes its manifest before any chunk.
    if any((folder / CHUNKS).glob("*.parquet")) and not (folder / MANIFEST).exists():
        raise InputError(
            f"{folder} holds chunks but no {MANIFEST}, so their study is unknown. "
            "Restore the manifest, or use another folder."
        )
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
    write_manifest(folder, manifest, replace=False)


def _refuse(folder: Path, difference: str) -> NoReturn:
    raise InputError(
        f"{folder} holds a different sweep: {difference}. Nothing was changed. "
        "Use another folder, or go back to the study that made this one."
    )


def _check_settings(folder: Path, stored: Manifest, wanted: Manifest) -> None:
    for name in ("seed", "precision", "block"):
        if (old := getattr(stored, name)) != (new := getattr(wanted, name)):
            _refuse(folder, f"its {name} is {old!r}, not {new!r}")
    old, new = (sorted(next(iter(m.cells.values())).cell.values) for m in (stored, wanted))
    if old != new:
        _refuse(folder, f"its grid has the columns {old}, not {new}")


def _check_programs(
    folder: Path, stored: Manifest, wanted: Manifest, programs: Programs
) -> Manifest:
    """Trace the stored cells with today's `replicate`, and compare with the stored digests."""
    here, changed = environment(), changed_options(stored.options, wanted.options)
    shared = [entry for cell_id, entry in stored.cells.items() if cell_id in wanted.cells]
    cells, unproven, elsewhere = dict(stored.cells), {}, None
    for entry in shared or list(stored.cells.values())[:1]:
        try:
            digest, _, opaque = programs[entry.cell].fingerprint
        except Exception as error:
            _refuse(folder, f"replicate fails for {entry.cell}, which is stored there ({error!r})")
        if digest not in entry.programs.values():
            if here in entry.programs:
                _refuse(folder, changed or f"replicate computes something else for {entry.cell}")
            elsewhere = next(iter(entry.programs), "other libraries")
        if opaque or digest not in entry.programs.values():
            unproven.setdefault(digest, []).append(entry)
        cells[entry.cell.id] = replace(entry, programs=entry.programs | {here: digest})
    if unproven:
        if changed:
            _refuse(folder, changed)
        _check_by_recomputing(folder, stored, list(unproven.values()), programs)
    if elsewhere:
        warnings.warn(
            f"{folder} was begun under {elsewhere}, and goes on under {here}. "
            "The stored replications that were recomputed as a check agree.",
            JaxwageWarning,
            stacklevel=5,
        )
    return replace(stored, cells=cells)


def _check_by_recomputing(
    folder: Path, stored: Manifest, groups: list[list[Entry]], programs: Programs
) -> None:
    """Let the numbers decide, where other libraries trace differently or a callback hides code."""
    store = Store(folder, stored.id)
    store.scan({entry.cell.id for group in groups for entry in group})
    for group in groups:
        for entry in [entry for entry in group if store.ranges(entry.cell)][:1]:
            if not _reproduces(store, stored, entry, programs):
                _refuse(folder, f"replicate gives other numbers for {entry.cell} than are stored")


def _reproduces(store: Store, stored: Manifest, entry: Entry, programs: Programs) -> bool:
    old = next(store.read(entry.cell, 2**32))
    numbers = old.pop("replication")[:_PROBE_ROWS]
    profile = current()._replace(memory=_PROBE_MEMORY, lanes=1)
    placement = Placement(default_device().platform, profile.name, profile.memory)
    batch = stored.block or programs.batch(entry.cell, profile, len(numbers))
    start, stop = int(numbers[0]), int(numbers[-1]) + 1
    chunk = compute(programs, Task(entry.cell, stored.seed, start, stop, batch, placement))
    if set(old) != set(chunk.columns):
        return False
    tolerance = _TOLERANCE[stored.precision]
    for name, new in chunk.columns.items():
        before, after = old[name][: len(new)].astype(float), new.astype(float)
        finite = np.abs(before[np.isfinite(before)])
        scale = np.median(finite) if finite.size else 0.0
        if not np.allclose(after, before, rtol=tolerance, atol=tolerance * scale, equal_nan=True):
            return False
    return True
