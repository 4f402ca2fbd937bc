"""Padded shapes that stay within the array functions' limits."""

from collections.abc import Sequence

from jaxwage.numerics.padding import size_class
from jaxwage.synth import _inputs


def padded_shape(
    shape: Sequence[int], classes: Sequence[Sequence[int]], limits: Sequence[int | None]
) -> tuple[int, int]:
    """A matrix's class of size on each axis, unless that would give it too many cells."""
    rows, columns = (
        size_class(size, own, limit=limit)
        for size, own, limit in zip(shape, classes, limits, strict=True)
    )
    return (rows, columns) if rows * columns <= _inputs.MOST_CELLS else (shape[0], shape[1])
