"""A job whose shape on a GPU is measured. Each family lists its own in `JOBS`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxwage import studies
from jaxwage.montecarlo._kernel import run_batch
from jaxwage.montecarlo._program import Programs, Recipe

FAMILIES = ("inequality", "quantiles", "synth", "statespace", "hazard")
Call = tuple[Any, ...]
"""A function of arrays, and then its arguments."""


class Job(NamedTuple):
    """`make` draws the data. The `lanes` of the job's own `vmap` share the budget of memory."""

    label: str
    make: Callable[[], Call]
    most_steps: int
    lanes: int = 1


def study_job(
    name: str, lanes: int, most_steps: int, options: Mapping[str, Any] | None = None, **values: Any
) -> Job:
    """One batch of a ready-made study with its `options`, in its first cell with these values."""
    given = dict(options or {})

    def make() -> Call:
        study = studies.CATALOGUE[name](**given)
        cell = next(cell for cell in study._cells if values.items() <= dict(cell.values).items())
        program = Programs(Recipe(study.replicate, study.block, study.static, "float64"))[cell]

        def batch(roots: Any, arguments: Any) -> Any:
            return run_batch(program, lanes, roots, np.uint32(0), arguments)

        return batch, np.arange(4, dtype=np.uint32).reshape(2, 2), program.arguments(cell)

    chosen = "".join(f", {key}={value}" for key, value in (given | values).items())
    return Job(f"{lanes:,} replications of {name}{chosen}", make, most_steps, lanes)
