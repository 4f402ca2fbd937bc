"""Opening a stored sweep."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from jaxwage.errors import JaxwageWarning
from jaxwage.montecarlo._folder import check_columns
from jaxwage.montecarlo._options import captured_options
from jaxwage.montecarlo._origin import Origin
from jaxwage.montecarlo._program import Programs, Recipe
from jaxwage.montecarlo._store import Store
from jaxwage.montecarlo._study import Study, check_study
from jaxwage.montecarlo._sweep import Sweep
from jaxwage.montecarlo.files import read_folder
from jaxwage.montecarlo.manifest import Manifest, read_manifest


def load(path: str | os.PathLike[str], study: Study | None = None) -> Sweep:
    """Open a stored sweep, with a warning if replications are missing or damaged.

    The results stay on disk until they are asked for. Nothing is unpickled, and no code of the
    folder's is run.

    Args:
        path: The folder that was given as `out`.
        study: The study that made it, for its own `tidy()` and `plot()`, and for `replay`. It is
            checked as `run` would check it, and a warning says if it has changed since.
    """
    sweep = open_sweep(path, study)
    if not sweep.complete:
        warnings.warn(f"{sweep.path}: {sweep._missing_note()}", JaxwageWarning, stacklevel=2)
    return sweep


def open_sweep(
    path: str | os.PathLike[str],
    study: Study | None,
    *,
    check: bool = True,
    remarks: Sequence[str] = (),
) -> Sweep:
    """`load`, silent on what is missing. Without `check`, the study is only there to summarise."""
    folder = read_folder("path", path)
    manifest = read_manifest(folder)
    store = Store(folder, manifest.id)
    store.scan(manifest.cells)
    if study is not None:
        check_study(study)
        check_columns(folder, manifest, study)
        if check:
            remarks = [*remarks, _compare(folder, manifest, store, study)]
    return Sweep(manifest, store, study, remarks)


def count_unwritten(sweep: Sweep) -> int:
    """The replications that have no file. Unlike `missing`, this reads none."""
    return sum(map(sweep._results.lacks, sweep._results.cells))


def _compare(folder: Path, manifest: Manifest, store: Store, study: Study) -> str:
    programs = Programs(Recipe.of(study, manifest.precision))
    origin = Origin(folder, manifest, programs, captured_options(study.replicate))
    if not (difference := origin.difference(manifest.cells.values(), store, progress=True)):
        return origin.note
    message = (
        f"{folder} was made by another version of the study: {difference}. The tables show the "
        "stored replications, but replay runs today's code. Run the study into another folder."
    )
    warnings.warn(message, JaxwageWarning, stacklevel=4)
    return message
