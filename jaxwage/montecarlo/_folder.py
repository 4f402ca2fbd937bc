"""Opening a folder for a run: a new sweep, the same sweep grown, or a refusal."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxwage.errors import InputError
from jaxwage.montecarlo._options import captured_options
from jaxwage.montecarlo._origin import Origin
from jaxwage.montecarlo._program import Programs
from jaxwage.montecarlo._schema import write_schema
from jaxwage.montecarlo._store import CHUNKS, Store
from jaxwage.montecarlo._study import Study
from jaxwage.montecarlo.files import remove_abandoned, writing_to
from jaxwage.montecarlo.manifest import MANIFEST, Entry, Manifest, read_manifest, write_manifest
from jaxwage.montecarlo.versions import environment, versions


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


def open_folder(
    folder: Path, wanted: Manifest, programs: Programs, caveats: Sequence[str], progress: bool
) -> tuple[Store, Origin]:
    """Grow the manifest by this run, unless it belongs to another study, and list the chunks.

    Every stored cell is checked, in today's grid or not, since `load` puts all in one table. A
    refusal repeats the study's `caveats`, which may be its cause.
    """
    if not (folder / MANIFEST).exists():
        _create(folder, wanted)
    stored = read_manifest(folder)
    store, origin = Store(folder, stored.id), Origin(folder, stored, programs, wanted.options)
    store.scan(stored.cells.keys() | wanted.cells.keys())
    difference = _other_settings(stored, wanted)
    if difference := difference or origin.difference(stored.cells.values(), store, progress):
        refusal = (
            f"{folder} holds a different sweep: {difference}. Nothing was changed. "
            "Use another folder, or go back to the study that made this one."
        )
        raise InputError(" ".join([refusal, *caveats]))
    merged = origin.grown_by(wanted)
    if merged != stored:
        write_manifest(folder, merged)
    with writing_to(folder):
        (folder / CHUNKS).mkdir(exist_ok=True)
    for place in (folder, folder / CHUNKS):
        remove_abandoned(place)
    write_schema(folder / CHUNKS, [entry.cell for entry in merged.cells.values()], programs)
    return store, origin


def close_folder(own: Store, origin: Origin, wanted: Manifest, progress: bool) -> None:
    """Check the rows of jobs that ran beside this one, and record the run again.

    Such a job may have written the first rows of a cell, or grown the manifest at the same moment.
    """
    folder, known = origin.folder, origin.stored.cells
    stored = read_manifest(folder)
    entries = []
    for name in stored.cells.keys() & wanted.cells.keys():
        entry, seen = stored.cells[name], set(wanted.cells[name].programs.values())
        if name in known and name not in origin.unproven:
            seen.update(known[name].programs.values())
        foreign = {place: digest for place, digest in entry.programs.items() if digest not in seen}
        if foreign or name in origin.unproven:
            entries.append(replace(entry, programs=foreign))
    if entries:
        others = Store(folder, stored.id)
        others.scan(wanted.cells, skip=own.files())
        if difference := origin.difference(entries, others, progress):
            raise InputError(
                f"Another job wrote a different sweep into {folder} meanwhile: {difference}. The "
                "folder now mixes the two. Run all jobs again with one study, in another folder."
            )
    if (merged := stored.merged(wanted)).cells != stored.cells:
        write_manifest(folder, merged)


def check_columns(folder: Path, stored: Manifest, study: Study) -> None:
    """Refuse to read a folder with a study that plainly did not make it."""
    columns = _columns(stored)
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


def _other_settings(stored: Manifest, wanted: Manifest) -> str | None:
    for name in ("seed", "precision", "block"):
        if (old := getattr(stored, name)) != (new := getattr(wanted, name)):
            return f"its {name} is {old!r}, not {new!r}"
    if (old := _columns(stored)) != (new := _columns(wanted)):
        return f"its grid has the columns {old}, not {new}"
    return None


def _columns(manifest: Manifest) -> list[str]:
    return sorted(next(iter(manifest.cells.values())).cell.values)
