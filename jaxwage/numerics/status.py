"""Status codes: how a numerical failure is reported without ending a batch."""

from collections.abc import Mapping
from enum import IntEnum
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

Tree = TypeVar("Tree")


class Status(IntEnum):
    """The outcome of a computation. Stored sweeps hold these numbers, so they never change."""

    OK = 0
    INVALID_INPUT = 1
    NOT_CONVERGED = 2
    SINGULAR = 3
    DEGENERATE = 4
    INFEASIBLE = 5


_REMEDIES = {
    Status.OK: "The computation succeeded.",
    Status.INVALID_INPUT: "The input holds a NaN, an infinity or a value out of range. Remove it.",
    Status.NOT_CONVERGED: "The solver stopped short of an optimum. Try a simpler model.",
    Status.SINGULAR: "The data do not identify every parameter. Remove collinear terms.",
    Status.DEGENERATE: "The data have too little variation. Use a larger sample.",
    Status.INFEASIBLE: "No solution meets the constraints. Relax them.",
}


class Result(eqx.Module):
    """What an estimator returns. Under `vmap` every field, `status` too, gains the batch axes."""

    status: Int[Array, ""]
    remedies: ClassVar[Mapping[Status, str]] = {}

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the numbers can be used."""
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """What went wrong and what to do; for a batch, a line for each failure. Not traceable."""
        codes = np.asarray(self.status)
        remedies = {**_REMEDIES, **self.remedies}
        if codes.ndim == 0:
            return remedies[Status(int(codes))]
        failures = zip(*np.unique(codes[codes != Status.OK], return_counts=True), strict=True)
        lines = [f"{count} of {codes.size}: {remedies[Status(code)]}" for code, count in failures]
        return "\n".join(lines) or remedies[Status.OK]


def first_failure(*checks: tuple[ArrayLike, Status | Array]) -> Int[Array, ""]:
    """The status of the first `(failed, status)` pair that failed, or else `OK`."""
    code = jnp.int32(Status.OK.value)
    for failed, status in reversed(checks):
        code = jnp.where(failed, jnp.asarray(status, jnp.int32), code)
    return code


def nan_unless(ok: ArrayLike, tree: Tree) -> Tree:
    """Blank the floating-point leaves of a failed result, so that none is mistaken for a number."""
    return jax.tree.map(
        lambda leaf: jnp.where(ok, leaf, jnp.nan) if eqx.is_inexact_array(leaf) else leaf, tree
    )
