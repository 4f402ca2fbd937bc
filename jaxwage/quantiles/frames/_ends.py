"""The two ends of a sample at which a log wage is unknown: zeros, and a top code."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxwage.frames.calls import warn
from jaxwage.frames.traps import TopMass
from jaxwage.numerics.padding import pad_to, size_class
from jaxwage.programs.running import run
from jaxwage.quantiles._sparsity import bandwidth
from jaxwage.quantiles.frames._heaps import lower_edge
from jaxwage.quantiles.frames._words import first_and_likewise, name_periods, percentiles
from jaxwage.quantiles.frames._workers import Subsample

# Given the covariates, a top code may hold this many times the share that it has overall.
_CONDITIONAL_TIMES = 4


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


def _consequence(ends: Iterable[_End], direction: str) -> str:
    """What these ends do to the estimates, or nothing if they touch no quantile."""
    on, near = set(), set()
    for end in ends:
        on, near = on | end.on, near | end.near
    lines = [f"There is no estimate for {percentiles(on)}."] if on else []
    if near - on:
        lines.append(f"Results are unreliable nearby, at {percentiles(near - on)}.")
    return " ".join([*lines, f"Choose {direction} quantiles."]) if lines else ""


def _bandwidths(points: np.ndarray, size: float) -> np.ndarray:
    """Hall and Sheather's, from one stored program for most numbers of points."""
    inner = pad_to(np.clip(points, 1e-6, 1 - 1e-6), size_class(len(points), (128,)), fill=0.5)
    found = run(bandwidth, inner, np.float64(size), "hall_sheather", 0.95, light=True)
    return found[: len(points)]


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
                margin = _bandwidths(own, sample.effective_size)
                if self.adjusted:
                    margin = np.maximum(margin, (_CONDITIONAL_TIMES - 1) * end.share)
                close = beyond < margin
                end.on.update(quantiles[covered & used])
                end.near.update(quantiles[close & used])
                on, near = on | covered, near | close
        return AtEnds(on, near | on)

    def notes(self) -> list[str]:
        """Warn of codes for missing wages, and of the other ends where they touch a quantile."""
        ends = [(name, end) for (name, _), end in self.ends.items()]
        tops = [(name, end, end.top) for name, end in ends if end.top]
        missing = [each for each in tops if each[2].stands_for_missing]
        touching = [each for each in tops if each[1].near | each[1].on and each not in missing]
        notes = []
        for found in filter(None, (missing, touching)):
            names, own, (top, *_) = zip(*found, strict=True)
            where = f"{self.column} in {first_and_likewise(names)}"
            notes.append(top.warn(where, _consequence(own, "lower")))
        if zeros := {name: end for name, end in ends if not end.top}:
            shares = name_periods([f"{100 * end.share:.3g}% in {k}" for k, end in zeros.items()])
            text = f"Wages of zero count as the lowest, and have no logarithm: {shares}."
            consequence = _consequence(zeros.values(), "higher")
            notes.append(warn(f"{text} {consequence}") if consequence else text)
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
