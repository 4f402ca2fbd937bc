"""Matrix products in full precision, where a GPU would round float32 factors to ten bits."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def full_precision() -> Iterator[None]:
    """Decorates each traced function that may meet float32, so that its formulas can keep `@`."""
    with jax.default_matmul_precision("highest"):
        yield
