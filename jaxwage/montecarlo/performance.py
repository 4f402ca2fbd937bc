"""Performance measures of the estimators in a sweep, with their Monte Carlo errors."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_level, suggest
from jaxwage.montecarlo._design import Cell
from jaxwage.montecarlo._moments import Means
from jaxwage.montecarlo._outputs import column_names
from jaxwage.montecarlo._program import Programs, Recipe
from jaxwage.montecarlo._results import Results
from jaxwage.montecarlo._store import Columns
from jaxwage.montecarlo._study import Study
from jaxwage.montecarlo._terms import check_names, find_terms, flags_for, ok_columns, succeeded

TrueValue = float | str | Callable[..., float]
Truth = TrueValue | Mapping[str, TrueValue] | None

_COLUMNS = ("term", "measure", "estimate", "mc_error", "replications", "failed")
_SHIFTED, _SHIFTED_SQUARE, _SQUARE, _VARIANCE, _COVERS, _REJECTS = range(6)
_NO_ROLES = "No output is named estimate, p_value, reject, or conf_low and conf_high."


def performance(
    results: Results, truth: Truth, level: float, null_value: float, names: Mapping[str, str]
) -> pd.DataFrame:
    check_level(level)
    null_value = _as_number("null_value", null_value)
    check_names(results.all_names, names)
    if results.all_names and not any(
        _has_measures(roles) for roles in find_terms(results.all_names, names).values()
    ):
        raise InputError(
            f"{_NO_ROLES} Say which is which, as in estimate={results.all_names[0]!r}, "
            "std_error=..."
        )
    rows = []
    for position, cell in enumerate(results.cells):
        columns = results.names[cell.id]
        flags = ok_columns(columns)
        tallies = {
            term: _Tally(
                roles,
                flags_for(flags, term),
                _true_value(truth, term, roles, cell, columns),
                level,
                null_value,
                Means(6, results.manifest.block),
            )
            for term, roles in find_terms(columns, names).items()
            if _has_measures(roles)
        }
        needed = {name for tally in tallies.values() for name in tally.needs}
        for piece in results.pieces(cell, needed):
            for tally in tallies.values():
                tally.add(piece)
        for term, tally in tallies.items():
            counts = tally.means.count + tally.means.failed, tally.means.failed
            rows += [(position, term, *measure, *counts) for measure in tally.measures()]
    table = results.table(rows, _COLUMNS)
    return table if any(row[1] for row in rows) else table.drop(columns="term")


def check_truth(study: Study, truth: Truth, precision: str) -> None:
    """Refuse before a run what `performance` would refuse after it."""
    programs = Programs(Recipe(study.replicate, study.block, study.static, precision))
    for cell in study._cells:
        outputs = zip(programs[cell].names, programs[cell].outputs, strict=True)
        columns = [column for name, out in outputs for column in column_names(name, out.shape)]
        terms = {t: roles for t, roles in find_terms(columns, {}).items() if _has_measures(roles)}
        for term, roles in terms.items():
            _true_value(truth, term, roles, cell, columns)
        if terms:
            return
    raise InputError(f"{_NO_ROLES} Rename the outputs, or give no truth.")


def highest_rejected(alpha: Any, dtype: np.dtype) -> Any:
    """alpha, forgiving rounding: a bootstrap's 50 / 1000 rejects at 1 - 0.95."""
    return alpha * (1 + (1e-6 if dtype == np.float32 else 1e-12))


@dataclass
class _Tally:
    """The running sums of one term in one cell."""

    roles: dict[str, str]
    flags: list[str]
    truth: float | str | None
    level: float
    null_value: float
    means: Means
    shift: float | None = None  # Near the mean error, so that its squares do not cancel.

    @property
    def needs(self) -> list[str]:
        truth = [self.truth] if isinstance(self.truth, str) else []
        return [*self.roles.values(), *self.flags, *truth]

    def add(self, piece: Columns) -> None:
        values = {role: piece[name] for role, name in self.roles.items() if role != "truth"}
        good = succeeded(piece, self.flags)
        truth = piece[self.truth] if isinstance(self.truth, str) else self.truth or 0.0
        for role, column in (*values.items(), ("truth", truth)):
            good &= ~np.isnan(column) if role.startswith("conf") else np.isfinite(column)
        features = np.zeros((6, len(good)))
        with np.errstate(all="ignore"):  # Failed rows hold anything, and are left out.
            if "estimate" in values and good.any():
                error = values["estimate"].astype(float) - truth
                self.shift = float(np.median(error[good])) if self.shift is None else self.shift
                features[_SHIFTED], features[_SQUARE] = error - self.shift, error**2
                features[_SHIFTED_SQUARE] = features[_SHIFTED] ** 2
            if "std_error" in values:
                features[_VARIANCE] = values["std_error"].astype(float) ** 2
            if interval := self._interval(values):
                features[_COVERS] = (interval[0] <= truth) & (truth <= interval[1])
                features[_REJECTS] = (self.null_value < interval[0]) | (
                    interval[1] < self.null_value
                )
            if "p_value" in values:
                p_value = values["p_value"]
                features[_REJECTS] = p_value <= highest_rejected(1 - self.level, p_value.dtype)
            if "reject" in values:
                features[_REJECTS] = values["reject"] != 0
            self.means.add(features, good, piece["replication"])

    def _interval(self, values: Columns) -> tuple[np.ndarray, np.ndarray] | None:
        if {"conf_low", "conf_high"} <= values.keys():
            return values["conf_low"], values["conf_high"]
        if {"estimate", "std_error"} <= values.keys():
            margin = NormalDist().inv_cdf((1 + self.level) / 2) * values["std_error"].astype(float)
            return values["estimate"] - margin, values["estimate"] + margin
        return None

    def measures(self) -> Iterator[tuple[str, float, float]]:
        means, roles, known = self.means, self.roles.keys(), self.truth is not None
        mean = means.mean
        if "estimate" in roles:
            centre = mean[_SHIFTED] + (self.shift or 0.0)
            yield "bias" if known else "mean", centre, means.mc_error({_SHIFTED: 1})
            spread = means.mc_error({_SHIFTED_SQUARE: 1, _SHIFTED: -2 * mean[_SHIFTED]})
            yield "empirical_se", *_root(means.variance(_SHIFTED), spread)
        if "std_error" in roles:
            yield "model_se", *_root(mean[_VARIANCE], means.mc_error({_VARIANCE: 1}))
        if "estimate" in roles and known:
            yield "rmse", *_root(mean[_SQUARE], means.mc_error({_SQUARE: 1}))
        interval = {"conf_low", "conf_high"} <= roles or {"estimate", "std_error"} <= roles
        if interval and known:
            yield "coverage", mean[_COVERS], means.mc_error({_COVERS: 1}, rate=True)
        if interval or roles & {"p_value", "reject"}:
            yield "rejection_rate", mean[_REJECTS], means.mc_error({_REJECTS: 1}, rate=True)


def _root(value: float, error: float) -> tuple[float, float]:
    """A square root, and its error by the delta method."""
    root = float(np.sqrt(value))
    return root, error / (2 * root) if root else 0.0


def _has_measures(roles: Mapping[str, str]) -> bool:
    keys = roles.keys()
    return bool(keys & {"estimate", "p_value", "reject"}) or {"conf_low", "conf_high"} <= keys


def _true_value(
    truth: Truth, term: str, roles: Mapping[str, str], cell: Cell, columns: list[str]
) -> float | str | None:
    """A number, or the name of the output that holds it."""
    if isinstance(truth, Mapping):
        if term not in truth and roles.keys() - {"p_value", "reject"}:
            raise InputError(f"truth has no value for the term {term!r}. Add one.")
        truth = truth.get(term)
    if truth is None:
        if "truth" in roles or "truth" not in (*columns, *cell.values):
            return roles.get("truth")
        truth = "truth"
    if callable(truth):
        return _as_number("truth", _call_with_cell(truth, cell))
    if not isinstance(truth, str):
        return _as_number("truth", truth)
    if truth in cell.values:
        return _as_number(f"truth (the column {truth})", cell.values[truth])
    own = find_terms(columns, {"truth": truth}).get(term, {}).get("truth")
    if own is None and truth not in columns:
        known = [*cell.values, *columns]
        raise InputError(f"truth={truth!r} is not a column or an output. {suggest(truth, known)}")
    return own or truth


def _call_with_cell(function: Callable[..., Any], cell: Cell) -> Any:
    parameters = inspect.signature(function).parameters
    takes_all = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())
    values = {name: v for name, v in cell.values.items() if takes_all or name in parameters}
    try:
        inspect.signature(function).bind(**values)
    except TypeError as error:
        raise InputError(
            f"The arguments of truth must be named after the grid's columns, "
            f"{list(cell.values)}: {error}."
        ) from None
    return function(**values)


def _as_number(argument: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise InputError(f"{argument} is {value!r}, but must be one finite number.")
    return number
