"""What one replication costs, read from its traced program, and the batch that follows.

The batch is found without a clock, so that a study rounds in the same way on every run.
"""

import math
from typing import Any, NamedTuple

from jax.extend.core import Literal

from jaxwage.montecarlo._fingerprint import inner_jaxprs, open_jaxpr

_ASSUMED_ITERATIONS = 30
_CPU_WORKING_SET = 4 * 2**20
_CPU_BATCH_WORK = 2**26
_MOST_CPU_LANES, _MOST_GPU_LANES = 2**12, 2**20
# jaxlib shares a batch of factorisations among its threads once it is worth more than this.
_SERIAL_LAPACK_WORK = 5_000
_LAPACK = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)


class Cost(NamedTuple):
    """Rough upper bounds for one replication."""

    memory: int  # Bytes alive at once, were nothing fused.
    work: int  # Elementary operations.
    lapack_work: int  # Operations in the largest call of LAPACK.
    lapack_batch: int  # The most matrices in one call of LAPACK.


def estimate_cost(closed: Any) -> Cost:
    return _walk(closed, {})


def narrow_batch(cost: Cost, memory: int) -> int:
    """A power of two: as many lanes as stay in a CPU's cache."""
    room = min(memory // 2, _CPU_WORKING_SET)
    limits = [_MOST_CPU_LANES, room // max(cost.memory, 1), _CPU_BATCH_WORK // (cost.work + 1)]
    if cost.lapack_work:
        limits.append(_SERIAL_LAPACK_WORK // cost.lapack_work)
    return _power_of_two(min(limits))


def wide_batch(cost: Cost, memory: int, replications: int) -> int:
    """A power of two: as many lanes as fit a GPU's budget, or the first that holds all."""
    return _power_of_two(min(_MOST_GPU_LANES, memory // max(cost.memory, 1), 2 * replications - 1))


def _power_of_two(most: int) -> int:
    return 1 << (max(most, 1).bit_length() - 1)


def needs_all_threads(cost: Cost, batch: int) -> bool:
    """Whether LAPACK will spread over the CPU's threads. Two such programs at once deadlock."""
    return batch * cost.lapack_batch > 1 and batch * cost.lapack_work > _SERIAL_LAPACK_WORK


def _walk(closed: Any, seen: dict[int, Cost]) -> Cost:
    if id(closed) in seen:
        return seen[id(closed)]
    jaxpr = open_jaxpr(closed)
    last_use = {v: i for i, e in enumerate(jaxpr.eqns) for v in _variables(e.invars)}
    last_use.update(dict.fromkeys(_variables(jaxpr.outvars), len(jaxpr.eqns)))
    freed = [0] * (len(jaxpr.eqns) + 1)
    alive = 0
    total = Cost(0, 0, 0, 0)
    for position, equation in enumerate(jaxpr.eqns):
        for variable in equation.outvars:
            size = _size(variable) * getattr(getattr(variable.aval, "dtype", 0), "itemsize", 8)
            alive += size
            freed[last_use.get(variable, position)] += size
        step = _equation_cost(equation, seen)
        total = Cost(
            max(total.memory, alive + step.memory),
            total.work + step.work,
            max(total.lapack_work, step.lapack_work),
            max(total.lapack_batch, step.lapack_batch),
        )
        alive -= freed[position]
    seen[id(closed)] = total
    return total


def _equation_cost(equation: Any, seen: dict[int, Cost]) -> Cost:
    name = equation.primitive.name
    inner = [_walk(jaxpr, seen) for jaxpr in inner_jaxprs(equation)]
    if inner:
        trips = _ASSUMED_ITERATIONS if name == "while" else equation.params.get("length", 1)
        largest = Cost(*map(max, zip(*inner, strict=True)))
        return largest._replace(work=trips * sum(cost.work for cost in inner))
    work = max(map(_size, [*equation.invars, *equation.outvars]), default=0)
    if name in _LAPACK:
        shape = equation.invars[0].aval.shape
        work *= min(shape[-2:])
        return Cost(0, work, work, math.prod(shape[: -1 if name == "tridiagonal_solve" else -2]))
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        depth = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        work = max(work, _size(equation.outvars[0]) * depth // 8)
    elif name in ("gather", "dynamic_slice", "slice"):
        work = _size(equation.outvars[0])
    elif name in ("sort", "random_gamma"):
        work *= 100
    return Cost(0, work, 0, 0)


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))
