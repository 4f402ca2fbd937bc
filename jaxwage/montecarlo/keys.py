"""Random keys that depend on the seed, the cell's values and the replication's number alone."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from jaxwage.montecarlo._design import Cell

PRECISIONS = ("float64", "float32")
MOST_REPLICATIONS = 4_000_000_000  # A replication's number is folded in as 32 bits.


def cell_roots(seed: int, cell: Cell) -> UInt32[np.ndarray, "2 2"]:
    """The data of a cell's two root keys: one for replications, one for blocks."""
    digest = hashlib.sha256(f"{seed}:{cell.text}".encode()).digest()
    return np.frombuffer(digest[:16], dtype=">u4").astype(np.uint32).reshape(2, 2)


def numbered_key(root: UInt32[Array | np.ndarray, "2"], number: ArrayLike) -> PRNGKeyArray:
    """The key of one replication, or of one block."""
    key = jax.random.wrap_key_data(jnp.asarray(root), impl="threefry2x32")
    return jax.random.fold_in(key, number)


@contextmanager
def computing_in(precision: str) -> Iterator[None]:
    """Set the precision for this thread, which does not inherit it from its parent.

    The layout of random bits is pinned too, so that no global setting changes a sweep's draws.
    """
    pinned = getattr(jax, "threefry_partitionable", nullcontext)  # JAX means to drop the switch.
    with jax.enable_x64(precision == "float64"), pinned(True):
        yield
