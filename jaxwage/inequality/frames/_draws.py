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
from jaxwage.programs.running import launch, run

# Beyond this many rows times draws, a few seconds of work, the draws are made in chunks.
_MOST_WORK_AT_ONCE = 500_000_000
# Each chunk prepares the sample again, which for millions of rows costs as much as 50 draws.
_CHUNKS, _FEW_CHUNKS = 20, 3


def check_enough_draws(draws: int, level: float, inference: str) -> None:
    """Refuse so few draws that the interval would be unbounded."""
    check_draws(draws)
    check_level(level)
    sides = 1 if inference.endswith("symmetric") or inference == "permutation" else 2
    least = math.ceil(sides / (1 - level) - 1e-6) - 1
    if inference != "normal" and draws < least:
        raise InputError(f"draws={draws} is too few for level={level}. Use at least {least}.")


def resample_in_chunks(
    resample: Callable[[Any, int], Any],
    units: int,
    draws: int,
    seed: int,
    bar: Any,
    *,
    few: bool = False,
) -> Any:
    """Call `resample(key, draws)`, in chunks if it takes long, and advance the bar by `draws`."""
    size = (
        draws
        if units * draws < _MOST_WORK_AT_ONCE
        else -(-draws // (_FEW_CHUNKS if few else _CHUNKS))
    )
    key = key_from(seed)

    def draw(numbers: np.ndarray) -> Any:
        if size == draws:
            return resample(key, size)
        return resample(launch(_key_of_chunk, key, np.uint32(numbers[0] // size), light=True), size)

    return draw_in_chunks(draw, draws, size, bar)


def _key_of_chunk(key: Any, number: Any) -> Any:
    return jax.random.fold_in(key, number)


def plain_estimate(index: Index, arrays: Mapping[str, Any], among: Any = True) -> float:
    """The index of a group that has no standard error, or of the rows `among` it."""
    weights = arrays["weights"] * arrays.get("subset", True) * among
    return float(run(_value, index, arrays["wages"], weights))


def _value(index: Index, wages: Any, weights: Any) -> Any:
    return index(wages, weights)


def read_test(found: Any, null_value: float | None, level: float, *inference: str) -> Any:
    """The p-value of any `null_value`, and the interval. A permutation test names no inference."""
    null = np.float64(null_value or 0)
    p_value, limits = run(_p_value_and_interval, found, null, level, inference, light=True)
    return None if null_value is None else p_value, limits


def _p_value_and_interval(found: Any, null: Any, level: float, inference: tuple[str, ...]) -> Any:
    p_value = found.p_value(null, *inference) if inference else found.p_value
    return p_value, found.interval(*inference, level=level)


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
