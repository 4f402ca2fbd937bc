"""A sweep's replications, read cell by cell in pieces of bounded size."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.montecarlo._design import Cell, cells_frame
from jaxwage.montecarlo._ranges import Range, gaps
from jaxwage.montecarlo._store import Columns, Store
from jaxwage.montecarlo.manifest import Manifest

_MOST_ROWS = 2**16
_MOST_VALUES = 2**21


@dataclass(frozen=True)
class Results:
    manifest: Manifest
    store: Store

    @cached_property
    def cells(self) -> list[Cell]:
        return [entry.cell for entry in self.manifest.cells.values()]

    @cached_property
    def grid(self) -> pd.DataFrame:
        return cells_frame(self.cells)

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """The outputs of each cell, by its id."""
        return {cell.id: self.store.names(cell) for cell in self.cells}

    @cached_property
    def all_names(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.names.values() for name in names))

    def wanted(self, cell: Cell) -> int:
        return self.manifest.cells[cell.id].replications

    def gaps(self, cell: Cell) -> list[Range]:
        return gaps((0, self.wanted(cell)), self.store.ranges(cell))

    def lacks(self, cell: Cell) -> int:
        """The replications for which there is not even a file."""
        found = gaps((0, self.wanted(cell)), self.store.listed(cell))
        return sum(stop - start for start, stop in found)

    def present(self, cell: Cell) -> int:
        return self.wanted(cell) - sum(stop - start for start, stop in self.gaps(cell))

    def pieces(self, cell: Cell, names: Collection[str] | None = None) -> Iterator[Columns]:
        """Whole blocks, cut at fixed places so that sums do not depend on the stored chunks."""
        block = self.manifest.block or 1
        rows = min(_MOST_ROWS, _MOST_VALUES // (1 + len(self.names[cell.id])))
        span = max(rows // block, 1) * block
        held: list[Columns] = []
        for chunk in self.store.read(cell, self.wanted(cell), names):
            start, stop = chunk["replication"][0], chunk["replication"][-1] + 1
            for edge in range(start // span * span, stop, span):
                if held and held[0]["replication"][0] < edge:
                    yield _joined(held)
                    held = []
                part = slice(max(edge - start, 0), edge + span - start)
                held.append({name: column[part] for name, column in chunk.items()})
        if held:
            yield _joined(held)

    def table(self, rows: Sequence[tuple[Any, ...]], columns: Sequence[str]) -> pd.DataFrame:
        """Rows that begin with a cell's position, with the cell's values in its place."""
        values = pd.DataFrame([row[1:] for row in rows], columns=list(columns))
        grid = self.grid.iloc[[row[0] for row in rows]].reset_index(drop=True)
        clashes = {name: f"grid_{name}" for name in grid if name in columns}
        return pd.concat([grid.rename(columns=clashes), values], axis=1)


def _joined(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
