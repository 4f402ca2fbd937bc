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
from jaxwage.montecarlo._ranges import Range
from jaxwage.montecarlo.files import write_atomically

CHUNKS = "chunks"
_NAME = re.compile(r"([0-9a-f]{16})-(\d{10})-(\d{10})-([0-9a-f]{8})\.parquet")

Columns = dict[str, np.ndarray]


class Piece(NamedTuple):
    """A chunk that is kept: its columns, or the name of its file."""

    start: int
    stop: int
    source: Columns | str


class Store:
    """The chunks of one sweep; in memory if `folder` is None."""

    def __init__(self, folder: Path | None = None, sweep_id: str = "") -> None:
        self.folder, self.sweep_id = folder, sweep_id
        self.pieces: dict[str, list[Piece]] = defaultdict(list)
        self.damaged: list[Path] = []

    def scan(self, cell_ids: Collection[str]) -> None:
        """Find these cells' files, and check each against its checksum and its name."""
        for path in sorted(self._chunks.glob("*.parquet")):
            if (match := _NAME.fullmatch(path.name)) and match[1] in cell_ids:
                start, stop = int(match[2]), int(match[3])
                try:
                    sound = self._is_sound(path.read_bytes(), match[1], start, stop, match[4])
                except FileNotFoundError:  # Another shard has just removed a damaged file.
                    continue
                except OSError as error:
                    raise StorageError(f"Cannot read {path}: {error.strerror}.") from error
                if sound:
                    self.pieces[match[1]].append(Piece(start, stop, path.name))
                else:
                    self.damaged.append(path)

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

    def ranges(self, cell: Cell) -> list[Range]:
        return [(piece.start, piece.stop) for piece in self.pieces.get(cell.id, [])]

    def read(self, cell: Cell, end: int, names: Collection[str] | None = None) -> Iterator[Columns]:
        """A cell's replications below `end`, in order and each once, though chunks overlap."""
        position = 0
        for piece in sorted(self.pieces.get(cell.id, []), key=lambda piece: piece[:2]):
            start, stop = max(piece.start, position), min(piece.stop, end)
            if start < stop:
                rows = slice(start - piece.start, stop - piece.start)
                columns = self._columns(cell, piece, names)
                yield {"replication": np.arange(start, stop)} | {n: c[rows] for n, c in columns}
                position = stop

    def names(self, cell: Cell) -> list[str]:
        """The outputs of a cell."""
        for piece in self.pieces.get(cell.id, []):
            if isinstance(piece.source, dict):
                return list(piece.source)
            return _output_names(self._open(piece.source), cell)
        return []

    @property
    def _chunks(self) -> Path:
        assert self.folder is not None
        return self.folder / CHUNKS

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
