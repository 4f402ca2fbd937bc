"""A file of no rows that names all columns, for readers that take them from the first file."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from jaxwage.montecarlo._design import Cell, grid_labels
from jaxwage.montecarlo._outputs import column_names
from jaxwage.montecarlo._program import Programs
from jaxwage.montecarlo.files import write_atomically

# It sorts before every chunk.
SCHEMA = "0-columns.parquet"


def write_schema(folder: Path, cells: Sequence[Cell], programs: Programs) -> None:
    """Only if the cells differ in their outputs."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    layouts = {(each.names, each.outputs): None for each in map(programs.__getitem__, cells)}
    if len(layouts) == 1:
        return
    types: dict[str, np.dtype] = {"replication": np.dtype(np.int64)}
    for names, outputs in layouts:
        for name, output in zip(names, outputs, strict=True):
            for column in column_names(name, output.shape):
                types[column] = np.result_type(types.get(column, output.dtype), output.dtype)
    fields = [(name, label.type) for name, label in grid_labels(cells)[cells[0].id].items()]
    fields += [(name, pa.from_numpy_dtype(dtype)) for name, dtype in types.items()]
    sink = pa.BufferOutputStream()
    pq.write_table(pa.schema(fields).empty_table(), sink)
    data = sink.getvalue().to_pybytes()
    with suppress(OSError):
        if (folder / SCHEMA).read_bytes() == data:
            return
    write_atomically(folder / SCHEMA, data)
