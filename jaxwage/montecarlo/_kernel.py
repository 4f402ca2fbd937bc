"""The compiled loop: consecutive batches of replications, each one `vmap`.

Batches start at multiples of their width, whatever range is asked for, so a replication always
sits in the same lane of the same program and its result does not depend on the chunks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jaxwage.errors import InputError
from jaxwage.montecarlo._design import Value
from jaxwage.montecarlo._memory import host_memory
from jaxwage.montecarlo._placement import Placement, tracing_for
from jaxwage.montecarlo._program import Program
from jaxwage.montecarlo._tracing import traced_as
from jaxwage.montecarlo.keys import numbered_key
from jaxwage.programs.compiling import obtain
from jaxwage.programs.keys import settings
from jaxwage.programs.loaded import held
from jaxwage.reports.progress import bar_is_open

_BUFFER_BYTES = 2**20


class Kernel(NamedTuple):
    """A program compiled for one device."""

    compiled: Callable[..., list[Array]]
    capacity: int  # The most batches in one call.
    memory: int  # Bytes that a call needs.

    def __call__(
        self, roots: np.ndarray, first: int, count: int, arguments: list[Value]
    ) -> list[np.ndarray]:
        """The outputs of `count` batches from number `first` on, one row a replication."""
        buffers = self.compiled(roots, np.uint32(first), np.uint32(count), arguments)
        filled = [np.asarray(buffer)[:count] for buffer in buffers]
        return [part.reshape(count * part.shape[1], *part.shape[2:]) for part in filled]


def kernel_for(
    program: Program, batch: int, placement: Placement, device: Any, arguments: list[Value]
) -> Kernel:
    """Load or compile once in a process; different programs compile side by side."""
    capacity = max(1, min(_BUFFER_BYTES, placement.memory // 8) // (batch * program.row_bytes))
    options = placement.compiler_options(device)
    with tracing_for(device, placement.lane_profile(device, batch)), traced_as(program.mark):
        key = (program.fingerprint.exact, batch, capacity, device, *options.items(), settings())
        return held(key, lambda: _compile(program, batch, capacity, device, arguments, options))


def _compile(
    program: Program,
    batch: int,
    capacity: int,
    device: Any,
    arguments: list[Value],
    options: dict[str, Any],
) -> Kernel:
    def sweep_batches(
        roots: UInt32[Array, "2 2"], first: Array, count: Array, arguments: list[Array]
    ) -> list[Array]:
        def step(position: Array, buffers: list[Array]) -> list[Array]:
            outputs = run_batch(program, batch, roots, first + position, arguments)
            put = jax.lax.dynamic_update_index_in_dim
            return [put(b, out, position, 0) for b, out in zip(buffers, outputs, strict=True)]

        # The count is traced, so one program serves chunks of every length, and the loop
        # reuses its scratch memory where separate calls would each ask the system for it.
        empty = [jnp.zeros((capacity, batch, *out.shape), out.dtype) for out in program.outputs]
        return jax.lax.fori_loop(np.uint32(0), count, step, empty)

    sharding = jax.device_put(np.uint32(0), device).sharding  # Its class differs by JAX version.
    jitted = jax.jit(sweep_batches, in_shardings=sharding, out_shardings=sharding)
    lower = partial(
        jitted.lower, np.zeros((2, 2), np.uint32), np.uint32(0), np.uint32(0), arguments
    )
    # A study is the user's function, so the store knows it only by its lowered text.
    compiled = obtain("the study", None, lower, device, options, announce=bar_is_open())
    memory = _memory_needed(compiled, batch * program.cost.memory)
    if memory > (limit := _memory_of(device)):
        raise InputError(
            f"A batch of {batch:,} replications needs {memory / 1e9:,.1f} GB, and {device} has "
            f"{limit / 1e9:,.1f} GB. Lower the study's block or batch, or its sample sizes."
        )
    return Kernel(compiled, capacity, memory)


def run_batch(
    program: Program, batch: int, roots: Array, number: Array, arguments: list[Array]
) -> list[Array]:
    shared_key = numbered_key(roots[1], number)
    if batch == 1:  # Without vmap, a `cond` takes one branch and LAPACK sees one matrix.
        outputs = program.lane(numbered_key(roots[0], number), shared_key, arguments)
        return [output[None] for output in outputs]
    replications = number * np.uint32(batch) + jnp.arange(batch, dtype=jnp.uint32)
    keys = jax.vmap(numbered_key, in_axes=(None, 0))(roots[0], replications)
    return jax.vmap(program.lane, in_axes=(0, None, None))(keys, shared_key, arguments)


def _memory_needed(compiled: Any, otherwise: int) -> int:
    analysis = compiled.memory_analysis()
    if analysis is None:
        return otherwise
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def _memory_of(device: Any) -> float:
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", np.inf)
    return host_memory()
