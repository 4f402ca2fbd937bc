"""The passage from a DataFrame call to the array face and back."""

import functools
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxwage.errors import EstimationError, InputError, JaxwageWarning, check_count
from jaxwage.numerics.status import Result, Status

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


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


def key_from(seed: int) -> PRNGKeyArray:
    """The random key of a `seed=` argument."""
    check_count("seed", seed, least=0)
    return jax.random.key(int(seed) % 2**63, impl="threefry2x32")


def raise_unless_ok(result: Result, subject: str) -> None:
    """Turn a failed status into an error that starts with `subject`."""
    status = np.asarray(result.status)
    if status.any():
        bad_input = np.isin(status, [Status.INVALID_INPUT, Status.INFEASIBLE]).any()
        raise (InputError if bad_input else EstimationError)(f"{subject}: {result.message}")


def warn(message: str) -> str:
    """Warn at the user's own line, and return the message for the report's notes."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxwageWarning, stacklevel=level)
    return message
