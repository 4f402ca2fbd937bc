"""Fitted and counterfactual distributions for a chosen group of workers."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxwage import hazard
from jaxwage.errors import InputError, suggest
from jaxwage.frames.calls import raise_unless_ok, warn
from jaxwage.frames.labels import find_labels
from jaxwage.frames.options import as_list, read_probabilities
from jaxwage.hazard.frames._defaults import check_minimums
from jaxwage.hazard.frames._distributions import (
    CounterfactualReport,
    DistributionReport,
    ReachReport,
)
from jaxwage.hazard.frames._inference import t_columns
from jaxwage.hazard.frames._model import Model
from jaxwage.hazard.frames._sample import Groups, read_sample
from jaxwage.numerics.padding import pad_to, padded_size
from jaxwage.numerics.status import Status
from jaxwage.programs.running import run

_QUANTILES = np.arange(1, 20) / 20
_MOST_QUANTILES = 10_000
_MOST_EXTRAPOLATION = 1.1
_SHARES = ("cdf", "probability", "hazard")


@dataclass(frozen=True)
class Prediction:
    """A fit, with the groups to predict for."""

    design: hazard.Design
    fitted: hazard.Fit
    groups: Groups
    level: float
    notes: list[str]
    highest_minimum: float
    """Of the fit, in real terms."""

    @classmethod
    def of(
        cls, model: Model, fitted: hazard.Fit, own: Groups, group: Any, level: float
    ) -> "Prediction":
        """Choose among the groups of the fit, or read new ones."""
        notes = []
        if isinstance(group, pd.DataFrame):
            numbers = {
                argument: name
                for argument, name in model.numbers.items()
                if argument in ("minimum_wage", "deflator") or name in group.columns
            }
            labels = [name for name, column in own.columns.items() if _holds_text(column)]
            sample = read_sample(group, numbers, model.formulas, categories=labels)
            groups, notes = sample.groups, sample.notes
        elif isinstance(group, Mapping | None):
            groups = replace(own, sizes=own.sizes * _chosen(own.columns, group or {}))
        else:
            raise InputError(
                f"group={group!r} must be a dict such as {{'educ': 1}} or a DataFrame."
            )
        # Fewer groups share the program of the fit's own.
        size = max(len(fitted._optimum.weights), padded_size(len(groups)))
        notes.append(f"Pointwise {100 * level:g}% intervals by the delta method.")
        if np.isfinite(fitted.degrees_of_freedom):
            notes.append("If each cluster has a dummy, the intervals of levels are too narrow.")
        highest = float(np.max(own.minimum_wage / own.deflator))
        return cls(model.design(groups, size), fitted, groups, level, notes, highest)

    def distribution(self, quantiles: Iterable[float] | None, relative: bool) -> DistributionReport:
        """The fitted distribution."""
        options = self._options(quantiles, relative)
        found = run(hazard.distribution, self.design, self.fitted, self._weights(), **options)
        notes = self.notes + self._missing_notes(found, asked=quantiles is not None)
        curves = self._curves(found, options, keep_all=quantiles is not None, bounded=True)
        return DistributionReport("Fitted wage distribution", notes, curves, self.level)

    def counterfactual(
        self,
        minimum_wage: float | Callable[[np.ndarray], Any] | None,
        quantiles: Iterable[float] | None,
        relative: bool,
    ) -> CounterfactualReport:
        """The fitted distribution, that under another minimum, and the change."""
        options, asked = self._options(quantiles, relative), quantiles is not None
        other = pad_to(self._other_minimum(minimum_wage), self.design.groups)
        inputs = (self.design, self.fitted, self._weights())
        found = run(hazard.counterfactual, *inputs, minimum_wage=other, **options)
        notes = self.notes + self._missing_notes(found.change, asked=asked)
        real = np.max(other[: len(self.groups)] / self.groups.deflator)
        if real > _MOST_EXTRAPOLATION * self.highest_minimum:
            message = (
                f"A real minimum of {real:.2f} is far above the fit's highest, "
                f"{self.highest_minimum:.2f}. Its spike would be larger than the fitted one, so "
                "this leaves too many workers below it."
            )
            notes.append(warn(message))
        label = f"Minimum of {minimum_wage:g}" if isinstance(minimum_wage, Real) else "New minimum"
        label = label if other.any() else "No minimum"

        def report(title: str, part: hazard.Distribution) -> DistributionReport:
            curves = self._curves(part, options, keep_all=asked, bounded=part is not found.change)
            return DistributionReport(title, notes, curves, self.level)

        return CounterfactualReport(
            title=f"Change in the wage distribution: {label.lower()} less actual",
            notes=notes,
            actual=report("Actual minimum", found.actual),
            counterfactual=report(label, found.counterfactual),
            change=report("Change", found.change),
        )

    def reach(self, bands: pd.DataFrame) -> ReachReport:
        """The share of workers up to the top of each of these bands."""
        self._minimum_edges()
        found = run(hazard.spillover_reach, self.design, self.fitted, self._weights())
        shares = self._interval(found.cdf, 1.0).mul(100)
        shares.columns = ["percentile", *(f"percentile_{name}" for name in shares.columns[1:])]
        effects = bands.loc[:, ["term", "high", "estimate", "conf_low", "conf_high"]]
        table = effects.rename(columns={"high": "distance"}).reset_index(drop=True).join(shares)
        return ReachReport(
            "The reach of spillovers", self._missing_notes(found, asked=False), table
        )

    def _weights(self) -> np.ndarray:
        return pad_to(self.groups.sizes, self.design.groups)

    def _minimum_edges(self) -> np.ndarray:
        """In cents, the upper edges of the bins that hold the chosen groups' minimums."""
        groups, edges = self.groups, np.array(self.design.grid._cents)
        cents = np.round(100 * (groups.minimum_wage / groups.deflator))
        if not (used := (groups.sizes > 0) & (cents > 0)).any():
            raise InputError("This group has no minimum wage to measure distances from.")
        return edges[np.searchsorted(edges, cents[used])]

    def _options(self, quantiles: Iterable[float] | None, relative: bool) -> dict[str, Any]:
        given = _QUANTILES if quantiles is None else quantiles
        levels = read_probabilities("quantiles", given, _MOST_QUANTILES)
        if not relative:
            return {"quantiles": levels}
        edges, origins = np.array(self.design.grid._cents), self._minimum_edges()
        width, reach = int(np.median(np.diff(edges))), max(map(abs, self.design._cuts))
        below = min(origins.min() - edges[0], max(reach, 10 * width)) // width
        above = min(edges[-1] - origins.max(), max(2.5 * reach, 10 * width)) // width
        distances = np.arange(-below, above + 1) * width / 100
        return {"quantiles": levels, "distances": distances.tolist()}

    def _other_minimum(self, minimum_wage: Any) -> np.ndarray:
        groups = self.groups
        given: Any = (
            minimum_wage(groups.minimum_wage.copy()) if callable(minimum_wage) else minimum_wage
        )
        try:
            other = np.broadcast_to(np.array(0 if given is None else given, float), len(groups))
        except (TypeError, ValueError):
            other = np.array([np.nan])
        single = callable(minimum_wage) or np.asarray(given, dtype=object).ndim == 0
        if not (other >= 0).all() or not single:
            raise InputError(
                f"minimum_wage={minimum_wage!r} must be None, an amount, or a function from an "
                "array of the actual minimums to amounts."
            )
        other = np.where(groups.sizes > 0, other, 0)
        check_minimums(self.design.grid, other, groups.deflator, "The new minimum_wage")
        return other

    def _interval(self, curve: hazard.Curve, ceiling: float | None) -> pd.DataFrame:
        freedom = float(self.fitted.degrees_of_freedom)
        estimates, errors = np.asarray(curve.estimate), np.asarray(curve.std_error)
        table = t_columns(estimates, errors, freedom, self.level).drop(columns="p_value")
        if ceiling is not None:
            table[["conf_low", "conf_high"]] = table[["conf_low", "conf_high"]].clip(0, ceiling)
        return table

    def _curves(
        self, found: Any, options: Mapping[str, Any], *, keep_all: bool, bounded: bool
    ) -> dict[str, pd.DataFrame]:
        curves, axis = {}, "distance" if "distances" in options else "wage"
        for name in (*_SHARES, "density"):
            ceiling = (1.0 if name in _SHARES else np.inf) if bounded else None
            curves[name] = self._interval(getattr(found, name), ceiling)
            curves[name].insert(0, axis, np.round(found.points, 2))
        table = self._interval(found.quantiles, None)
        table.insert(0, "quantile", options["quantiles"])
        return curves | {"quantiles": table if keep_all else table.dropna(ignore_index=True)}

    def _missing_notes(self, found: hazard.Distribution, *, asked: bool) -> list[str]:
        """Warn of the values that the fit does not determine."""
        if found.status == Status.DEGENERATE or (found.status == Status.INFEASIBLE and asked):
            return [warn(f"Some values are missing. {found.message}")]
        if found.status != Status.INFEASIBLE:
            raise_unless_ok(found, "The wage distribution")
        return []


def _holds_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype == object


def _chosen(columns: pd.DataFrame, wanted: Mapping[Any, Any]) -> np.ndarray:
    chosen = np.ones(len(columns), bool)
    for name, values in wanted.items():
        if name not in columns:
            raise InputError(
                f"group: the model does not read {name!r}. {suggest(name, list(columns))} For any "
                "other column, pass the workers themselves as a DataFrame."
            )
        codes, levels = pd.factorize(columns[name])
        named = as_list(values)
        chosen &= np.isin(codes, find_labels(named, levels, f"group: no worker has {name} = {{}}."))
    if not chosen.any():
        raise InputError(f"No worker is in group={dict(wanted)!r}. Drop one of its conditions.")
    return chosen
