"""`quantile_contrasts`: the linear combinations of section 5, by name."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_limit, suggest
from jaxwage.frames.calls import takes_tables, warn
from jaxwage.frames.columns import Names
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import run
from jaxwage.statespace import apply_contrasts
from jaxwage.statespace._inputs import MOST_SERIES
from jaxwage.statespace.frames._series import (
    padded,
    probabilities,
    probability,
    read_series,
    shown,
)

NAMED = ("ratios", "overall", "upper", "lower")
MOST_COLUMNS = 1_000


@takes_tables
@in_float64
def quantile_contrasts(
    data: pd.DataFrame,
    columns: Names | None = None,
    *,
    time: Names | None = None,
    contrasts: Any = "ratios",
    log: bool = False,
) -> pd.DataFrame:
    """Contrasts between quantiles at each date: measures of inequality, ready for `fit_trend`.

    Args:
        data: One row a date and one column a quantile, labelled like 0.1 or p10. Other labels
            are taken to be in rising order, with the median in the middle.
        columns: The quantiles; by default every column but `time`.
        time: The column of dates, or two such as `["year", "quarter"]`; by default the index.
        contrasts: `ratios` (each quantile less the median), `overall` (those above it less those
            below), its halves `upper` and `lower`, a difference such as `"p90-p10"`, weights such
            as `{"p90": 1, "p10": -1}`, a mapping from names to weights, or a list of these.
        log: Take logarithms first, so that a difference is the logarithm of a ratio.
    """
    series = read_series(data, columns, time, log, most=MOST_COLUMNS)
    if series.dropped:
        warn(series.notes[0])
    return contrasted(series.table, contrast_weights(series.table.columns, contrasts))


def contrasted(table: pd.DataFrame, weights: pd.DataFrame) -> pd.DataFrame:
    """The contrasts by date. They may pick from more columns than a model could hold."""
    matrix = weights.to_numpy()
    used = np.arange(matrix.shape[1])
    if len(used) > MOST_SERIES:
        used = np.flatnonzero(matrix.any(axis=0))
        check_limit("series in the contrasts", len(used), MOST_SERIES, "Choose some in columns=.")
    values = run(apply_contrasts, padded(table.iloc[:, used]), matrix[:, used], light=True)
    return pd.DataFrame(np.array(values[: len(table)]), table.index, weights.index)


def contrast_weights(labels: pd.Index, contrasts: Any) -> pd.DataFrame:
    """A row of weights for each contrast."""
    rows: dict[str, np.ndarray] = {}
    for item in contrasts if isinstance(contrasts, list | tuple) else [contrasts]:
        rows |= _rows(labels, item)
    if not rows:
        raise InputError(f"contrasts={contrasts!r} is empty. {suggest('', NAMED)}")
    check_limit("contrasts", len(rows), 4 * MOST_SERIES, "Ask for fewer at a time.")
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="contrast"), labels)


def _rows(labels: pd.Index, item: Any) -> dict[str, np.ndarray]:
    if isinstance(item, Mapping):
        if all(isinstance(value, Mapping) for value in item.values()):
            return {str(name): _weights(labels, value) for name, value in item.items()}
        signs = {1: "+", -1: "-"}
        weights = _weights(labels, item)
        name = "".join(signs.get(w, f"{w:+g}*") + shown(key) for key, w in item.items())
        return {name.removeprefix("+"): weights}
    if isinstance(item, str) and item in NAMED:
        return _named(labels, item)
    if isinstance(item, str) and item.count("-") == 1:
        high, low = item.split("-")
        return _rows(labels, {high.strip(): 1, low.strip(): -1})
    raise InputError(
        f"contrasts={item!r} is not a contrast. {suggest(item, NAMED)} Or give a difference such "
        "as 'p90-p10', or weights such as {'p90': 1, 'p10': -1}."
    )


def _weights(labels: pd.Index, given: Mapping[Any, Any]) -> np.ndarray:
    names, weights = [shown(label) for label in labels], np.zeros(len(labels))
    for key, weight in given.items():
        if shown(key) not in names:
            raise InputError(f"contrasts names {key!r}, which is no column. {suggest(key, names)}")
        if not isinstance(weight, Real) or not np.isfinite(float(weight)):
            raise InputError(f"contrasts gives {key!r} the weight {weight!r}. Give a number.")
        weights[names.index(shown(key))] += float(weight)
    return weights


def _check_quantiles(labels: pd.Index, name: str) -> None:
    """Refuse columns from which a named contrast would pick the wrong median."""
    others = [label for label in labels if probability(label) is None]
    if others and len(labels) - len(others) > 1:
        raise InputError(
            f"contrasts={name!r} compares quantiles, but column {others[0]!r} is not labelled like "
            "one, such as p10 or 0.1. List the quantiles in columns=."
        )
    sides = np.sign(np.array(probabilities(labels) or []) - 0.5)
    has_median = 0 in sides if len(sides) else len(labels) % 2 == 1
    if not (has_median or name == "ratios" or (name == "overall" and sides.sum() == 0)):
        raise InputError(
            f"contrasts={name!r} needs the median, which is not among {list(labels)}. Add it as "
            "p50, or give weights such as {'p90': 1, 'p10': -1}."
        )


def _named(labels: pd.Index, name: str) -> dict[str, np.ndarray]:
    if len(labels) < 2:
        raise InputError(f"contrasts={name!r} needs at least two columns, one a quantile.")
    _check_quantiles(labels, name)
    order = np.argsort(probabilities(labels) or np.arange(len(labels)))
    points = sorted(probabilities(labels) or [])
    middle = int(np.argmin(np.abs(np.array(points) - 0.5))) if points else len(labels) // 2
    ratios = np.eye(len(labels))[order] - np.eye(len(labels))[order[middle]]
    if name == "ratios":
        names = [f"{shown(labels[i])}-{shown(labels[order[middle]])}" for i in order]
        return {names[i]: ratios[i] for i in range(len(labels)) if i != middle}
    upper, lower = ratios[middle:].sum(axis=0), -ratios[:middle].sum(axis=0)
    return {name: {"overall": upper + lower, "upper": upper, "lower": lower}[name]}
