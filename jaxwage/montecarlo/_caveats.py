"""Signs in a traced study that its numbers are not what its author meant."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.interpreters import partial_eval

from jaxwage.montecarlo._design import Cell
from jaxwage.montecarlo._fingerprint import constants
from jaxwage.montecarlo._program import Program, Programs
from jaxwage.montecarlo._tracing import is_ready_made

_LEAST_DRAWS = 8


def find_caveats(programs: Programs, cells: Sequence[Cell], *, x64: bool) -> list[str]:
    """Each kind once, for the first cell that has it. `x64` is the caller's own setting."""
    if is_ready_made(programs.recipe.replicate):
        return []
    found: dict[str, str] = {}
    for program, cell in {programs[cell]: cell for cell in reversed(cells)}.items():
        found |= _of_program(
            program, cell, narrow=not x64 and programs.recipe.precision == "float64"
        )
    first = programs[cells[0]]
    if not found.keys() & {"key", "try"} and _draws_while_traced(programs, first, cells[0]):
        found["numpy"] = (
            "replicate gives another program each time it is traced, as when it draws with NumPy. "
            "Such numbers are drawn once, for all replications. Draw with jax.random and the key."
        )
    return list(found.values())


def _of_program(program: Program, cell: Cell, *, narrow: bool) -> Iterator[tuple[str, str]]:
    if program.hidden_error:
        yield "try", (
            f"A `try` in replicate caught an error while {cell} was compiled, so every replication "
            f"takes its fallback: {program.hidden_error}. Remove the `try`. Return `ok` to mark "
            "failures, and put NumPy or SciPy behind jax.pure_callback."
        )  # fmt: skip
    elif not _uses_a_key(program.jaxpr):
        yield "key", (
            f"The outputs of {cell} do not depend on replicate's key, so its replications are not "
            "independent draws, and their Monte Carlo errors mean nothing. Draw with jax.random "
            "and that key: NumPy's numbers are drawn only once, when the study is compiled."
        )  # fmt: skip
    if narrow and any(map(_depends_on_precision, constants(program.jaxpr))):
        yield "float32", (
            "replicate uses constants of 32 bits from outside it, in a float64 sweep. If JAX "
            "computed or drew them, `jaxwage run` would make them in 64 bits and give other "
            "numbers. Put jax.config.update('jax_enable_x64', True) at the top of the file, or "
            "make them inside replicate."
        )  # fmt: skip


def _uses_a_key(closed: Any) -> bool:
    _, used = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))
    own, shared, *_ = used
    return own or shared


def _draws_while_traced(programs: Programs, program: Program, cell: Cell) -> bool:
    """Only a program with constant arrays is worth tracing twice."""
    if not constants(program.jaxpr):
        return False
    return programs.trace_again(cell).fingerprint.portable != program.fingerprint.portable


def _depends_on_precision(constant: Any) -> bool:
    """A rounded float, or whole numbers of JAX's that look drawn."""
    if not isinstance(constant.dtype, np.dtype):  # A key.
        return False
    values = np.asarray(constant).ravel()
    if values.dtype == np.float32:
        return bool(np.any(np.modf(1024 * values.astype(float))[0][np.isfinite(values)]))
    if not isinstance(constant, jax.Array) or values.dtype not in (np.int32, bool):
        return False
    steps = np.diff(values.astype(int))
    return len(values) >= _LEAST_DRAWS and steps.min() < 0 < steps.max()
