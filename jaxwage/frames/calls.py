"""What every DataFrame call needs: its tables, its random key, its errors and its warnings."""

import functools
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxwage.errors import EstimationError, InputError, JaxwageWarning, check_count
from jaxwage.numerics.status import Result, Status
from jaxwage.programs.host import Arguments, Value
from jaxwage.reports.other_tables import as_pandas

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def takes_tables(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Let every argument that may be a DataFrame or a Series come from Polars or Arrow too."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Value:
        call: Any = function
        return call(*map(as_pandas, args), **{k: as_pandas(v) for k, v in kwargs.items()})

    return wrapped


def key_from(seed: int) -> PRNGKeyArray:
    """The random key of a `seed=` argument."""
    check_count("seed", seed, least=0)
    # This is `jax.random.key(seed)`, which would compile a program.
    words = np.array(divmod(int(seed) % 2**63, 2**32), np.uint32)
    return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")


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
