"""Tracing a study: which of a cell's values are traced, and which cells share a program."""

import math
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxwage.errors import InputError
from jaxwage.montecarlo._cost import Cost, estimate_cost, narrow_batch, wide_batch
from jaxwage.montecarlo._design import Cell, Value, is_number
from jaxwage.montecarlo._fingerprint import Fingerprint, fingerprint, live_jaxpr
from jaxwage.montecarlo._integers import may_wrap
from jaxwage.montecarlo._outputs import flatten_outputs
from jaxwage.montecarlo.keys import computing_in, numbered_key
from jaxwage.numerics.profile import NARROW, Profile, using


@dataclass(frozen=True)
class Recipe:
    """The part of a study that decides its numbers, and all that a worker is sent."""

    replicate: Callable[..., Any]
    block: int | None
    static: Sequence[str]
    precision: str

    def call(
        self, key: PRNGKeyArray, shared_key: PRNGKeyArray, values: Mapping[str, Any]
    ) -> dict[str, Array]:
        shared = {"shared_key": shared_key} if self.block else {}
        return flatten_outputs(self.replicate(key, **values, **shared), taken=values)


@dataclass(frozen=True, eq=False)
class Program:
    """One replication, traced for all the cells that agree on the values it needs concrete.

    Its fingerprint and cost are those under the CPU's profile, so that a study is the same study
    on every device.
    """

    lane: Callable[..., list[Array]]  # (key, shared key, traced values) -> outputs
    traced: tuple[str, ...]
    names: tuple[str, ...]
    outputs: tuple[jax.ShapeDtypeStruct, ...]
    fingerprint: Fingerprint
    cost: Cost

    @property
    def row_bytes(self) -> int:
        return 8 + sum(math.prod(out.shape) * out.dtype.itemsize for out in self.outputs)

    def arguments(self, cell: Cell) -> list[Value]:
        """Python numbers trace as weak types, so they promote as they would untraced."""
        return [cell.values[name] for name in self.traced]


class Programs:
    """The programs of one recipe, traced when first asked for."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self._known: dict[tuple[str, ...], dict[str, Program]] = {}
        self._lock = threading.Lock()

    def __getitem__(self, cell: Cell) -> Program:
        with self._lock:
            for traced, programs in self._known.items():
                if program := programs.get(_signature(cell, traced)):
                    return program
            with computing_in(self.recipe.precision), using(NARROW):
                program = _trace_most(self.recipe, cell)
            self._known.setdefault(program.traced, {})[_signature(cell, program.traced)] = program
            return program

    def batch(self, cell: Cell, profile: Profile, replications: int) -> int:
        """How many replications go side by side, unless the study says."""
        program = self[cell]
        if not profile.wide:
            return narrow_batch(program.cost, profile.memory)
        # A lane is as wide within as the budget allows, and further lanes fill what it leaves.
        with computing_in(self.recipe.precision), using(profile):
            jaxpr = _jaxpr_of(program.lane, program.arguments(cell))
        return wide_batch(estimate_cost(live_jaxpr(jaxpr)), profile.memory, replications)


def _jaxpr_of(lane: Any, arguments: list[Value]) -> Any:
    key = jax.eval_shape(numbered_key, np.zeros(2, np.uint32), np.uint32(0))
    return lane.trace(key, key, arguments).jaxpr


def _signature(cell: Cell, traced: Collection[str]) -> str:
    values = sorted(cell.values.items())
    return repr([(type(v), _fits(v)) if name in traced else v for name, v in values])


def _fits(value: Value) -> bool:
    """Whether a value can be traced in either precision."""
    return is_number(value) and (isinstance(value, float) or abs(value) < 2**31)  # pyright: ignore


def _trace_most(recipe: Recipe, cell: Cell) -> Program:
    """Trace every number that can be traced. A wrong guess fails early, so it costs little."""
    numbers = [n for n, v in cell.values.items() if _fits(v) and n not in recipe.static]
    floats = [name for name in numbers if isinstance(cell.values[name], float)]

    def attempt(traced: Collection[str]) -> Program | None:
        try:
            return _trace(recipe, cell, traced)
        except Exception:  # A real fault comes back below, when nothing is traced.
            return None

    if numbers and (program := attempt(numbers)):
        return program
    program = attempt(floats) if 0 < len(floats) < len(numbers) else None
    program = program or _trace_concrete(recipe, cell)
    for name in sorted(set(numbers) - set(program.traced)):
        if len(program.traced) + 1 < len(numbers):
            program = attempt([*program.traced, name]) or program
    return program


def _trace_concrete(recipe: Recipe, cell: Cell) -> Program:
    try:
        return _trace(recipe, cell, ())
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"replicate cannot be compiled for {cell}: {str(error).splitlines()[0].rstrip('.')}. "
            "Use jax.numpy in place of NumPy, and jnp.where in place of `if` on a random value."
        ) from error
    except Exception as error:
        error.add_note(f"Raised by replicate for {cell}.")
        raise


def _trace(recipe: Recipe, cell: Cell, traced: Collection[str]) -> Program:
    traced = tuple(sorted(traced))
    names: list[str] = []

    @jax.jit
    def lane(key: PRNGKeyArray, shared_key: PRNGKeyArray, numbers: list[Array]) -> list[Array]:
        values = {**cell.values, **dict(zip(traced, numbers, strict=True))}
        outputs = recipe.call(key, shared_key, values)
        names[:] = outputs
        return list(outputs.values())

    arguments = [cell.values[name] for name in traced]
    jaxpr = _jaxpr_of(lane, arguments)
    if may_wrap(jaxpr, [isinstance(value, int) for value in arguments]):
        raise OverflowError  # As after any failed guess, fewer values are traced.
    outputs = tuple(jax.ShapeDtypeStruct(out.shape, out.dtype) for out in jaxpr.out_avals)
    digest = fingerprint(jaxpr, (traced, names))
    return Program(lane, traced, tuple(names), outputs, digest, estimate_cost(jaxpr))
