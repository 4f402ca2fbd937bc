"""Lay out the subsamples for the array face's driver, in padded shapes that calls share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxwage.frames.calls import raise_unless_ok
from jaxwage.frames.terms import Terms
from jaxwage.numerics.padding import pad_to, padded_size, size_class
from jaxwage.numerics.quantile import EmpiricalDistribution
from jaxwage.numerics.status import Status
from jaxwage.numerics.survey import SurveyDesign
from jaxwage.programs.host import to_numpy
from jaxwage.programs.running import launch
from jaxwage.quantiles import QuantileEffects
from jaxwage.quantiles._adjusted import RegressionRows
from jaxwage.quantiles._change import control_ranks, period_quantiles
from jaxwage.quantiles._driver import InferredChange, QuantileComparison, estimate_effects
from jaxwage.quantiles._options import check_sizes
from jaxwage.quantiles._regression import Extent
from jaxwage.quantiles._samples import SortedSamples, sorted_samples
from jaxwage.quantiles._sparsity import least_size
from jaxwage.quantiles.frames._arguments import QuantileOptions
from jaxwage.quantiles.frames._covariates import covariate_matrix
from jaxwage.quantiles.frames._executor import HostExecutor
from jaxwage.quantiles.frames._workers import SelectedWorkers, Subsample, rows_of

ROW_CLASSES = (2_048, 20_480, 163_840)
# A regression takes as long on padding as on rows. The last is too short to be solved by reduction.
_REGRESSION_ROW_CLASSES = (1_536, 4_608, 13_824, 39_936)
_COVARIATE_CLASSES = (4, 12, 28)


@dataclass(frozen=True)
class LoadedSamples:
    """The samples on the device, with their wages at `quantiles` as estimated and as observed."""

    subsamples: Sequence[Subsample]
    quantiles: np.ndarray
    cluster: np.ndarray | None
    samples: SortedSamples
    levels: np.ndarray
    plain_levels: np.ndarray

    def points(self, signs: np.ndarray | None) -> np.ndarray:
        """The probabilities at which each sample is read. No `signs` means changes-in-changes."""
        points = np.tile(self.quantiles, (len(self.subsamples), 1))
        if signs is None:
            ranks, _ = launch(control_ranks, self.samples, _padded(self.quantiles))
            points = np.asarray(ranks)[:, : len(self.quantiles)]
        return points


def needed_sizes(quantiles: np.ndarray, options: QuantileOptions) -> np.ndarray:
    """The least effective size of a sample for each quantile, under every chosen inference."""
    points, binned = _padded(quantiles), options.bin_width is not None
    sizes = [
        launch(least_size, points, name, options.level, binned, light=True)
        for name in options.inferences
    ]
    return np.max(sizes, axis=0)[: len(quantiles)]


def load(
    workers: SelectedWorkers,
    subsamples: Sequence[Subsample],
    quantiles: np.ndarray,
    options: QuantileOptions,
    longest: int,
    *,
    adjusted: bool = False,
) -> LoadedSamples:
    """Stack the subsamples, padded for `longest` rows so that a series of rises compiles once."""
    cluster, sizes = (
        workers.clusters(subsamples),
        [len(subsample.wages) for subsample in subsamples],
    )
    check_sizes(options, sizes, len(quantiles), clustered=cluster is not None, adjusted=adjusted)
    # The bootstrap's draws depend on its padding, and cost as much there as on real rows.
    rows = size_class(longest, (512,) if options.resampled else ROW_CLASSES)
    if options.resampled and longest > 2**17:
        rows = -(-longest // 4096) * 4096

    def stack(columns: Sequence[Any], fill: float) -> np.ndarray | None:
        if columns[0] is None:
            return None
        return np.stack([pad_to(column, rows, fill=fill) for column in columns])

    codes, design = None, None
    if cluster is not None:
        codes = stack(np.split(cluster, np.cumsum(sizes)[:-1]), 0)
        count = int(cluster.max()) + 1
        slots = size_class(count, (16,) if options.resampled else (64, 512))
        design = SurveyDesign(None, None, jax.device_put(np.int32(count)), slots)
    wages, weights = (
        stack([p.wages for p in subsamples], np.inf),
        stack([p.weights for p in subsamples], 0),
    )
    width = None if options.bin_width is None else np.float64(options.bin_width)
    samples, *levels = launch(_load, wages, weights, codes, design, width, _padded(quantiles))
    found, plain = (np.asarray(table)[:, : len(quantiles)] for table in levels)
    return LoadedSamples(subsamples, quantiles, cluster, samples, found, plain)


def regression_rows(
    workers: SelectedWorkers,
    loaded: LoadedSamples,
    formula: Terms,
    minimum: float | None,
    options: QuantileOptions,
) -> RegressionRows:
    """The rows of the pooled regression, padded with rows of no weight.

    The first two subsamples are those before and after the rise to `minimum`. Where compiling
    would take longer than fitting, rows and covariates are padded further, to classes of sizes.
    """
    selection, rows = workers.selection, rows_of(loaded.subsamples)
    sizes = [len(subsample.wages) for subsample in loaded.subsamples]
    period, weights = np.repeat(np.arange(len(sizes)), sizes), selection.numbers.get("weights")
    covariates, extent = covariate_matrix(formula, selection, rows, period), None
    length, width = padded_size(len(rows)), covariates.shape[1]
    if length <= _REGRESSION_ROW_CLASSES[-1] and not options.resampled:
        own: Any = np.int32(length), np.int32(len(sizes) + width)
        extent = Extent(*own)
        length = size_class(length, _REGRESSION_ROW_CLASSES)
        width = size_class(width, _COVARIATE_CLASSES)

    def pad(column: np.ndarray | None, *shape: int) -> Any:
        return None if column is None else pad_to(column, length, *shape)

    minimums: Any = None if minimum is None else minimum * (np.arange(len(sizes)) < 2)
    return RegressionRows(
        wages=pad(selection.numbers["wage"][rows]),
        covariates=pad(covariates, width),
        period=pad(period),
        weights=pad(np.ones(len(rows)) if weights is None else weights[rows]),
        cluster=pad(loaded.cluster),
        minimums=minimums,
        extent=extent,
    )


def run_driver(
    loaded: LoadedSamples,
    signs: np.ndarray | None,
    comparators: Sequence[float | None],
    tested: np.ndarray,
    options: QuantileOptions,
    rows: RegressionRows | None = None,
) -> Iterator[InferredChange]:
    """The results under each inference. The `comparators` are among the loaded quantiles."""
    points = _padded(loaded.quantiles)
    positions = [None if c is None else np.int32(np.argmax(points == c)) for c in comparators]
    mask = pad_to(tested, len(points))
    comparison = QuantileComparison(loaded.samples, signs, points, positions, mask, rows)
    return estimate_effects(options.key, comparison, options, HostExecutor())


def fetch_effects(effects: QuantileEffects, subject: str) -> QuantileEffects:
    """As NumPy, or else an error. A quantile without a standard error is left to the notes."""
    effects = to_numpy(effects)
    if effects.status != Status.DEGENERATE:
        raise_unless_ok(effects, subject)
    return effects


def _load(
    wages: Any, weights: Any, codes: Any, design: SurveyDesign | None, width: Any, quantiles: Any
) -> tuple[SortedSamples, Array, Array]:
    samples = sorted_samples(wages, weights, codes, design, width)
    whole = samples.periods.distribution
    plain = jax.vmap(lambda d: d.quantile(quantiles))(
        EmpiricalDistribution(whole.values, whole.masses)
    )
    return samples, period_quantiles(samples, quantiles), plain


def _padded(by_quantile: np.ndarray) -> np.ndarray:
    """Repeat the last quantile up to a multiple of eight."""
    return pad_to(by_quantile, len(by_quantile) + -len(by_quantile) % 8, fill=by_quantile[-1])
