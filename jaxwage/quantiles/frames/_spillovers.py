"""`estimate_spillovers`: Stewart's estimator on a DataFrame."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.frames.calls import takes_tables, warn
from jaxwage.frames.columns import Names
from jaxwage.frames.options import read_probability, several
from jaxwage.frames.terms import Terms
from jaxwage.frames.variables import with_variables
from jaxwage.programs.host import in_float64
from jaxwage.quantiles.frames._arguments import QuantileOptions, read_options, read_quantiles
from jaxwage.quantiles.frames._covariates import read_formula
from jaxwage.quantiles.frames._engine import (
    LoadedSamples,
    fetch_effects,
    load,
    regression_rows,
    run_driver,
)
from jaxwage.quantiles.frames._findings import Findings, check_supported, supported
from jaxwage.quantiles.frames._report import QuantileReport
from jaxwage.quantiles.frames._rises import (
    FLOAT32_ROUNDING,
    Rise,
    minimum_column,
    read_baseline,
    read_rises,
)
from jaxwage.quantiles.frames._words import percentiles
from jaxwage.quantiles.frames._workers import SelectedWorkers, Subsample, read_workers
from jaxwage.reports.progress import progress_bar

_LOWER_QUARTER = np.arange(1, 26) / 100


@takes_tables
@in_float64
def estimate_spillovers(
    data: pd.DataFrame,
    wage: Hashable,
    *,
    time: Names,
    before: Any,
    after: Any,
    baseline: Sequence[Any] | None = None,
    comparator: float | Sequence[float | None] | None = 0.5,
    quantiles: float | Sequence[float] | np.ndarray | None = None,
    minimum_wage: float | Sequence[float | None] | str | None = None,
    covariates: str | Sequence[str] | None = None,
    weights: Hashable | None = None,
    cluster: Names | None = None,
    bin_width: float | None = None,
    inference: str | Sequence[str] = "hall_sheather",
    draws: int = 999,
    level: float = 0.95,
    seed: int = 0,
) -> QuantileReport:
    """Estimate how a rise in the minimum wage moved the percentiles above it (Stewart, 2011).

    The effect is the change in a percentile of log wages, less the change in the comparator
    percentile, less the same difference over the baseline.

    Args:
        data: One row a worker and period.
        wage: The column of wages, in levels.
        time: The column of periods, or two columns such as `["year", "quarter"]`.
        before: The period before the rise, or a list with one for each of several rises.
        after: The period after it, or a list likewise.
        baseline: Two periods with no rise between them, for the double scaled counterfactual.
        comparator: The quantile taken to be out of the minimum's reach, a list of them, or None
            for the counterfactual of no change.
        quantiles: Probabilities. By default every percentile from the first above the new
            minimum (with `bin_width`, above its bin) to the 25th.
        minimum_wage: The new minimum: a number, one for each rise, or a column, of which the
            highest value in the later period counts, with a warning if it has several.
        covariates: A formula such as `"age + C(industry)"`, or a list of columns, for the
            regression-adjusted estimator.
        weights: The column of sampling weights.
        cluster: The column of clusters, or of persons where periods share people.
        bin_width: Interpolate quantiles within wage bins of this width, for heaped wages.
        inference: "hall_sheather", "bofinger", "kernel" or "bootstrap"; a list of these; or "all".
        draws: Bootstrap resamples.
        level: Of the intervals, the band and the reach.
        seed: Of the bootstrap, the band and the joint test.
    """
    options = read_options(inference, bin_width, draws, level, seed)
    if covariates is not None and bin_width is not None:
        raise InputError("A regression cannot interpolate in bins. Drop covariates or bin_width.")
    formula = None if covariates is None else read_formula(covariates)
    chosen = None if quantiles is None else read_quantiles(quantiles)
    comparators = [
        None if value is None else read_probability("comparator", value)
        for value in several("comparator", comparator)
    ]
    numbers = {"wage": wage, "weights": weights, "minimum_wage": minimum_column(minimum_wage)}
    labels: dict[str, Names | None] = {"cluster": cluster, "covariates": None}
    if formula is not None:
        data, labels["covariates"] = with_variables(data, [formula]), sorted(formula.variables)
    workers = read_workers(data, numbers, labels, time, several("before", before)[0])
    pair = read_baseline(workers, baseline)
    rises = read_rises(workers, before, after, pair, minimum_wage)
    periods = list(dict.fromkeys(period for rise in rises for period in rise.signs))
    subsamples = workers.subsamples({str(period): workers.rows(period) for period in periods})
    estimator = _RiseEstimator(
        workers,
        dict(zip(periods, subsamples, strict=True)),
        chosen,
        list(dict.fromkeys(comparators)),
        formula,
        Findings(options),
    )
    tables, notes = [], _method_notes(estimator.comparators, pair, covariates)
    notes += workers.order_notes("baseline", *pair) if pair else []
    with progress_bar(len(rises), "Rises", show=len(rises) > 1) as bar:
        for rise in rises:
            tables.append(estimator.estimate(rise, notes))
            bar.update(1)
    span = f"{rises[0].before} to {rises[0].after}" if len(rises) == 1 else f"{len(rises)} rises"
    return QuantileReport(
        f"Spillovers on the percentiles of {wage}, {span}",
        [*notes, *estimator.findings.notes(), *workers.selection.notes],
        *estimator.findings.tables(),
        pd.concat(tables, ignore_index=True),
        options.level,
    )


@dataclass(frozen=True)
class _RiseEstimator:
    """What all the rises of one call share."""

    workers: SelectedWorkers
    subsamples: dict[Any, Subsample]
    chosen: np.ndarray | None
    comparators: list[float | None]
    formula: Terms | None
    findings: Findings

    def estimate(self, rise: Rise, notes: list[str]) -> pd.DataFrame:
        """Add one rise to the findings and the notes; return its table of percentiles."""
        options, subsamples = (
            self.findings.options,
            [self.subsamples[period] for period in rise.signs],
        )
        grid = _default_grid(subsamples, options) if self.chosen is None else self.chosen
        points = np.append(grid, [value for value in self.comparators if value is not None])
        check_supported(subsamples, points, options)
        longest = max(len(subsample.wages) for subsample in self.subsamples.values())
        adjusted = self.formula is not None
        loaded = load(self.workers, subsamples, points, options, longest, adjusted=adjusted)
        table = _percentile_table(rise, loaded, len(grid))
        listed, tested = self._marks(rise, loaded, table, notes)
        used = np.append(listed, np.ones(len(points) - len(grid), bool))
        signs = np.array(list(rise.signs.values()))
        rows = None
        if self.formula is not None:
            rows = regression_rows(self.workers, loaded, self.formula)
        for found in run_driver(loaded, signs, self.comparators, tested, options, rows):
            self.findings.inspect(loaded, found, used)
            for comparator, launched in zip(self.comparators, found.effects, strict=True):
                effects = fetch_effects(launched, f"From {rise.before} to {rise.after}")
                variant = {"before": rise.before, "after": rise.after, "inference": found.inference}
                variant["comparator"] = np.nan if comparator is None else comparator
                self.findings.add(variant, grid, effects, listed, tested)
        return table

    def _marks(
        self, rise: Rise, loaded: LoadedSamples, table: pd.DataFrame, notes: list[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which quantiles are listed, and which are tested: those above the new minimum."""
        grid, everything = table["quantile"].to_numpy(), np.ones(len(table), bool)
        width = self.findings.options.bin_width
        over = _clear_of(loaded.plain_levels[0], rise.minimum_wage, width)
        above = over[: len(grid)]
        notes += rise.notes
        if self.chosen is None and above[0] and grid[0] > _LOWER_QUARTER[0]:
            left_out = percentiles(_LOWER_QUARTER[grid[0] > _LOWER_QUARTER])
            notes.append(
                f"From {rise.before} to {rise.after}, the sample is too small for {left_out}."
            )
        if rise.minimum_wage is None:
            return everything, everything
        minimum = f"the new minimum of {rise.minimum_wage:g}{' and its bin' * (width is not None)}"
        if self.chosen is None and not above.any():
            raise InputError(
                f"minimum_wage: in {rise.before} the 25th percentile, "
                f"{loaded.plain_levels[0, len(grid) - 1]:g}, is not above {minimum}. "
                + "".join(f"{note} " for note in rise.notes)
                + "Check its units, take regions with one minimum, or name higher quantiles."
            )
        notes.append(_compliance_note(rise, table, above))
        # The default grid leaves out what is not above the minimum; a comparator may still be.
        first = len(grid) if self.chosen is None else 0
        bound = loaded.quantiles[first:][~over[first:]]
        if bound.size:
            text = f"In {rise.before}, not above {minimum}: {percentiles(bound)}."
            notes.append(warn(f"{text} Changes there include compliance, and are not spillovers."))
        return (above if self.chosen is None else everything), above


def _clear_of(wages: np.ndarray, minimum: float | None, bin_width: float | None) -> np.ndarray:
    """Which wages compliance leaves alone. With bins it moves all of the minimum's own bin."""
    if minimum is None:
        return np.ones(len(wages), bool)
    if bin_width is None:
        return wages > minimum * FLOAT32_ROUNDING
    minimum_bin = np.floor(minimum * FLOAT32_ROUNDING / bin_width + 0.5)
    return np.floor(wages * FLOAT32_ROUNDING / bin_width + 0.5) > minimum_bin


def _default_grid(subsamples: Sequence[Subsample], options: QuantileOptions) -> np.ndarray:
    """The lower quarter's percentiles that the sample supports, or the 25th, to be refused."""
    return _LOWER_QUARTER[supported(subsamples, _LOWER_QUARTER, options) | (_LOWER_QUARTER == 0.25)]


def _percentile_table(rise: Rise, loaded: LoadedSamples, size: int) -> pd.DataFrame:
    earlier, later = loaded.levels[:2, :size]
    shortfall = np.log((rise.minimum_wage or np.nan) / loaded.plain_levels[0, :size])
    return pd.DataFrame(
        {
            "before": rise.before,
            "after": rise.after,
            "quantile": loaded.quantiles[:size],
            "minimum_wage": rise.minimum_wage or np.nan,
            "wage_before": earlier,
            "wage_after": later,
            "change": np.log(later / earlier),
            "compliance": np.where(shortfall <= np.log(FLOAT32_ROUNDING), 0, shortfall),
        }
    )


def _compliance_note(rise: Rise, table: pd.DataFrame, above: np.ndarray) -> str:
    start = f"From {rise.before} to {rise.after}, compliance with {rise.minimum_wage:g} alone would"
    moved = table[~above & (table["compliance"] > 0)]
    if moved.empty:
        return f"{start} raise none of these percentiles."
    changes = ", ".join(f"{change:.3f}" for change in moved.sort_values("quantile")["compliance"])
    return f"{start} raise {percentiles(moved['quantile'])} by {changes}, and no tested one."


def _method_notes(
    comparators: Sequence[float | None], baseline: Sequence[Any], covariates: Any
) -> list[str]:
    known = [value for value in comparators if value is not None]
    ways = [f"grown with {percentiles(known, 'or')}"] * bool(known)
    ways += ["stayed as they were"] * (None in comparators)
    text = f"Counterfactual: wages would have {', or '.join(ways)}"
    if baseline:
        text += f", apart from the same shift as from {baseline[0]} to {baseline[1]}"
    adjusted = [] if covariates is None else [f"Adjusted by quantile regression on {covariates}."]
    return [f"{text}.", *adjusted]
