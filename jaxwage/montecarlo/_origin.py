"""Whether a study made the rows of a folder, by the rule of `_sameness.py`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from jaxwage.montecarlo._options import changed_options
from jaxwage.montecarlo._program import Programs
from jaxwage.montecarlo._sameness import SAMPLE_ROWS, Sampler, Verdict, judge
from jaxwage.montecarlo._store import Store
from jaxwage.montecarlo.manifest import Entry, Manifest
from jaxwage.montecarlo.versions import environment
from jaxwage.reports.progress import progress_bar


class Origin:
    """The comparison of today's study with a stored sweep. `options` are those that it captured."""

    def __init__(
        self, folder: Path, stored: Manifest, programs: Programs, options: Mapping[str, object]
    ) -> None:
        self.folder, self.stored, self.programs = folder, stored, programs
        self.changed = changed_options(stored.options, options)
        self.sampler = Sampler(programs, stored.seed)
        self.elsewhere: str | None = None  # The other environment, if digests differ.
        self.unproven: set[str] = set()  # Undecided cells that had no rows to compare.

    def difference(self, entries: Iterable[Entry], store: Store, progress: bool) -> str | None:
        """What shows that another study made these cells, or None."""
        undecided = []
        for entry in entries:
            try:
                own = self.programs[entry.cell].fingerprint
            except Exception as error:
                return f"replicate fails for {entry.cell}, which is stored there ({error!r})"
            verdict = judge(own, entry.programs)
            if verdict is Verdict.DIFFERENT:
                return self.changed or f"replicate computes something else for {entry.cell}"
            if verdict is Verdict.UNDECIDED:
                undecided.append(entry.cell)
                if own.portable not in entry.programs.values():
                    self.elsewhere = next(iter(entry.programs), "other libraries")
        if not undecided:
            return None
        if self.changed:
            return self.changed
        with progress_bar(len(undecided), "Checking the stored cells", show=progress) as bar:
            for cell in undecided:
                if not self.sampler.reproduces(cell, store.ends(cell, SAMPLE_ROWS // 2)):
                    return f"replicate gives other numbers for {cell} than are stored"
                bar.update()
        self.unproven = {cell.id for cell in undecided if not self.sampler.compared[cell.id]}
        return None

    def grown_by(self, wanted: Manifest) -> Manifest:
        """The stored manifest with this run, and today's digests for all but the unproven cells."""
        merged = self.stored.merged(wanted)
        cells = dict(merged.cells)
        for cell_id, entry in self.stored.cells.items():
            own = {environment(): self.programs[entry.cell].fingerprint.portable}
            programs = entry.programs if cell_id in self.unproven else entry.programs | own
            cells[cell_id] = replace(cells[cell_id], programs=programs)
        return replace(merged, cells=cells)

    def change_of_environment(self) -> str:
        return (
            f"{self.folder} was begun under {self.elsewhere}, and goes on under {environment()}. "
            f"{self.note or 'It has no replications to compare yet.'}"
        )

    @property
    def note(self) -> str:
        return self.sampler.note("stored")
