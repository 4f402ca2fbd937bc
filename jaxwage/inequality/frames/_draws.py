"""Run resamples under a progress bar, and turn them into rows of a table."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_level
from jaxwage.frames.calls import key_from
from jaxwage.inequality import Index
from jaxwage.inequality.frames._survey import SurveyColumns
from jaxwage.numerics.limits import check_draws
from jaxwage.programs.chunks import draw_in_chunks

# Beyond this many rows times draws, a few seconds of work, the draws are made in chunks.
_MOST_WORK_AT_ONCE = 500_000_000
_CHUNKS = 20


def check_enough_draws(draws: int, level: float, inference: str) -> None:
    """Refuse so few draws that the interval would be unbounded."""
    check_draws(draws)
    check_level(level)
    sides = 1 if inference.endswith("symmetric") or inference == "permutation" else 2
    least = math.ceil(sides / (1 - level) - 1e-6) - 1
    if inference != "normal" and draws < least:
        raise InputError(f"draws={draws} is too few for level={level}. Use at least {least}.")


def resample_in_chunks(
    resample: Callable[[Any, int], Any], arrays: dict[str, Any], draws: int, seed: int, bar: Any
) -> Any:
    """Call `resample(key, draws)`, in chunks if it takes long, and advance the bar by `draws`."""
    rows = min(len(arrays["wages"]), arrays.get("max_clusters", math.inf))
    size = draws if rows * draws < _MOST_WORK_AT_ONCE else -(-draws // _CHUNKS)
    key = key_from(seed)

    def draw(numbers: np.ndarray) -> Any:
        return resample(key if size == draws else jax.random.fold_in(key, numbers[0] // size), size)

    return draw_in_chunks(draw, draws, size, bar)


def plain_estimate(index: Index, arrays: Mapping[str, Any], among: Any = True) -> float:
    """The index of a group that has no standard error, or of the rows `among` it."""
    weights = arrays["weights"] * arrays.get("subset", True) * among
    return float(index(arrays["wages"], weights))


def method_notes(
    survey: SurveyColumns, method: str, level: float, draws: int, seed: int
) -> list[str]:
    """The report's lines on the design and the method."""
    names = survey.selection.names
    design = [names[name] for name in ("weights", "strata", "cluster") if name in names]
    drawn = "" if method == "normal" else f", {draws:,} draws, seed {seed}"
    notes = [
        f"{len(survey.rows):,} workers{''.join(f'; {part}' for part in design)}.",
        f"Linearised standard errors; {100 * level:g}% intervals: {method}{drawn}.",
    ]
    return notes + survey.notes


def labelled(levels: pd.DataFrame, positions: Sequence[int], rows: list[dict]) -> pd.DataFrame:
    """The table, with each row's labels in front."""
    table = pd.DataFrame(rows)
    if clash := [name for name in levels if name in table]:
        raise InputError(f"The column {clash[0]!r} has the name of a result. Rename it first.")
    return pd.concat([levels.iloc[list(positions)].reset_index(drop=True), table], axis=1)
