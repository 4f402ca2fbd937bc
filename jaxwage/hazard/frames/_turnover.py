"""Leavers, joiners and stayers, and the decompositions of a change in the wage distribution."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxwage import hazard
from jaxwage.errors import InputError, check_choice, raise_faults
from jaxwage.frames.calls import raise_unless_ok, takes_tables
from jaxwage.frames.columns import Names, Selection, require, select
from jaxwage.frames.dates import list_dates, match_date
from jaxwage.hazard.frames._counting import ROW_CLASSES
from jaxwage.hazard.frames._decomposition import TurnoverDecomposition
from jaxwage.hazard.frames._model import check_cells
from jaxwage.hazard.frames._result import WageHazard
from jaxwage.hazard.frames._sample import row_weights
from jaxwage.hazard.frames._traps import top_mass_notes
from jaxwage.numerics.padding import pad_to, size_class
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import run

_HORIZONS = {
    "short_run": (hazard.decompose_short_run, ("turnover", "joiner_wages", "stayer_wages")),
    "long_run": (
        hazard.decompose_long_run,
        ("stayer_share", "stayer_wages", "joiner_wages", "joiner_share"),
    ),
}


class _DateRows(NamedTuple):
    """The classified rows before or after the change, and the argument that marks their movers."""

    rows: np.ndarray
    flag: str


@takes_tables
@in_float64
def classify_workers(
    data: pd.DataFrame, *, tenure: Hashable, employed_next: Hashable, tenure_next: Hashable
) -> pd.DataFrame:
    """Mark each employed worker as a `leaver`, and as a `joiner` or a `stayer`.

    A leaver is out of work next month, or then has a month's tenure at most. A joiner has that now,
    and a stayer more. The result has the rows of `data`, with `NA` where the inputs do not tell.

    Args:
        data: One row for each worker in employment.
        tenure: Months with the current employer.
        employed_next: Whether the worker is employed next month.
        tenure_next: Months with next month's employer.
    """
    columns = {"tenure": tenure, "employed_next": employed_next, "tenure_next": tenure_next}
    require(**columns)
    selection = select(data, numbers=columns, optional=list(columns))
    now, employed, later = (selection.numbers[argument] for argument in columns)
    faults = _flag_faults(selection, "employed_next")
    for argument, months in (("tenure", now), ("tenure_next", later)):
        faults += selection.fault(argument, months < 0, "negative", "Set missing codes to NaN.")
    raise_faults(faults)
    size = size_class(len(now), ROW_CLASSES)
    flows = run(hazard.classify, *(pad_to(each, size) for each in (now, employed, later)))
    flows = [flag[: len(now)] for flag in flows]
    unknown = {"leaver": (employed != 0) & np.isnan(employed + later)}
    unknown |= {"joiner": np.isnan(now), "stayer": np.isnan(now)}
    flags = zip(unknown.items(), flows, strict=True)
    masked = {name: pd.arrays.BooleanArray(np.array(flag), mask) for (name, mask), flag in flags}
    return pd.DataFrame(masked, index=data.index)


@takes_tables
@in_float64
def decompose_wage_change(
    data: pd.DataFrame,
    wage: Hashable,
    *,
    time: Names,
    before: Any,
    after: Any,
    joiner: Hashable,
    leaver: Hashable | None = None,
    horizon: str = "short_run",
    bins: Iterable[float] | None = None,
    deflator: Hashable | None = None,
    weights: Hashable | None = None,
    models: Mapping[str, WageHazard] | None = None,
) -> TurnoverDecomposition:
    """Split the change in the distribution function into turnover and wage setting.

    Args:
        data: One row a worker.
        wage: The nominal wage.
        time: The date.
        before: The date before the change, or a list of dates to pool.
        after: The date or dates after it.
        joiner: Whether the worker has just joined the job.
        leaver: Whether the worker is about to leave it; for the short run.
        horizon: `"short_run"`, equation (3) of Brochu et al., or `"long_run"`, equation (4).
        bins: The real wages at which to compare. By default round ones up to the upper quartile.
        deflator: The price level, 1 in the base period.
        weights: Sampling weights.
        models: Fits with the same bins for `"stayers"`, `"joiners"` and, in the short run,
            `"leavers"`. Their distributions for these workers then replace the raw ones.
    """
    check_choice("horizon", horizon, _HORIZONS)
    require(wage=wage, time=time, joiner=joiner)
    if horizon == "short_run" and leaver is None:
        raise InputError("The short run needs leaver=, such as that of classify_workers.")
    first = "leaver" if horizon == "short_run" else "joiner"
    numbers = {"wage": wage, "deflator": deflator, "weights": weights, "joiner": joiner}
    numbers |= {"leaver": leaver} if first == "leaver" else {}
    selection = select(data, numbers=numbers, time=time, optional=("joiner", "leaver"))
    row_weight = row_weights(selection)
    raise_faults([fault for flag in {first, "joiner"} for fault in _flag_faults(selection, flag)])
    at_before, at_after = _rows_at(selection, before, "before"), _rows_at(selection, after, "after")
    if (at_before & at_after).any():
        raise InputError(f"before={before!r} and after={after!r} share a date. Keep them apart.")
    sides = [
        _DateRows(rows & (row_weight > 0) & ~np.isnan(selection.numbers[flag]), flag)
        for rows, flag in ((at_before, first), (at_after, "joiner"))
    ]
    for (rows, flag), date in zip(sides, (before, after), strict=True):
        if len(np.unique(selection.numbers[flag][rows])) < 2:
            raise InputError(f"{date!r} needs workers with {selection.names[flag]} true and false.")
    classified = np.any([side.rows for side in sides], axis=0)
    if models is None:
        grid = hazard.Grid(
            _round_wages(selection, classified, row_weight) if bins is None else bins
        )
        check_cells(grid, 2)
        size = size_class(max(int(side.rows.sum()) for side in sides), ROW_CLASSES)
        old, new = (_raw_turnover(grid, selection, row_weight, side, size) for side in sides)
    else:
        needed = {f"{first}s", "joiners", "stayers"}
        grid = _shared_grid(models, needed, bins)
        models = {name: _weighted_by(models[name], weights) for name in needed}
        old, new = (_fitted_turnover(models, data, selection, row_weight, side) for side in sides)
    function, parts = _HORIZONS[horizon]
    found = run(function, old, new, light=True)
    raise_unless_ok(found, "The decomposition")
    table = {name: getattr(found, name) for name in ("total", *parts)}
    shares = {f"{first}s_before": float(old.share), "joiners_after": float(new.share)}
    source = "raw data" if models is None else "fitted models"
    notes = [f"Changes in the share of workers at or below each real wage, from {source}."]
    notes += selection.notes
    used = {name: values[classified] for name, values in selection.numbers.items()}
    remedy = "The shares from there on are not known, so end the bins below it."
    notes += top_mass_notes(wage, used, row_weight[classified], grid.edges[-1], remedy)
    if unknown := int(((at_before | at_after) & (row_weight > 0) & ~classified).sum()):
        notes.append(f"Dropped {unknown:,} rows of these dates that are not classified.")
    title = f"{horizon.replace('_', '-').capitalize()} decomposition, {before} to {after}"
    return TurnoverDecomposition(title, notes, pd.DataFrame({"wage": grid.edges, **table}), shares)


def _flag_faults(selection: Selection, argument: str) -> list[str]:
    values = selection.numbers[argument]
    bad = ~np.isnan(values) & (values != 0) & (values != 1)
    return selection.fault(argument, bad, "neither 0 nor 1", "Recode it as true or false.")


def _rows_at(selection: Selection, dates: Any, argument: str) -> np.ndarray:
    known = selection.dates.unique()
    chosen = list_dates(dates, known)
    return np.asarray(selection.dates.isin([match_date(d, known, argument) for d in chosen]))


def _round_wages(selection: Selection, rows: np.ndarray, row_weight: np.ndarray) -> np.ndarray:
    """Round real wages, from near the lowest of these rows to their upper quartile."""
    numbers = selection.numbers
    real = (numbers["wage"] / numbers.get("deflator", 1.0))[rows]
    low, high = np.quantile(real, [0.002, 0.75], weights=row_weight[rows], method="inverted_cdf")
    width = max(10 ** np.floor(np.log10(high / 40)), 0.01)
    return np.arange(max(low // width - 1, 1), high // width + 3) * width


def _raw_turnover(
    grid: hazard.Grid, selection: Selection, row_weight: np.ndarray, side: _DateRows, size: int
) -> hazard.Turnover:
    rows, flag = side
    numbers = {name: pad_to(values[rows], size) for name, values in selection.numbers.items()}
    options = {"weights": pad_to(row_weight[rows], size), "deflator": numbers.get("deflator")}
    return run(hazard.turnover, grid, numbers["wage"], numbers[flag] == 1, **options)


def _shared_grid(models: Any, needed: set[str], bins: object) -> hazard.Grid:
    fits = [models.get(name) for name in needed] if isinstance(models, Mapping) else [None]
    edges = {tuple(fit.bins) if isinstance(fit, WageHazard) else () for fit in fits}
    if len(edges) > 1 or () in edges or bins is not None:
        raise InputError(
            f"models must hold a report of fit_wage_hazard for each of {sorted(needed)}, all "
            "fitted with the same bins=. Those bins are used, so pass none here."
        )
    return hazard.Grid(edges.pop())


def _weighted_by(fit: WageHazard, weights: Hashable | None) -> WageHazard:
    """The fit, set to mix workers by the weights that also give the movers' shares."""
    numbers = {**fit._model.numbers, "weights": weights, "counts": None}
    return replace(fit, _model=replace(fit._model, numbers=numbers))


def _fitted_turnover(
    models: Mapping[str, WageHazard],
    data: pd.DataFrame,
    selection: Selection,
    row_weight: np.ndarray,
    side: _DateRows,
) -> hazard.Turnover:
    rows, flag = side
    movers, positions = selection.numbers[flag] == 1, np.flatnonzero(selection.kept)

    def cdf(name: str, among: np.ndarray) -> np.ndarray:
        workers = data.iloc[positions[rows & among]]
        return models[name].distribution(workers).tidy()["estimate"].to_numpy()

    share = row_weight[rows & movers].sum() / row_weight[rows].sum()
    return hazard.Turnover(share, cdf(f"{flag}s", movers), cdf("stayers", ~movers))
