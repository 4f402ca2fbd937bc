"""The manifest of a stored sweep. docs/montecarlo-format.md describes its fields."""

import json
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from jaxwage.errors import InputError
from jaxwage.montecarlo._design import Cell, Value
from jaxwage.montecarlo.files import write_atomically
from jaxwage.montecarlo.keys import PRECISIONS

FORMAT = "jaxwage-sweep"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"


@dataclass(frozen=True)
class Entry:
    """A cell, how many replications were asked of it, and its program in each environment."""

    cell: Cell
    replications: int
    programs: dict[str, str]


@dataclass(frozen=True)
class Manifest:
    id: str
    name: str | None
    seed: int
    precision: str
    block: int | None
    options: dict[str, Any]
    summary_options: dict[str, Any]
    versions: list[dict[str, str]]
    cells: dict[str, Entry]

    def merged(self, other: "Manifest") -> "Manifest":
        """This manifest, grown by the cells, replications and versions of another."""
        cells = dict(self.cells)
        for cell_id, new in other.cells.items():
            old = cells.get(cell_id, new)
            most = max(old.replications, new.replications)
            cells[cell_id] = Entry(old.cell, most, new.programs | old.programs)
        versions = self.versions + [v for v in other.versions if v not in self.versions]
        latest = {"name": other.name or self.name, "summary_options": other.summary_options}
        return replace(self, cells=cells, versions=versions, **latest)


def write_manifest(folder: Path, manifest: Manifest, *, replace: bool = True) -> None:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    cells = [
        {
            "id": cell_id,
            "values": {name: _encode(value) for name, value in entry.cell.values.items()},
            "replications": entry.replications,
            "programs": entry.programs,
        }
        for cell_id, entry in manifest.cells.items()
    ]
    body = {field.name: getattr(manifest, field.name) for field in fields(manifest)}
    text = json.dumps(header | body | {"cells": cells}, indent=1, allow_nan=False) + "\n"
    write_atomically(folder / MANIFEST, text.encode(), replace=replace)


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} holds no sweep: it has no {MANIFEST}. Check the path.")
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT:
            raise ValueError(f"its format is {stored['format']!r}")
        if stored["format_version"] == FORMAT_VERSION:
            return _parse(stored)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is not a sweep's manifest, or is damaged ({type(error).__name__}: {error}). "
            "Restore it from a copy, or use another folder."
        ) from error
    raise InputError(
        f"{folder} has format version {stored['format_version']!r}, and this jaxwage reads "
        f"version {FORMAT_VERSION}. Upgrade jaxwage."
    )


def _parse(stored: dict[str, Any]) -> Manifest:
    cells = {}
    for item in stored["cells"]:
        cell = Cell({name: _decode(value) for name, value in item["values"].items()})
        count = item["replications"]
        if cell.id != item["id"] or not isinstance(count, int) or count < 1:
            raise ValueError(f"the entry of {cell} was altered")
        cells[cell.id] = Entry(cell, count, dict(item["programs"]))
    if len({frozenset(entry.cell.values) for entry in cells.values()}) != 1:
        raise ValueError("its cells do not form a grid")
    if not isinstance(stored["seed"], int) or stored["precision"] not in PRECISIONS:
        raise ValueError("its seed or precision is not valid")
    body = {field.name: stored[field.name] for field in fields(Manifest)}
    return replace(Manifest(**body), cells=cells)


def _encode(value: Value) -> Any:
    """JSON has no infinity, which is a natural value for degrees of freedom."""
    return {"float": str(value)} if value in (float("inf"), float("-inf")) else value


def _decode(value: Any) -> Value:
    return float(value["float"]) if isinstance(value, dict) else value
