"""Tracing a study: which of a cell's values are traced, and which cells share a program."""

import math
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxwage.errors import InputError
from jaxwage.montecarlo._callbacks import callback_lanes, computes_in_python
from jaxwage.montecarlo._cost import Cost, estimate_cost, narrow_batch, wide_batch
from jaxwage.montecarlo._design import Cell, Value, is_number
from jaxwage.montecarlo._fingerprint import Fingerprint, equations, fingerprint, live_jaxpr
from jaxwage.montecarlo._integers import may_wrap
from jaxwage.montecarlo._outputs import flatten_outputs
from jaxwage.montecarlo._study import Study
from jaxwage.montecarlo._tracing import is_ready_made, traced_as, tracer_errors
from jaxwage.montecarlo.keys import computing_in, numbered_key
from jaxwage.numerics.profile import NARROW, Profile, using
from jaxwage.programs.tracing import lean


@dataclass(frozen=True)
class Recipe:
    """The part of a study that decides its numbers, and all that a worker is sent."""

    replicate: Callable[..., Any]
    block: int | None
    static: Sequence[str]
    precision: str
    batch: int | None = None

    @classmethod
    def of(cls, study: Study, precision: str) -> "Recipe":
        return cls(study.replicate, study.block, study.static, precision, study.batch)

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
    jaxpr: Any
    mark: object  # What it was traced under.
    hidden_error: str  # An error about traced values that the study caught itself.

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
        self._lock, self._mark = threading.Lock(), object()

    def __getitem__(self, cell: Cell) -> Program:
        with self._lock:
            for traced, programs in self._known.items():
                if program := programs.get(_signature(cell, traced)):
                    return program
            with self._tracing(NARROW):
                program = _trace_most(self.recipe, cell)
            self._known.setdefault(program.traced, {})[_signature(cell, program.traced)] = program
            return program

    def batch(self, cell: Cell, profile: Profile, replications: int) -> int:
        """How many replications go side by side, unless the study says."""
        if chosen := self.recipe.block or self.recipe.batch:
            return chosen
        program = self[cell]
        if profile.wide:
            batch = wide_batch(self._cost(program, cell, profile), profile.memory, replications)
        else:
            batch = narrow_batch(program.cost, profile.memory)
        return min(batch, callback_lanes(program.jaxpr) or batch)

    def trace_again(self, cell: Cell) -> Program:
        """The cell's program, from another call of `replicate`."""
        traced = self[cell].traced
        with self._tracing(NARROW):
            return _trace(self.recipe, cell, traced)

    def _cost(self, program: Program, cell: Cell, profile: Profile) -> Cost:
        # A lane is as wide within as the budget allows, and further lanes fill what it leaves.
        with self._tracing(profile):
            return estimate_cost(live_jaxpr(_jaxpr_of(program.lane, program.arguments(cell))))

    @contextmanager
    def _tracing(self, profile: Profile) -> Iterator[None]:
        with computing_in(self.recipe.precision), using(profile), traced_as(self._mark), lean():
            yield


def _jaxpr_of(lane: Any, arguments: list[Value], lanes: int | None = None) -> Any:
    key = jax.eval_shape(numbered_key, np.zeros(2, np.uint32), np.uint32(0))
    if lanes is None:
        return lane.trace(key, key, arguments).jaxpr
    keys = jax.ShapeDtypeStruct((lanes,), key.dtype)
    return jax.jit(jax.vmap(lane, in_axes=(0, None, None))).trace(keys, key, arguments).jaxpr


def _with_vmap_rules(recipe: Recipe, lane: Any, arguments: list[Value], jaxpr: Any) -> Any:
    """The trace of a batch, if a `custom_vmap` rule is the code that a batch really runs."""
    if any(equation.primitive.name == "custom_vmap_call" for equation in equations(jaxpr)):
        with suppress(Exception):  # The study may never run in batches. If it does, it says so.
            return _jaxpr_of(lane, arguments, recipe.block or 2)
    return None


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
            program = _trace(recipe, cell, traced)
        except Exception:  # A real fault comes back below, when nothing is traced.
            return None
        # A callback may close over a value, and would then find a tracer in its place.
        return None if program.hidden_error or computes_in_python(program.jaxpr) else program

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
    with nullcontext([]) if is_ready_made(recipe.replicate) else tracer_errors() as errors:
        jaxpr = _jaxpr_of(lane, arguments)
    if may_wrap(jaxpr, [isinstance(value, int) for value in arguments]):
        raise OverflowError  # As after any failed guess, fewer values are traced.
    outputs = tuple(jax.ShapeDtypeStruct(out.shape, out.dtype) for out in jaxpr.out_avals)
    digest = fingerprint(jaxpr, (traced, names), _with_vmap_rules(recipe, lane, arguments, jaxpr))
    if not traced:  # What a random array lacks while it is traced, it also lacks when it is real.
        errors = [error for error in errors if not isinstance(error, AttributeError)]
    hidden = str(errors[0]).partition("\n")[0].rstrip(".") if errors else ""
    cost, mark = estimate_cost(jaxpr), traced_as.value
    return Program(lane, traced, tuple(names), outputs, digest, cost, jaxpr, mark, hidden)
