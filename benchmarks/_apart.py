"""Drawing a benchmark's data in another process."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, TypeVar

import jax

Data = TypeVar("Data")


def apart(draw: Callable[..., Data], *arguments: Any) -> Data:
    """Keep the simulation out of a case's peak memory, and from warming up its first call."""
    with ProcessPoolExecutor(1, get_context("spawn"), _use_float64) as pool:
        return pool.submit(draw, *arguments).result()


def _use_float64() -> None:
    jax.config.update("jax_enable_x64", True)
