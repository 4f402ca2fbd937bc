"""The estimates of one rise, and the percentiles that are clear of its new minimum."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.frames.calls import warn
from jaxwage.frames.terms import Terms
from jaxwage.quantiles.frames._arguments import QuantileOptions
from jaxwage.quantiles.frames._ends import AtEnds
from jaxwage.quantiles.frames._engine import (
    LoadedSamples,
    fetch_effects,
    load,
    regression_rows,
    run_driver,
)
from jaxwage.quantiles.frames._findings import Findings, Marks, check_supported, supported
from jaxwage.quantiles.frames._heaps import lower_edge
from jaxwage.quantiles.frames._rises import FLOAT32_ROUNDING, Rise
from jaxwage.quantiles.frames._words import percentiles
from jaxwage.quantiles.frames._workers import SelectedWorkers, Subsample

_LOWER_QUARTER = np.arange(1, 26) / 100


@dataclass(frozen=True)
class RiseEstimator:
    """What all the rises of one call share."""

    workers: SelectedWorkers
    subsamples: dict[Any, Subsample]
    chosen: np.ndarray | None
    comparators: list[float | None]
    formula: Terms | None
    findings: Findings

    def estimate(self, rise: Rise, notes: list[str]) -> pd.DataFrame:
        """Add one rise to the findings and the notes; return its table of percentiles."""
        findings, options = self.findings, self.findings.options
        grid, loaded = self._load(rise)
        table = _percentile_table(rise, grid, loaded.levels, loaded.plain_levels[0])
        listed, tested = self._marks(rise, loaded, table, notes)
        signs, size = np.array(list(rise.signs.values())), len(grid)
        points, spare = loaded.points(signs), np.ones(len(loaded.quantiles) - size, bool)
        ends = findings.ends.check(
            loaded.subsamples, loaded.quantiles, points, np.append(listed, spare)
        )
        rows = None
        if self.formula is not None:
            rows = regression_rows(self.workers, loaded, self.formula, rise.minimum_wage, options)
        results = list(
            run_driver(loaded, signs, self.comparators, tested & ~ends.on[:size], options, rows)
        )
        # Every failure must come before the first row is added.
        subject = f"From {rise.before} to {rise.after}"
        fetched = [[fetch_effects(each, subject) for each in found.effects] for found in results]
        if (binds := results[0].change.binds) is not None:
            listed, tested = self._clear_given_covariates(
                rise, loaded.quantiles, np.asarray(binds), listed, tested, notes
            )
        for found, by_comparator in zip(results, fetched, strict=True):
            findings.inspect(loaded, found, np.append(listed, spare) & ~ends.on)
            for comparator, effects in zip(self.comparators, by_comparator, strict=True):
                at = None if comparator is None else int(np.argmax(loaded.quantiles == comparator))
                # What touches the comparator touches every effect.
                own = AtEnds(*(mask[:size] | (at is not None and mask[at]) for mask in ends))
                variant = _variant(rise, found.inference, comparator)
                findings.add(variant, grid, effects, Marks(listed, tested, own))
                findings.inspect_bins(loaded, points, signs, at)
        return table

    def leave_blank(self, rise: Rise) -> pd.DataFrame:
        """Give a rise that failed its rows, with NaN."""
        grid = _LOWER_QUARTER if self.chosen is None else self.chosen
        every, unknown = np.ones(len(grid), bool), np.full((2, len(grid)), np.nan)
        marks = Marks(every, ~every, AtEnds(~every, ~every))
        for inference, comparator in product(self.findings.options.inferences, self.comparators):
            self.findings.add(_variant(rise, inference, comparator), grid, None, marks)
        return _percentile_table(rise, grid, unknown, unknown[0])

    def _load(self, rise: Rise) -> tuple[np.ndarray, LoadedSamples]:
        """The quantiles to report, and the samples, loaded at those and then the comparators."""
        for period in rise.signs:
            if period not in self.subsamples:
                raise InputError(f"{period} has no complete row of positive weight. Check it.")
        if rise.fault is not None:
            raise rise.fault
        options, subsamples = self.findings.options, [self.subsamples[p] for p in rise.signs]
        grid = _default_grid(subsamples, options) if self.chosen is None else self.chosen
        points = np.append(grid, [value for value in self.comparators if value is not None])
        check_supported(subsamples, points, options)
        longest = max(len(subsample.wages) for subsample in self.subsamples.values())
        adjusted = self.formula is not None
        return grid, load(self.workers, subsamples, points, options, longest, adjusted=adjusted)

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
                + _above_the_bin(loaded.subsamples[0], rise.minimum_wage, width)
                + "Check its units, take regions with one minimum, or name higher quantiles."
            )
        if self.formula is None:
            notes.append(_compliance_note(rise, table, above))
        # The default grid leaves out what is not above the minimum; a comparator may still be.
        first = len(grid) if self.chosen is None else 0
        bound = loaded.quantiles[first:][~over[first:]]
        if bound.size:
            text = f"In {rise.before}, not above {minimum}: {percentiles(bound)}."
            notes.append(warn(f"{text} Changes there include compliance, and are not spillovers."))
        return (above if self.chosen is None else everything), above

    def _clear_given_covariates(
        self,
        rise: Rise,
        quantiles: np.ndarray,
        binds: np.ndarray,
        listed: np.ndarray,
        tested: np.ndarray,
        notes: list[str],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The marks, less the quantiles where the minimum binds on some kind of worker."""
        size, binds = len(listed), binds[: len(quantiles)]
        clear = tested & ~binds[:size]
        start = (
            f"From {rise.before} to {rise.after}, the new minimum of {rise.minimum_wage:g} binds "
            "on the conditional quantiles of the lowest-paid kinds of worker at"
        )
        bound = binds & np.append(tested, np.ones(len(binds) - size, bool))
        if self.chosen is None and clear.any():
            if bound[:size].any():
                notes.append(f"{start} {percentiles(quantiles[:size][bound[:size]])}: left out.")
            listed, bound[:size] = clear, False
        if bound.any():
            notes.append(
                warn(
                    f"{start} {percentiles(quantiles[bound])}. Changes there include compliance, "
                    "and are not tested as spillovers. Name higher quantiles, or leave out "
                    "covariates."
                )
            )
        return listed, clear


def _variant(rise: Rise, inference: str, comparator: float | None) -> dict[str, Any]:
    variant = {"before": rise.before, "after": rise.after, "inference": inference}
    return variant | {"comparator": np.nan if comparator is None else comparator}


def _clear_of(wages: np.ndarray, minimum: float | None, bin_width: float | None) -> np.ndarray:
    """Which wages compliance leaves alone. With bins it moves all of the minimum's own bin."""
    if minimum is None:
        return np.ones(len(wages), bool)
    if bin_width is None:
        return wages > minimum * FLOAT32_ROUNDING
    return lower_edge(wages, bin_width) > lower_edge(minimum, bin_width)


def _above_the_bin(before: Subsample, minimum: float, bin_width: float | None) -> str:
    """Where the percentiles start that wide bins leave to be tested."""
    if bin_width is None:
        return ""
    share = before.share_below_edge(lower_edge(minimum, bin_width) + bin_width)
    first = np.ceil(100 * share) / 100
    return f"With bins of {bin_width:.10g}, only quantiles above {first:g} are clear of it. "


def _default_grid(subsamples: Sequence[Subsample], options: QuantileOptions) -> np.ndarray:
    """The lower quarter's percentiles that the sample supports, or the 25th, to be refused."""
    return _LOWER_QUARTER[supported(subsamples, _LOWER_QUARTER, options) | (_LOWER_QUARTER == 0.25)]


def _percentile_table(
    rise: Rise, grid: np.ndarray, levels: np.ndarray, plain_before: np.ndarray
) -> pd.DataFrame:
    earlier, later = levels[:2, : len(grid)]
    wages = np.stack([earlier, later, plain_before[: len(grid)]])
    start, end, plain = np.where(wages > 0, wages, np.nan)
    shortfall = np.log((rise.minimum_wage or np.nan) / plain)
    return pd.DataFrame(
        {
            "before": rise.before,
            "after": rise.after,
            "quantile": grid,
            "minimum_wage": rise.minimum_wage or np.nan,
            "wage_before": earlier,
            "wage_after": later,
            "change": np.log(end / start),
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
