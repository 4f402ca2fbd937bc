"""Run the driver's steps from the host, as small programs that rises and inferences share."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxwage.numerics.padding import chunk_size
from jaxwage.numerics.profile import is_wide, step_width
from jaxwage.programs.chunks import draw_in_chunks
from jaxwage.programs.host import to_numpy
from jaxwage.programs.running import launch, side_by_side
from jaxwage.quantiles._driver import StepExecutor
from jaxwage.quantiles._samples import SortedSamples
from jaxwage.reports.progress import progress_bar

# Resampled rows between two updates of the progress bar.
_ROWS_A_STEP = 500_000_000
# The regressions that run side by side on a CPU hold so many numbers in all.
_HELD_AT_ONCE = 250_000_000


class HostExecutor(StepExecutor):
    """Each step is a program of its own, and the loops over them are Python's."""

    def call(self, step: Callable[..., Any], *args: Any, light: bool = False) -> Any:
        return launch(step, *args, light=light)

    def map(
        self, step: Callable[..., Any], items: Any, *args: Any, held: int, title: str | None = None
    ) -> Any:
        """Equal items, such as padded quantiles, run once. A `title` brings threads and a bar."""
        items = np.asarray(items)
        if is_wide():
            return _in_batches(step, items, args, held, title or "")

        def function(item: Any) -> Any:
            return step(self, item, *args)

        distinct = {item.tobytes(): item for item in items}
        if title is None:
            results = to_numpy([function(item) for item in distinct.values()])
        else:
            results, threads = [], max(_HELD_AT_ONCE // held, 1)
            with progress_bar(len(distinct), title, show=len(distinct) > 1) as bar:
                for result in side_by_side(function, list(distinct.values()), threads):
                    results.append(result)
                    bar.update(1)
        found = dict(zip(distinct, results, strict=True))
        return jax.tree.map(lambda *x: np.stack(x), *(found[item.tobytes()] for item in items))

    def resample(
        self, step: Callable[..., Any], seeds: Any, samples: SortedSamples, *args: Any
    ) -> Any:
        """A chunk of the draws at a time, under a progress bar."""
        seeds = np.asarray(seeds)
        draws, rows = seeds.shape[1], samples.periods.distribution.values.size

        def draw(numbers: np.ndarray) -> Any:
            return launch(step, seeds[:, numbers % draws], samples, *args, heavy=True)

        with progress_bar(draws, "Bootstrap") as bar:
            return draw_in_chunks(draw, draws, chunk_size(draws, _ROWS_A_STEP // rows), bar)


def _in_batches(
    step: Callable[..., Any], items: np.ndarray, args: tuple[Any, ...], held: int, title: str
) -> Any:
    """On a GPU each call takes as many items as fit, and all their steps are one program."""
    count = len(items)
    size = chunk_size(count, step_width(1, held))

    def batch(numbers: np.ndarray) -> Any:
        return launch(_regressions, step, items[numbers % count], args, held)

    with progress_bar(count, title, show=size < count) as bar:
        return draw_in_chunks(batch, count, size, bar)


def _regressions(step: Callable[..., Any], items: Any, args: tuple[Any, ...], held: int) -> Any:
    return StepExecutor().map(step, items, *args, held=held)
