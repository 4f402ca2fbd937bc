"""The one rule for "this is the same study", for a folder's rows and for a worker's.

Rows of a cell are this study's if the program that made them has this study's digest. If its digest
differs under the same libraries, they are not. Digests decide nothing else: other libraries trace
the same code differently, and no digest sees behind a callback. Then the numbers decide. In every
such cell, some of the rows are computed again, and must agree.
"""

import enum
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxwage.montecarlo._compute import Task, compute
from jaxwage.montecarlo._design import Cell
from jaxwage.montecarlo._fingerprint import Fingerprint
from jaxwage.montecarlo._memory import default_budget
from jaxwage.montecarlo._placement import Placement
from jaxwage.montecarlo._program import Programs
from jaxwage.montecarlo._store import Columns
from jaxwage.montecarlo.versions import environment
from jaxwage.numerics.profile import current, default_device

SAMPLE_ROWS = 200
_MOST_SECONDS = 30  # For one run of rows; a slow study has fewer compared, and says how many.
_TOLERANCE = {"float64": 1e-6, "float32": 1e-3}


class Verdict(enum.Enum):
    SAME = enum.auto()
    DIFFERENT = enum.auto()
    UNDECIDED = enum.auto()


def judge(own: Fingerprint, recorded: Mapping[str, str]) -> Verdict:
    """By digests alone. `recorded` has those of the rows' makers, by their environments."""
    if own.portable in recorded.values():
        return Verdict.UNDECIDED if own.opaque else Verdict.SAME
    return Verdict.DIFFERENT if environment() in recorded else Verdict.UNDECIDED


def agree(old: Columns, new: Mapping[str, Any], precision: str, least_scale: float = 0.0) -> bool:
    """Whether two sets of outputs are equal up to rounding, on the scale of their median size."""
    if set(old) != set(new):
        return False
    tolerance = _TOLERANCE[precision]
    for name in old:
        before, after = np.asarray(old[name], float), np.asarray(new[name], float)
        finite = np.abs(before[np.isfinite(before)])
        scale = max(np.median(finite) if finite.size else 0.0, least_scale)
        if not np.allclose(after, before, rtol=tolerance, atol=tolerance * scale, equal_nan=True):
            return False
    return True


class Sampler:
    """Computes rows again in this process, and counts those that agreed."""

    def __init__(self, programs: Programs, seed: int) -> None:
        self.programs, self.seed = programs, seed
        self.compared: Counter[str] = Counter()

    def reproduces(self, cell: Cell, runs: Iterable[Columns]) -> bool:
        """Each of the `runs` holds consecutive replications, with their numbers."""
        for rows in runs:
            again = self.compute(cell, rows["replication"])
            count = len(again["replication"])
            old = {name: column[:count] for name, column in rows.items()}
            if not agree(old, again, self.programs.recipe.precision):
                return False
            self.compared[cell.id] += count
        return True

    def compute(self, cell: Cell, numbers: np.ndarray) -> Columns:
        """These consecutive replications, or the first of them that time allows."""
        platform = default_device().platform
        profile = default_budget(current()._replace(lanes=1), platform)
        placement = Placement(platform, profile.name, profile.memory)
        batch = self.programs.batch(cell, profile, SAMPLE_ROWS)
        start, stop, parts, end = int(numbers[0]), int(numbers[-1]) + 1, [], np.inf
        while start < stop and time.monotonic() < end:
            chunk = compute(self.programs, Task(cell, self.seed, start, stop, batch, placement))
            parts.append({"replication": np.arange(start, chunk.stop)} | chunk.columns)
            start, end = chunk.stop, min(end, time.monotonic() + _MOST_SECONDS)
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def note(self, whose: str) -> str:
        """How much was compared; empty if nothing was."""
        if not (counts := list(self.compared.values())):
            return ""
        each = " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))
        cells = "one cell" if len(counts) == 1 else f"{len(counts):,} cells, {each} in each,"
        return (
            f"{sum(counts):,} {whose} replications of {cells} were recomputed as a check, and "
            "agree. An edit that changes only rare replications could pass it."
        )
