"""What `replicate` returns, as named columns."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxwage.errors import InputError

MOST_COLUMNS = 10_000


def flatten_outputs(outputs: Any, taken: Collection[str]) -> dict[str, Array]:
    """One array for each dotted name, in the order in which `replicate` wrote them."""
    if not isinstance(outputs, Mapping):
        raise InputError(
            f"replicate returned a {type(outputs).__name__}. "
            "Return a dict of scalars, as in {'estimate': x.mean()}."
        )
    leaves = list(_leaves(outputs, ""))
    count = sum(leaf.size for _, leaf in leaves)
    if not 0 < count <= MOST_COLUMNS:
        raise InputError(
            f"replicate returned {count:,} numbers. Return between 1 and {MOST_COLUMNS:,}: "
            "estimates, not data."
        )
    columns = [column for name, leaf in leaves for column in column_names(name, leaf.shape)]
    for name, times in Counter([*columns, *taken, "replication"]).items():
        if times > 1:
            raise InputError(
                f"replicate returned {name!r}, but the results already have a column of that "
                "name. Rename the output."
            )
    return dict(leaves)


def column_names(name: str, shape: Sequence[int]) -> list[str]:
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(*shape)]


def split_columns(names: Sequence[str], arrays: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """Spread arrays whose first axis is the replication into flat columns."""
    columns = {}
    for name, array in zip(names, arrays, strict=True):
        flat = array.reshape(len(array), math.prod(array.shape[1:])).T
        columns.update(zip(column_names(name, array.shape[1:]), flat, strict=True))
    return columns


def _leaves(outputs: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Array]]:
    for key, value in outputs.items():
        name = f"{prefix}{key}"
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{name}.")
        else:
            yield name, _as_array(name, value)


def _as_array(name: str, value: Any) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is not None and jnp.issubdtype(array.dtype, jnp.floating):
        return array if array.dtype.itemsize >= 4 else array.astype(jnp.float32)
    if array is not None and (array.dtype == bool or jnp.issubdtype(array.dtype, jnp.integer)):
        return array
    kind = type(value).__name__ if array is None else array.dtype
    raise InputError(
        f"replicate's output {name!r} is of type {kind}. Return real numbers or booleans, "
        "small arrays of them, or dicts of these."
    )
