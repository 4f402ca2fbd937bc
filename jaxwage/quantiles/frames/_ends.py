"""The two ends of a sample at which a log wage is unknown: zeros, and a top code."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxwage.frames.calls import warn
from jaxwage.frames.traps import TopMass
from jaxwage.quantiles._sparsity import bandwidth
from jaxwage.quantiles.frames._heaps import lower_edge
from jaxwage.quantiles.frames._words import percentiles
from jaxwage.quantiles.frames._workers import Subsample

# Given the covariates, a top code may hold this many times the share that it has overall.
_CONDITIONAL_TIMES = 4
_NAMED = 6


class AtEnds(NamedTuple):
    """Masks of the quantiles `on` an end, which have no estimate, and `near` enough to feel it."""

    on: np.ndarray
    near: np.ndarray


@dataclass
class _End:
    """One end of one sample, and the quantiles that it touches."""

    share: float
    top: TopMass | None
    on: set[float] = field(default_factory=set)
    near: set[float] = field(default_factory=set)

    def consequence(self) -> str:
        lines = [f"There is no estimate for {percentiles(self.on)}."] if self.on else []
        if near := self.near - self.on:
            lines.append(f"Results are unreliable next to them, at {percentiles(near)}.")
        return " ".join([*lines, f"Choose {'lower' if self.top else 'higher'} quantiles."])


@dataclass
class EndChecks:
    """The ends of all the samples of one call. `column` names the wages."""

    column: str
    bin_width: float | None
    adjusted: bool = False
    ends: dict[tuple[str, bool], _End] = field(default_factory=dict)

    def check(
        self,
        samples: Sequence[Subsample],
        quantiles: np.ndarray,
        points: np.ndarray,
        used: np.ndarray,
    ) -> AtEnds:
        """`points` has the probabilities at which each sample is read for these quantiles."""
        on, near = np.zeros((2, len(quantiles)), bool)
        for sample, own in zip(samples, points, strict=True):
            for end, covered, beyond in self._ends(sample, own):
                inner = np.clip(own, 1e-6, 1 - 1e-6)
                margin = np.asarray(bandwidth(inner, sample.effective_size, "hall_sheather", 0.95))
                if self.adjusted:
                    margin = np.maximum(margin, (_CONDITIONAL_TIMES - 1) * end.share)
                close = beyond < margin
                end.on.update(quantiles[covered & used])
                end.near.update(quantiles[close & used])
                on, near = on | covered, near | close
        return AtEnds(on, near | on)

    def notes(self) -> list[str]:
        """Warn of codes for missing wages, and of the other ends where they touch a quantile."""
        notes, zeros = [], []
        for (name, _), end in self.ends.items():
            where = f"{self.column} in {name}"
            if not (end.on or end.near or (end.top and end.top.stands_for_missing)):
                zeros += [f"{100 * end.share:.3g}% in {name}"] * (end.top is None)
            elif len(notes) < _NAMED and end.top:
                notes.append(end.top.warn(where, end.consequence()))
            elif len(notes) < _NAMED:
                start = f"{where}: {100 * end.share:.3g}% of wages are zero, and have no logarithm."
                notes.append(warn(f"{start} {end.consequence()}"))
        if zeros:
            listed = ", ".join(zeros[:_NAMED]) + " and more" * (len(zeros) > _NAMED)
            notes.append(f"Wages of zero count as the lowest: {listed}.")
        return notes

    def _ends(
        self, sample: Subsample, points: np.ndarray
    ) -> list[tuple[_End, np.ndarray, np.ndarray]]:
        """Each end, which points are on it or in its bin, and how far the others are from it."""
        found, width = [], self.bin_width
        if sample.zero_share:
            end = self.ends.setdefault((sample.name, False), _End(sample.zero_share, None))
            edge = sample.zero_share if width is None else sample.share_below_edge(width / 2)
            found.append((end, points <= edge * (1 + 1e-12), points - edge))
        if top := sample.top:
            end = self.ends.setdefault((sample.name, True), _End(top.share, top))
            edge = sample.share_below_edge(lower_edge(top.value, width) if width else top.value)
            found.append((end, points > edge * (1 + 1e-12), edge - points))
        return found
