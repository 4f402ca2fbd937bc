"""A job whose shape on a GPU is measured. Each family lists its own in `JOBS`."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwage import studies
from jaxwage.montecarlo._kernel import run_batch
from jaxwage.montecarlo._program import Programs, Recipe
from jaxwage.numerics.profile import NARROW, is_wide

FAMILIES = ("inequality", "quantiles", "synth", "statespace", "hazard")
Call = tuple[Any, ...]
"""A function of arrays, and then its arguments."""


class Job(NamedTuple):
    """`make` draws the data. The `lanes` of the job's own `vmap` share the budget of memory.

    A job without `most_steps` takes too long to run on a CPU, and is compiled for its memory alone.
    `tolerance` is the relative difference that rounding can explain.
    """

    label: str
    make: Callable[..., Call]
    most_steps: int | None
    lanes: int = 1
    tolerance: float = 1e-6


def study_job(
    name: str,
    lanes: int,
    most_steps: int | None,
    options: Mapping[str, Any] | None = None,
    **values: Any,
) -> Job:
    """Replications of a ready-made study with these `options`, in its first cell with these values.

    A GPU takes them as one batch, and a CPU in the batches that a sweep would give it.
    """
    given = dict(options or {})

    def make(count: int = lanes) -> Call:
        study = studies.CATALOGUE[name](**given)
        cell = next(cell for cell in study._cells if values.items() <= dict(cell.values).items())
        programs = Programs(Recipe.of(study, "float64"))
        program, narrow = (
            programs[cell],
            study.block or min(programs.batch(cell, NARROW, count), count),
        )

        def replications(roots: Any, arguments: Any) -> Any:
            if is_wide():
                return run_batch(program, count, roots, np.uint32(0), arguments)
            numbers = np.arange(-(-count // narrow), dtype=np.uint32)
            found = jax.lax.map(lambda n: run_batch(program, narrow, roots, n, arguments), numbers)
            return [each.reshape(-1, *each.shape[2:])[:count] for each in found]

        return replications, np.arange(4, dtype=np.uint32).reshape(2, 2), program.arguments(cell)

    chosen = "".join(f", {key}={value}" for key, value in (given | values).items())
    return Job(f"{lanes:,} replications of {name}{chosen}", make, most_steps, lanes)


def list_jobs(families: Sequence[str] = FAMILIES, only: str = "") -> list[Job]:
    """The jobs of these families whose labels hold the words `only`."""
    modules = [import_module(f"benchmarks.gpu.{family}") for family in families]
    return [job for module in modules for job in module.JOBS if only in job.label]


def command_line(description: str | None) -> argparse.ArgumentParser:
    """With the arguments of `list_jobs`."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=description, formatter_class=layout)
    parser.add_argument("families", nargs="*", default=FAMILIES, metavar="FAMILY")
    parser.add_argument("--only", default="", metavar="WORDS", help="words of a job's label")
    return parser
