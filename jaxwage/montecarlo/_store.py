"""Where chunks are kept: in memory, or as Parquet files in a folder."""

import json
import re
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxwage.errors import StorageError
from jaxwage.montecarlo._compute import Chunk
from jaxwage.montecarlo._design import Cell
from jaxwage.montecarlo._ranges import Range, outermost
from jaxwage.montecarlo.files import write_atomically

CHUNKS = "chunks"
_NAME = re.compile(r"([0-9a-f]{16})-(\d{10})-(\d{10})-([0-9a-f]{8})\.parquet")
_ALL = (0, 2**32)

Columns = dict[str, np.ndarray]


class Piece(NamedTuple):
    """A chunk that is kept: its columns, or the name of its file."""

    start: int
    stop: int
    source: Columns | str


class Store:
    """The chunks of one sweep; in memory if `folder` is None.

    A file is checked against its checksum and its name when it is first needed, so that a shard
    does not read the work of all the others.
    """

    def __init__(self, folder: Path | None = None, sweep_id: str = "") -> None:
        self.folder, self.sweep_id = folder, sweep_id
        self.pieces: dict[str, list[Piece]] = defaultdict(list)
        self.damaged: list[Path] = []
        self.unchecked: set[str] = set()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"unchecked": set()} | state)  # Release 0.1 checked all at once.

    def scan(self, cell_ids: Collection[str], skip: Collection[str] = ()) -> None:
        """List these cells' files, but for those to `skip`."""
        for path in sorted(self._chunks.glob("*.parquet")):
            match = _NAME.fullmatch(path.name)
            if match and match[1] in cell_ids and path.name not in skip:
                self.pieces[match[1]].append(Piece(int(match[2]), int(match[3]), path.name))
        self.unchecked = self.files()

    def files(self) -> set[str]:
        """The names of the listed files."""
        sources = (piece.source for pieces in self.pieces.values() for piece in pieces)
        return {source for source in sources if isinstance(source, str)}

    def set_damaged_aside(self) -> None:
        """Hide them from other readers of the folder, without destroying anything."""
        for path in self.damaged:
            with suppress(OSError):
                path.replace(path.with_name(f".{path.name}.damaged"))
        self.damaged = []

    def add(self, chunk: Chunk, labels: dict[str, Any]) -> None:
        """Keep a chunk. A file also gets the cell's `labels` as columns, for other readers."""
        source = chunk.columns if self.folder is None else self._write(chunk, labels)
        self.pieces[chunk.cell.id].append(Piece(chunk.start, chunk.stop, source))

    def listed(self, cell: Cell) -> list[Range]:
        """What the names of the files promise. No file is read."""
        return [(piece.start, piece.stop) for piece in self.pieces.get(cell.id, [])]

    def ranges(self, cell: Cell, within: Range = _ALL) -> list[Range]:
        """The sound chunks that reach into `within`."""
        return [(piece.start, piece.stop) for piece in self._sound(cell, within)]

    def read(
        self, cell: Cell, end: int, names: Collection[str] | None = None, position: int = 0
    ) -> Iterator[Columns]:
        """A cell's replications from `position` to below `end`, in order and each once."""
        for piece in self._sound(cell, (position, end)):
            start, stop = max(piece.start, position), min(piece.stop, end)
            if start < stop:
                rows = slice(start - piece.start, stop - piece.start)
                columns = self._columns(cell, piece, names)
                yield {"replication": np.arange(start, stop)} | {n: c[rows] for n, c in columns}
                position = stop

    def ends(self, cell: Cell, rows: int) -> Iterator[Columns]:
        """A cell's first and last so many replications, which different runs may have made."""
        position = 0
        for last in (False, True):
            while wanted := outermost(self.listed(cell), position, rows, last=last):
                before = len(self.pieces[cell.id])
                self.ranges(cell, wanted)
                if len(self.pieces[cell.id]) == before:  # Else one was damaged.
                    yield from self.read(cell, wanted[1], position=wanted[0])
                    position = wanted[1]
                    break

    def names(self, cell: Cell) -> list[str]:
        """The outputs of a cell."""
        for piece in self._sound(cell, _ALL):
            if isinstance(piece.source, dict):
                return list(piece.source)
            return _output_names(self._open(piece.source), cell)
        return []

    @property
    def _chunks(self) -> Path:
        assert self.folder is not None
        return self.folder / CHUNKS

    def _sound(self, cell: Cell, within: Range) -> Iterator[Piece]:
        for piece in sorted(self.pieces.get(cell.id, []), key=lambda piece: piece[:2]):
            if piece.start < within[1] and piece.stop > within[0] and self._passes(cell, piece):
                yield piece

    def _passes(self, cell: Cell, piece: Piece) -> bool:
        """Check a file once. One that fails leaves the list."""
        if not isinstance(piece.source, str) or piece.source not in self.unchecked:
            return True
        path = self._chunks / piece.source
        try:
            sound = self._is_sound(path.read_bytes(), cell.id, *piece[:2], path.stem[-8:])
            self.damaged += [] if sound else [path]
        except FileNotFoundError:  # Another shard has removed a damaged file.
            sound = False
        except OSError as error:
            raise StorageError(f"Cannot read {path}: {error.strerror}.") from error
        self.unchecked.remove(piece.source)
        if not sound:
            self.pieces[cell.id].remove(piece)
        return sound

    def _columns(
        self, cell: Cell, piece: Piece, names: Collection[str] | None
    ) -> Iterable[tuple[str, np.ndarray]]:
        if isinstance(piece.source, dict):
            return [(n, c) for n, c in piece.source.items() if names is None or n in names]
        file = self._open(piece.source)
        wanted = [name for name in _output_names(file, cell) if names is None or name in names]
        table = file.read(wanted, use_threads=False)
        return [(name, table[name].to_numpy()) for name in wanted]

    def _open(self, name: str) -> Any:
        import pyarrow.parquet as pq

        try:
            return pq.ParquetFile(self._chunks / name)
        except (OSError, ValueError) as error:
            raise StorageError(
                f"{self._chunks / name} has changed since the sweep was loaded. Load it again."
            ) from error

    def _write(self, chunk: Chunk, labels: dict[str, Any]) -> str:
        import pyarrow as pa
        import pyarrow.parquet as pq

        rows = chunk.stop - chunk.start
        columns = {name: pa.repeat(value, rows) for name, value in labels.items()}
        columns |= {"replication": np.arange(chunk.start, chunk.stop)} | chunk.columns
        about = self._about(chunk.cell.id, chunk.start, chunk.stop) | {"device": chunk.device}
        sink = pa.BufferOutputStream()
        # Random numbers do not compress, and trying costs more than computing the cheap ones.
        pq.write_table(
            pa.table(columns, metadata={"jaxwage": json.dumps(about)}),
            sink,
            compression="none",
            write_statistics=False,
            use_dictionary=list(labels),  # pyright: ignore[reportArgumentType]
            column_encoding={"replication": "DELTA_BINARY_PACKED"},
        )
        data = memoryview(sink.getvalue())
        name = f"{chunk.cell.id}-{chunk.start:010}-{chunk.stop:010}-{zlib.crc32(data):08x}.parquet"
        write_atomically(self._chunks / name, data)
        return name

    def _about(self, cell_id: str, start: int, stop: int) -> dict[str, Any]:
        return {"sweep": self.sweep_id, "cell": cell_id, "start": start, "stop": stop}

    def _is_sound(self, data: bytes, cell_id: str, start: int, stop: int, checksum: str) -> bool:
        import pyarrow as pa
        import pyarrow.parquet as pq

        if f"{zlib.crc32(data):08x}" != checksum:
            return False
        try:
            footer = pq.read_metadata(pa.BufferReader(data))
            about = json.loads(footer.metadata[b"jaxwage"])
        except (OSError, ValueError, KeyError, TypeError):
            return False
        expected = self._about(cell_id, start, stop)
        return footer.num_rows == stop - start and expected.items() <= about.items()


def _output_names(file: Any, cell: Cell) -> list[str]:
    return [n for n in file.schema_arrow.names if n != "replication" and n not in cell.values]
