"""Float64 for the length of a call from the host, and its results as NumPy."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def in_float64(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Switch float64 on for the length of each call. Not for a function that may be traced."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def to_numpy(tree: Value) -> Value:
    """Replace JAX arrays, which lose their precision when unpickled, by NumPy's."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)
