"""What every DataFrame call needs: its random key, its errors and its warnings."""

import os
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxwage.errors import EstimationError, InputError, JaxwageWarning, check_count
from jaxwage.numerics.status import Result, Status

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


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
