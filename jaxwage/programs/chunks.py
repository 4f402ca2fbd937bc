"""Many draws, made a chunk at a time under a progress bar."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxwage.programs.host import to_numpy


def draw_in_chunks(draw: Callable[[Any], Any], draws: int, size: int, bar: Any) -> Any:
    """Call `draw` on the numbers of `size` draws at a time, and advance the bar by `draws` in all.

    The last chunk is as long as the others, so that one program serves: its numbers run past
    `draws`, and the surplus is dropped. Arrays are joined along their first axis. A scalar, which
    is the same in every chunk, is the first one's.
    """
    chunks = []
    for start in range(0, draws, size):
        chunks.append(to_numpy(draw(np.arange(start, start + size))))
        bar.update(min(size, draws - start))
    return jax.tree.map(lambda *x: np.concatenate(x)[:draws] if x[0].ndim else x[0], *chunks)
