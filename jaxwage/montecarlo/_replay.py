"""Running one replication again, for debugging."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxwage.errors import InputError, check_choice, check_count
from jaxwage.montecarlo._design import find_cell
from jaxwage.montecarlo._outputs import split_columns
from jaxwage.montecarlo._placement import tracing_for
from jaxwage.montecarlo._program import Recipe
from jaxwage.montecarlo._study import Study, check_study
from jaxwage.montecarlo._tracing import traced_as
from jaxwage.montecarlo.keys import (
    MOST_REPLICATIONS,
    PRECISIONS,
    cell_roots,
    computing_in,
    numbered_key,
)
from jaxwage.numerics.profile import current, default_device


def replay(
    study: Study,
    replication: int,
    cell: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    precision: str = "float64",
) -> dict[str, Any]:
    """Call `replicate` with the keys that one replication gets in a sweep.

    The call is neither compiled nor batched, so `print` and `breakpoint` see real values. The
    random numbers are those of the sweep, and the outputs agree up to rounding.

    Args:
        study: The study.
        replication: The number in the sweep's `replication` column.
        cell: Enough of the grid's values to name one cell, as in `{"n": 50}`.
        seed: The sweep's seed.
        precision: The sweep's precision.

    Returns:
        The outputs, named as the sweep's columns are.
    """
    check_study(study)
    check_count("replication", replication, least=0)
    if replication >= MOST_REPLICATIONS:
        raise InputError(f"replication={replication} must be below {MOST_REPLICATIONS:,}.")
    check_count("seed", seed, least=0)
    check_choice("precision", precision, PRECISIONS)
    found = find_cell(study._cells, dict(cell) if cell is not None else {})
    roots = cell_roots(int(seed), found)
    recipe = Recipe.of(study, precision)
    with computing_in(precision), tracing_for(default_device(), current()), traced_as(object()):
        key = numbered_key(roots[0], np.uint32(replication))
        shared_key = numbered_key(roots[1], np.uint32(replication // (study.block or 1)))
        outputs = recipe.call(key, shared_key, found.values)
        arrays = [np.asarray(output)[None] for output in outputs.values()]
    return {name: column.item() for name, column in split_columns(list(outputs), arrays).items()}
