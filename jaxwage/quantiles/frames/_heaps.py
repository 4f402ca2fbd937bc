"""Heaps of equal wages that can pass for effects, and the bins that even them out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from jaxwage.frames.calls import warn
from jaxwage.frames.heaps import Heap, on_multiple
from jaxwage.quantiles.frames._words import percentiles
from jaxwage.quantiles.frames._workers import Subsample

# Rounding matters if it can move a quantile by this many of its standard errors.
_MOST_ROUNDING = 0.5
_MOST_INTERPOLATION = 0.75
# A bin that spans this many heaps evens them out, wherever its edges fall.
_MANY_HEAPS = 10
_STANDS_OUT = 1.5
# Fewer equal wages are chance, and fewer heaps are spikes and no habit of rounding.
_LEAST_TIES, _LEAST_HEAPS = 5, 4


@dataclass
class HeapChecks:
    """The samples of one call, each with the probabilities at which a test reads it."""

    bin_width: float | None
    adjusted: bool = False
    read: dict[str, tuple[Subsample, np.ndarray]] = field(default_factory=dict)
    on_heap: dict[str, set[float]] = field(default_factory=dict)
    errorless: set[float] = field(default_factory=set)
    distorted: set[float] = field(default_factory=set)
    _errors: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, sample: Subsample, points: np.ndarray) -> None:
        """Record that a test reads this sample at these probabilities."""
        if len(points):
            _, earlier = self.read.get(sample.name, (sample, []))
            self.read[sample.name] = sample, np.union1d(earlier, points)
            self._errors.pop(sample.name, None)

    def add_bias(self, quantiles: np.ndarray, bias: np.ndarray, errors: np.ndarray) -> None:
        """Record the quantiles at which the `bias` from interpolation rivals the error."""
        self.distorted.update(quantiles[np.abs(bias) > _MOST_INTERPOLATION * errors + 1e-12])

    def notes(self) -> list[str]:
        """Raise the warning, if there is cause for one."""
        width, lines = self.bin_width, []
        if heaps := self._uncovered(width):
            units = ", ".join(f"{unit:.10g}" for unit in sorted({heap.unit for heap in heaps}))
            bins = "" if width is None else f", which bins of {width:.10g} do not cover"
            lines.append(
                f"Wages heap at multiples of {units}{bins}. Heaps stay put while wages grow, "
                "which passes for an effect."
            )
        elif width is not None and (names := self._standing_out(width)):
            lines.append(
                f"In {', '.join(names)}, a percentile is on a heap of equal wages that bins of "
                f"{width:.10g} do not even out, which can pass for an effect."
            )
        if self.on_heap:
            where = "; ".join(f"in {name} {percentiles(q)}" for name, q in self.on_heap.items())
            lines.append(f"On a heap of equal wages, where errors are unreliable: {where}.")
        if self.errorless:
            lines.append(f"No standard error exists for {percentiles(self.errorless)}.")
        if (lines or width is not None) and (uneven := self._unround()):
            return [warn(" ".join([*lines, uneven]))]
        if lines:
            return [warn(" ".join([*lines, self._advice()]))]
        if not self.distorted:
            return []
        return [
            warn(
                f"Bins of {width:.10g} are so wide that interpolation itself can pass for an "
                f"effect at {percentiles(self.distorted)}. Use narrower bins if the heaps allow "
                "it, or else compare with a period or region that had no rise."
            )
        ]

    def _advice(self) -> str:
        """The narrowest round width, up to half the median, that evens out the heaps."""
        medians = [float(sample.positive_quantile(0.5)) for sample, _ in self.read.values()]
        median = min(medians, default=1.0)
        powers = np.floor(np.log10(median)) + np.arange(-3, 1)
        ladder = [float(f"{step}e{power:.0f}") for power in powers for step in (1, 2.5, 5)]
        least = max(self.bin_width or 0, median / 1000)
        widths = [w for w in ladder if self.read and least < w <= median / 2]
        widths = [width for width in widths if not self._uncovered(width)]
        # A single spike may stand out at every width. Round heaps are still worth covering.
        fallback = widths[0] if widths and self._uncovered(self.bin_width) else None
        width = next((width for width in widths if not self._standing_out(width)), fallback)
        if width is None:
            return "No bin width evens these heaps out: choose percentiles that are clear of them."
        plain = " and no covariates" * self.adjusted
        return f"Interpolate within wage bins, with bin_width={width:.10g}{plain}."

    def _uncovered(self, width: float | None) -> list[Heap]:
        """The heaps that the bins leave, in the samples where together they matter.

        If a share r rounds to a unit u, the log of a quantile Q is off by up to r u / 2Q.
        """
        found = []
        for name, (sample, points) in self.read.items():
            heaps = [heap for heap in sample.heaps if not _covers(width, heap.unit)]
            if heaps:
                shift = sum(heap.share * heap.unit / 2 for heap in heaps)
                if name not in self._errors:
                    self._errors[name] = _smooth_errors(sample, points) * sample.quantile(points)
                found += heaps * bool((shift > _MOST_ROUNDING * self._errors[name]).any())
        return found

    def _unround(self) -> str | None:
        """The warning of heaps at no round amount, with whose spacing no round bin keeps step."""
        width = self.bin_width or 0
        for name, (sample, _) in self.read.items():
            values = _heavy_values(sample)
            if len(values) < _LEAST_HEAPS:
                continue
            gap = float(np.median(np.diff(values)))
            units = [heap.unit for heap in sample.heaps if heap.unit * _MANY_HEAPS >= gap]
            is_round = bool(units) and on_multiple(values, units[0]).mean() >= 0.5
            in_step = width > gap / 2 and abs(width / gap - round(width / gap)) < 1e-3
            if not (is_round or in_step or width >= _MANY_HEAPS * gap):
                return (
                    f"In {name}, wages heap about {gap:.3g} apart at amounts that are not round, "
                    "as after deflating. That passes for an effect, and round bins do not cure "
                    "it. Use the wages as they were reported: a price index cancels against a "
                    "comparator or a control group."
                )
        return None

    def _standing_out(self, width: float) -> list[str]:
        """The samples with a quantile on a heap whose bin holds far more than either beside it."""
        names = []
        for name, (sample, points) in self.read.items():
            wages = sample.quantile(points)
            tied = sample.share_below(wages, inclusive=True) - sample.share_below(wages)
            least = np.maximum(2 * sample.share_error(points), 2.5 / sample.effective_size)
            edges = lower_edge(wages, width) + width * np.arange(-1, 3)[:, None]
            lower, own, upper = np.diff(sample.share_below_edge(edges), axis=0)
            if ((tied >= least) & (own > _STANDS_OUT * np.maximum(lower, upper))).any():
                names.append(name)
        return names


def lower_edge(wages: np.ndarray | float, width: float) -> np.ndarray:
    """Of the bin that holds each wage, even one that float32 has put just under an edge."""
    return (np.floor(wages * (1 + 1e-7) / width + 0.5) - 0.5) * width


def interpolation_bias(
    samples: Sequence[Subsample], points: np.ndarray, signs: np.ndarray, width: float
) -> np.ndarray:
    """How far straight lines within the bins move the signed sum of log quantiles.

    The yardstick is the lognormal curve through the distribution function at the bin's two edges.
    """
    bias = np.zeros(points.shape[1])
    for sample, own, sign in zip(samples, points, signs, strict=True):
        low, half_row = lower_edge(sample.quantile(own), width), 0.5 / sample.effective_size
        start, stop = sample.share_below_edge(np.stack([low, low + width]))
        first, middle, last = ndtri(np.clip([start, own, stop], half_row, 1 - half_row))
        with np.errstate(divide="ignore", invalid="ignore"):
            straight = np.log1p(width / low * (own - start) / (stop - start))
            curved = np.log1p(width / low) * (middle - first) / (last - first)
        bias += sign * np.where((low > 0) & (last > first), straight - curved, 0)
    return bias


def _heavy_values(sample: Subsample) -> np.ndarray:
    """The wages whose ties outweigh the standard error of the distribution function at them."""
    later = sample.wages[_LEAST_TIES - 1 :]
    values = np.unique(later[(later == sample.wages[: len(later)]) & (later > 0)])
    start, stop = sample.share_below(values), sample.share_below(values, inclusive=True)
    return values[stop - start >= sample.share_error((start + stop) / 2)]


def _covers(width: float | None, unit: float) -> bool:
    if width is None:
        return False
    return width >= _MANY_HEAPS * unit or bool(on_multiple(np.array(width), unit))


def _smooth_errors(sample: Subsample, points: np.ndarray) -> np.ndarray:
    """The errors of log quantiles in a lognormal with the sample's deciles, which has no heaps."""
    low, high = np.log(sample.positive_quantile(np.array([0.1, 0.9])))
    density = np.exp(-(ndtri(points) ** 2) / 2) / np.sqrt(2 * np.pi)
    return (high - low) / (2 * ndtri(0.9)) * sample.share_error(points) / density
