"""Collect the tables and notes of a report as the estimates come in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.frames.calls import warn
from jaxwage.numerics.limits import FEW_CLUSTERS
from jaxwage.quantiles import QuantileEffects
from jaxwage.quantiles._driver import InferredChange
from jaxwage.quantiles.frames._arguments import QuantileOptions
from jaxwage.quantiles.frames._ends import AtEnds, EndChecks
from jaxwage.quantiles.frames._engine import LoadedSamples, needed_sizes
from jaxwage.quantiles.frames._heaps import HeapChecks, interpolation_bias
from jaxwage.quantiles.frames._words import ERROR_NAMES, percentiles
from jaxwage.quantiles.frames._workers import (
    ClusterCount,
    SelectedWorkers,
    Subsample,
    count_clusters,
)

_COLUMNS = (
    "estimate",
    "std_error",
    "p_value",
    "conf_low",
    "conf_high",
    "band_low",
    "band_high",
    "adjusted_p_value",
)
_JOINT_COLUMNS = ("band_low", "band_high", "adjusted_p_value")
# Chance and sampling weights alone make `FEW_CLUSTERS` clusters worth a few less.
_FEW_EQUAL_CLUSTERS = FEW_CLUSTERS - 2


class Marks(NamedTuple):
    """Masks of the quantiles in the tidy table, in the joint test, and at an end of the wages."""

    listed: np.ndarray
    tested: np.ndarray
    ends: AtEnds


def _error_name(inference: str, options: QuantileOptions) -> str:
    if options.bin_width is None or inference == "bootstrap":
        return ERROR_NAMES[inference]
    return "slope of the interpolated quantiles (with bins, the same under every analytic rule)"


def supported(
    subsamples: Sequence[Subsample], quantiles: np.ndarray, options: QuantileOptions
) -> np.ndarray:
    """Which quantiles every subsample is large enough for."""
    return needed_sizes(quantiles, options) <= min(
        subsample.effective_size for subsample in subsamples
    )


def check_supported(
    subsamples: Sequence[Subsample], quantiles: np.ndarray, options: QuantileOptions
) -> None:
    """Refuse quantiles that are too extreme for the smallest subsample."""
    needed = needed_sizes(quantiles, options)
    subsample = min(subsamples, key=lambda subsample: subsample.effective_size)
    if (extreme := needed > subsample.effective_size).any():
        counted = "wages" if subsample.weights is None else "wages in effect, given the weights"
        shown = ", ".join(f"{q:g}" for q in quantiles[extreme])
        raise InputError(
            f"Too extreme for the sample: {percentiles(quantiles[extreme])} (quantile {shown}). "
            f"{subsample.name} has {subsample.effective_size:,.0f} {counted}, and "
            f"{np.ceil(needed.max()):,.0f} are needed. Choose quantiles nearer the middle."
        )


@dataclass
class Findings:
    """One block of rows and one joint test for each variant of the estimate."""

    options: QuantileOptions
    heaps: HeapChecks
    ends: EndChecks
    blocks: list[dict[str, Any]] = field(default_factory=list)
    tests: list[dict[str, Any]] = field(default_factory=list)
    crowded: set[float] = field(default_factory=set)
    clusters: set[int] = field(default_factory=set)
    cluster_counts: dict[str, ClusterCount] = field(default_factory=dict)
    lost: int = 0

    @classmethod
    def start(cls, workers: SelectedWorkers, options: QuantileOptions) -> "Findings":
        """With nothing found yet."""
        selection, width = workers.selection, options.bin_width
        adjusted = "covariates" in selection.labels
        return cls(
            options,
            HeapChecks(width, adjusted),
            EndChecks(selection.names["wage"], width, adjusted),
        )

    def add(
        self,
        variant: Mapping[str, Any],
        quantiles: np.ndarray,
        effects: QuantileEffects | None,
        marks: Marks,
    ) -> None:
        """Add a variant's rows. Without `effects` they hold NaN."""
        listed, tested, known = marks.listed, marks.tested & ~marks.ends.on, ~marks.ends.on
        blank = np.full(len(quantiles), np.nan)
        values = {name: getattr(effects, name, blank)[: len(quantiles)] for name in _COLUMNS}
        for name, column in values.items():
            values[name] = np.where(tested if name in _JOINT_COLUMNS else known, column, np.nan)
        flags = {"listed": listed, "tested": tested}
        self.blocks.append({**variant, "quantile": quantiles, **values, **flags})
        joint = dict.fromkeys(("statistic", "p_value", "critical_value", "reach"), np.nan)
        if effects is not None:
            errorless = listed & ~marks.ends.near & np.isnan(values["std_error"])
            self.heaps.errorless.update(quantiles[errorless])
            if tested.any() and np.isfinite(effects.joint_statistic):
                found = effects.joint_statistic, effects.joint_p_value, effects.critical_value
                joint = dict(zip(joint, map(float, (*found, effects.reach or np.nan)), strict=True))
        self.tests.append({**variant, **joint})

    def inspect(self, loaded: LoadedSamples, found: InferredChange, used: np.ndarray) -> None:
        """Record the clusters, the lost draws, and which `used` quantiles are heaped or crowded."""
        if found.drawn is not None:
            self.lost = max(self.lost, int(np.sum(np.isnan(found.drawn).any(axis=1))))
        if found.crowded is not None:
            self.crowded.update(loaded.quantiles[np.asarray(found.crowded)[: len(used)] & used])
        on_heap = np.asarray(found.change.on_heap)[:, : len(used)] & used
        for subsample, row in zip(loaded.subsamples, on_heap, strict=True):
            if row.any():
                self.heaps.on_heap.setdefault(subsample.name, set()).update(loaded.quantiles[row])
        if loaded.cluster is not None:
            self.clusters.add(int(loaded.cluster.max()) + 1)
            self.cluster_counts |= count_clusters(loaded.subsamples, loaded.cluster)

    def inspect_bins(
        self,
        loaded: LoadedSamples,
        points: np.ndarray,
        signs: np.ndarray,
        comparator: int | None,
    ) -> None:
        """Record where the test of the variant added last reads each sample, and any bias of bins.

        `comparator` is a position among the loaded quantiles.
        """
        block, width = self.blocks[-1], self.options.bin_width
        tested = np.flatnonzero(block["tested"])
        read = tested if comparator is None or not tested.size else np.append(tested, comparator)
        for subsample, own in zip(loaded.subsamples, points[:, read], strict=True):
            self.heaps.add(subsample, own[(own > subsample.zero_share) & (own < 1)])
        if width is not None:
            bias = interpolation_bias(loaded.subsamples, points, signs, width)
            bias -= 0 if comparator is None else bias[comparator]
            self.heaps.add_bias(loaded.quantiles[tested], bias[tested], block["std_error"][tested])

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """All estimates, and all joint tests."""
        estimates = pd.concat([pd.DataFrame(block) for block in self.blocks], ignore_index=True)
        return estimates, pd.DataFrame(self.tests)

    def notes(self) -> list[str]:
        """The lines on errors, bins, heaps and clusters. The warnings among them are raised."""
        options = self.options
        names = "; ".join(dict.fromkeys(_error_name(name, options) for name in options.inferences))
        draws = f" ({options.draws:,} draws)" if options.resampled else ""
        clustered = f", on {min(self.clusters):,} clusters" if self.clusters else ""
        notes = [
            f"Effects are in log points. Standard errors: {names}{draws}{clustered}. Intervals "
            f"are {100 * options.level:g}%; p-values are one-sided, against a positive effect."
        ]
        if options.bin_width is not None:
            notes.append(
                f"Quantiles are interpolated within bins of {options.bin_width:.10g}. Some bias "
                "from rounding remains, since heaps and bins stay put while wages grow."
            )
        if self.crowded:
            notes.append(self._crowding_note())
        notes += self.ends.notes() + self.heaps.notes() + self._cluster_notes()
        if self.lost:
            lost = f"{self.lost:,} of {options.draws:,} bootstrap draws are left out"
            notes.append(warn(f"{lost}: a sample had no cluster in them, or a regression failed."))
        return notes

    def _crowding_note(self) -> str:
        cause = (
            f"At {percentiles(self.crowded)} there are too few rows a regressor for Powell's "
            "sandwich."
        )
        if self.options.named:
            return warn(
                f"{cause} Its errors there are too small. Leave out inference= to mend them."
            )
        return (
            f"{cause} Errors there come from the least-squares residuals, and are too large if "
            "covariates change the spread of wages."
        )

    def _cluster_notes(self) -> list[str]:
        counts = self.cluster_counts
        if not counts:
            return []
        remedy = "intervals tend to be too narrow, and the tests to reject too often."
        name = min(counts, key=lambda name: counts[name].clusters)
        if counts[name].clusters < FEW_CLUSTERS:
            return [warn(f"With only {counts[name].clusters} clusters in {name}, {remedy}")]
        name = min(counts, key=lambda name: counts[name].effective)
        if counts[name].effective >= _FEW_EQUAL_CLUSTERS:
            return []
        return [
            warn(
                f"The {counts[name].clusters:,} clusters in {name} are so unequal that they are "
                f"worth {counts[name].effective:.0f} equal ones. So {remedy} See whether the "
                "result holds without the largest."
            )
        ]
