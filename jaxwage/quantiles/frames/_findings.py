"""Collect the tables and notes of a report as the estimates come in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.frames.calls import warn
from jaxwage.numerics.limits import FEW_CLUSTERS
from jaxwage.quantiles import QuantileEffects
from jaxwage.quantiles._driver import InferredChange
from jaxwage.quantiles.frames._arguments import QuantileOptions
from jaxwage.quantiles.frames._engine import LoadedSamples, needed_sizes
from jaxwage.quantiles.frames._words import ERROR_NAMES, percentiles
from jaxwage.quantiles.frames._workers import Subsample, count_clusters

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
    blocks: list[dict[str, Any]] = field(default_factory=list)
    tests: list[dict[str, Any]] = field(default_factory=list)
    heaped: dict[str, set[float]] = field(default_factory=dict)
    errorless: set[float] = field(default_factory=set)
    clusters: set[int] = field(default_factory=set)
    cluster_counts: dict[str, int] = field(default_factory=dict)
    lost: int = 0

    def add(
        self,
        variant: Mapping[str, Any],
        quantiles: np.ndarray,
        effects: QuantileEffects,
        listed: np.ndarray,
        tested: np.ndarray,
    ) -> None:
        """`listed` marks the quantiles of the tidy table, and `tested` those of the joint test."""
        values = {name: getattr(effects, name)[: len(quantiles)] for name in _COLUMNS}
        for name in ("band_low", "band_high", "adjusted_p_value"):
            values[name] = np.where(tested, values[name], np.nan)
        marks = {"listed": listed, "tested": tested}
        self.blocks.append({**variant, "quantile": quantiles, **values, **marks})
        self.errorless.update(quantiles[listed & np.isnan(values["std_error"])])
        any_tested = np.isfinite(effects.joint_statistic)
        joint = {
            "statistic": effects.joint_statistic,
            "p_value": effects.joint_p_value,
            "critical_value": effects.critical_value,
            "reach": effects.reach or np.nan,
        }
        self.tests.append(
            {**variant, **{k: float(v if any_tested else np.nan) for k, v in joint.items()}}
        )

    def inspect(self, loaded: LoadedSamples, found: InferredChange, used: np.ndarray) -> None:
        """Record the clusters, the lost draws, and which `used` quantiles sit on a heap."""
        if found.drawn is not None:
            self.lost = max(self.lost, int(np.sum(~np.isfinite(found.drawn).all(axis=1))))
        on_heap = np.asarray(found.change.on_heap)[:, : len(used)] & used
        for subsample, row in zip(loaded.subsamples, on_heap, strict=True):
            if row.any():
                self.heaped.setdefault(subsample.name, set()).update(loaded.quantiles[row])
        if loaded.cluster is not None:
            self.clusters.add(int(loaded.cluster.max()) + 1)
            self.cluster_counts |= count_clusters(loaded.subsamples, loaded.cluster)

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
                f"Quantiles are interpolated within bins of {options.bin_width:g}. That mends the "
                "errors, but the bias from rounding remains: heaps stay put while wages grow, "
                "which can pass for an effect."
            )
        if self.heaped or self.errorless:
            notes.append(warn(self._heap_warning()))
        fewest = min(self.cluster_counts.values(), default=np.inf)
        if fewest < FEW_CLUSTERS:
            name = next(name for name, count in self.cluster_counts.items() if count == fewest)
            few = f"With only {fewest} clusters in {name}, intervals tend to be too narrow."
            notes.append(warn(few))
        if self.lost:
            lost = f"{self.lost:,} of {options.draws:,} bootstrap draws are left out"
            notes.append(warn(f"{lost}: a sample had no cluster in them, or a regression failed."))
        return notes

    def _heap_warning(self) -> str:
        where = "; ".join(f"in {name} {percentiles(q)}" for name, q in self.heaped.items())
        lines = (
            [f"On a heap of equal wages, where errors are unreliable: {where}."] if where else []
        )
        if self.errorless:
            lines.append(f"No standard error exists for {percentiles(self.errorless)}.")
        if self.options.bin_width is None:
            lines.append("Interpolate within wage bins, as with bin_width=0.50 and no covariates.")
        return " ".join(lines)
