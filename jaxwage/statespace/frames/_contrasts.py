"""`quantile_contrasts`: the linear combinations of section 5, by name."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_limit, suggest
from jaxwage.frames.calls import takes_tables, warn
from jaxwage.frames.columns import Names
from jaxwage.frames.quantile_labels import coded_probability, median_position, probabilities, shown
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import run
from jaxwage.statespace import apply_contrasts
from jaxwage.statespace._inputs import MOST_SERIES
from jaxwage.statespace.frames._series import padded, read_series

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
        data: One row a date and one column a quantile, labelled like 0.1, p10, 10th or
            Median. If no label names the median, the columns are taken to be in rising order,
            with the median in the middle.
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
    return contrasted(series.table, contrast_weights(series.table, contrasts))


def contrasted(table: pd.DataFrame, weights: pd.DataFrame) -> pd.DataFrame:
    """The contrasts by date. They may pick from more columns than a model could hold."""
    matrix = weights.to_numpy()
    used = np.arange(matrix.shape[1])
    if len(used) > MOST_SERIES:
        used = np.flatnonzero(matrix.any(axis=0))
        check_limit("series in the contrasts", len(used), MOST_SERIES, "Choose some in columns=.")
    values = run(apply_contrasts, padded(table.iloc[:, used]), matrix[:, used], light=True)
    return pd.DataFrame(np.array(values[: len(table)]), table.index, weights.index)


def contrast_weights(table: pd.DataFrame, contrasts: Any) -> pd.DataFrame:
    """A row of weights for each contrast."""
    rows: dict[str, np.ndarray] = {}
    for item in contrasts if isinstance(contrasts, list | tuple) else [contrasts]:
        rows |= _rows(table, item)
    if not rows:
        raise InputError(f"contrasts={contrasts!r} is empty. {suggest('', NAMED)}")
    check_limit("contrasts", len(rows), 4 * MOST_SERIES, "Ask for fewer at a time.")
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="contrast"), table.columns)


def _rows(table: pd.DataFrame, item: Any) -> dict[str, np.ndarray]:
    labels = table.columns
    if isinstance(item, Mapping):
        if all(isinstance(value, Mapping) for value in item.values()):
            return {str(name): _weights(labels, value) for name, value in item.items()}
        signs = {1: "+", -1: "-"}
        weights = _weights(labels, item)
        name = "".join(signs.get(w, f"{w:+g}*") + shown(key) for key, w in item.items())
        return {name.removeprefix("+"): weights}
    if isinstance(item, str) and item in NAMED:
        return _named(table, item)
    if isinstance(item, str) and item.count("-") == 1:
        high, low = item.split("-")
        return _rows(table, {high.strip(): 1, low.strip(): -1})
    raise InputError(
        f"contrasts={item!r} is not a contrast. {suggest(item, NAMED)} Or give a difference such "
        "as 'p90-p10', or weights such as {'p90': 1, 'p10': -1}."
    )


def _weights(labels: pd.Index, given: Mapping[Any, Any]) -> np.ndarray:
    names, weights = [shown(label) for label in labels], np.zeros(len(labels))
    places = {shown(point): at for at, point in enumerate(probabilities(labels) or [])}
    places |= {name: names.index(name) for name in names}
    for key, weight in given.items():
        if shown(key) not in places:
            raise InputError(f"contrasts names {key!r}, which is no column. {suggest(key, names)}")
        if not isinstance(weight, Real) or not np.isfinite(float(weight)):
            raise InputError(f"contrasts gives {key!r} the weight {weight!r}. Give a number.")
        weights[places[shown(key)]] += float(weight)
    return weights


def _check_quantiles(labels: pd.Index, name: str) -> None:
    """Refuse codes such as p10 from which a named contrast would pick the wrong median."""
    others = [label for label in labels if coded_probability(label) is None]
    points = probabilities(labels)
    if others and len(labels) - len(others) > 1 and not points:
        raise InputError(
            f"contrasts={name!r} compares quantiles, but column {others[0]!r} is not labelled like "
            "one, such as p10 or 0.1. List the quantiles in columns=."
        )
    balanced = name == "overall" and np.sign(np.array(points or []) - 0.5).sum() == 0
    if name == "ratios" or balanced or median_position(labels) is not None:
        return
    lacking = (
        f"contrasts={name!r} needs the median, which is not among {list(labels)}. Add it as "
        "p50, or give weights such as {'p90': 1, 'p10': -1}."
    )
    if points and others:
        warn(f"{lacking} The nearest quantile stands in for it.")
    elif points or len(labels) % 2 == 0:
        raise InputError(lacking)


def _arrange(table: pd.DataFrame, name: str) -> tuple[np.ndarray, int]:
    """The columns from the lowest quantile to the highest, and the median's place among them."""
    labels, order = table.columns, np.arange(table.shape[1])
    if points := probabilities(labels):
        return np.argsort(points), int(np.argmin(np.abs(np.sort(points) - 0.5)))
    if (median := median_position(labels)) is not None:
        # The labels do not say on which side of the median a column lies, but its values do.
        gaps = table.sub(table.iloc[:, median], axis=0).mean().fillna(0).to_numpy()
        sides = np.where(order == median, 0, np.where(gaps < 0, -1, 1))
        return np.argsort(sides, kind="stable"), int(np.sum(sides < 0))
    steps = np.diff(table.dropna().to_numpy(), axis=1)
    if name != "ratios" and len(steps) and (falls := (steps < 0).all(axis=0)).any():
        at = int(falls.argmax())
        warn(
            f"contrasts={name!r} takes the columns to be in rising order, but {labels[at]!r} is "
            f"always above {labels[at + 1]!r}. Label them like p10, or order them in columns=."
        )
    return order, len(labels) // 2


def _named(table: pd.DataFrame, name: str) -> dict[str, np.ndarray]:
    labels = table.columns
    if len(labels) < 2:
        raise InputError(f"contrasts={name!r} needs at least two columns, one a quantile.")
    _check_quantiles(labels, name)
    order, middle = _arrange(table, name)
    ratios = np.eye(len(labels))[order] - np.eye(len(labels))[order[middle]]
    if name == "ratios":
        names = [f"{shown(labels[i])}-{shown(labels[order[middle]])}" for i in order]
        return {names[i]: ratios[i] for i in range(len(labels)) if i != middle}
    upper, lower = ratios[middle:].sum(axis=0), -ratios[:middle].sum(axis=0)
    return {name: {"overall": upper + lower, "upper": upper, "lower": lower}[name]}
