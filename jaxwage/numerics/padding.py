"""Padded shapes, so that inputs of similar size share one compiled program."""

from collections.abc import Sequence
from typing import Any

import numpy as np

# Groups of very different sizes need few programs, and waste at most this factor.
_CLASS_RATIO = 16


def padded_size(size: int, *, least: int = 16, limit: int | None = None) -> int:
    """Round up to one of four sizes in each doubling, but not past a solver's own `limit`."""
    step = 1 << max(int(size).bit_length() - 3, 0)
    padded = max(-(-int(size) // step) * step, least)
    return padded if limit is None else max(min(padded, limit), int(size))


def size_class(size: int, classes: Sequence[int], *, limit: int | None = None) -> int:
    """The first of a few `classes` that holds the size, so that most questions share a program.

    Beyond the last, such padding would cost more than compiling, and this is `padded_size`.
    """
    return next((each for each in classes if each >= size), 0) or padded_size(size, limit=limit)


def group_size(size: int, largest: int, *, least: int) -> int:
    """The padded size of one group of several: the largest one's, or a 16th of it, and so on."""
    padded = padded_size(largest, least=least)
    while padded // _CLASS_RATIO >= max(size, least):
        padded //= _CLASS_RATIO
    return padded


def chunk_size(total: int, most: int) -> int:
    """The size of the fewest equal chunks, none above `most`, that cover `total`."""
    chunks = -(-total // max(most, 1))
    return -(-total // chunks)


def pad_to(values: np.ndarray, *shape: int, fill: Any = 0) -> np.ndarray:
    """Extend the leading axes of a host array to `shape` with `fill`."""
    padded = np.full((*shape, *values.shape[len(shape) :]), fill, values.dtype)
    padded[tuple(map(slice, values.shape))] = values
    return padded
