"""Run the array estimators on sorted parts, in shapes that calls share and with a progress bar."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxwage.frames.calls import raise_unless_ok
from jaxwage.frames.terms import Terms
from jaxwage.numerics.padding import chunk_size, pad_to, padded_size
from jaxwage.numerics.quantile import Distribution
from jaxwage.numerics.resampling import draw_seeds
from jaxwage.numerics.status import Status
from jaxwage.numerics.survey import Design
from jaxwage.programs.chunks import draw_in_chunks
from jaxwage.programs.host import to_numpy
from jaxwage.programs.running import launch, side_by_side
from jaxwage.quantiles import QuantileEffects
from jaxwage.quantiles._adjusted import (
    Pooled,
    adjusted_change,
    draw_weights,
    fit_effect,
    pool,
    row_influence,
)
from jaxwage.quantiles._bootstrap import period_seeds
from jaxwage.quantiles._change import draw_changes, estimate_change, period_quantiles
from jaxwage.quantiles._effects import Change, infer
from jaxwage.quantiles._options import check_options, check_rows
from jaxwage.quantiles._regression import Solution
from jaxwage.quantiles._samples import Samples, sorted_samples
from jaxwage.quantiles._sparsity import least_size
from jaxwage.quantiles.frames._arguments import BAND_DRAWS, Options
from jaxwage.quantiles.frames._covariates import covariate_matrix
from jaxwage.quantiles.frames._workers import Part, Workers, rows_of
from jaxwage.reports.progress import progress_bar

# Resampled rows between two updates of the progress bar.
_ROWS_A_STEP = 500_000_000
# The regressions that run side by side hold so many cells of their designs in all.
_CELLS_AT_ONCE = 50_000_000

# Compiled by `launch`, the resampling would take three times as long.
_draw_changes = jax.jit(draw_changes)


@dataclass(frozen=True)
class Comparison:
    """Samples on the device, with their wages at `quantiles` as estimated and as observed."""

    parts: Sequence[Part]
    quantiles: np.ndarray
    cluster: np.ndarray | None
    samples: Samples
    levels: np.ndarray
    plain_levels: np.ndarray


@dataclass(frozen=True)
class Regression:
    """The pooled regression, with its effect and its fit at each quantile."""

    pooled: Pooled
    estimate: np.ndarray
    fits: Sequence[Solution]


def needed_sizes(quantiles: np.ndarray, options: Options) -> np.ndarray:
    """The least effective size of a sample for each quantile, under every chosen inference."""
    points, binned = _padded(quantiles), options.bin_width is not None
    sizes = [launch(least_size, points, name, options.level, binned) for name in options.inferences]
    return np.max(sizes, axis=0)[: len(quantiles)]


def load(
    workers: Workers, parts: Sequence[Part], quantiles: np.ndarray, options: Options, longest: int
) -> Comparison:
    """Stack the parts, padded for `longest` rows so that a series of rises compiles once."""
    cluster, sizes = workers.clusters(parts), [len(part.wages) for part in parts]
    for name in options.inferences:
        check_options(name, options.level, len(quantiles), draws=options.draws)
        scored = name == "kernel" or (cluster is not None and name != "bootstrap")
        check_rows(sizes, len(quantiles), scored)
    rows = padded_size(longest, least=512)
    if "bootstrap" in options.inferences and longest > 2**17:
        # Resampling the padding would cost more than compiling for another size.
        rows = -(-longest // 4096) * 4096

    def stack(columns: Sequence[Any], fill: float) -> np.ndarray | None:
        if columns[0] is None:
            return None
        return np.stack([pad_to(column, rows, fill=fill) for column in columns])

    codes, design = None, None
    if cluster is not None:
        codes = stack(np.split(cluster, np.cumsum(sizes)[:-1]), 0)
        count = int(cluster.max()) + 1
        design = Design(None, None, jax.device_put(np.int32(count)), padded_size(count))
    wages, weights = stack([p.wages for p in parts], np.inf), stack([p.weights for p in parts], 0)
    width = None if options.bin_width is None else np.float64(options.bin_width)
    samples, *levels = launch(_load, wages, weights, codes, design, width, _padded(quantiles))
    found, plain = (np.asarray(table)[:, : len(quantiles)] for table in levels)
    return Comparison(parts, quantiles, cluster, samples, found, plain)


def plain_change(
    comparison: Comparison, signs: np.ndarray | None, inference: str, options: Options
) -> tuple[Change, int]:
    """The signed sum of log quantiles or else changes-in-changes, and the draws that were lost."""
    samples, points, drawn = comparison.samples, _padded(comparison.quantiles), None
    if inference == "bootstrap":
        seeds = np.asarray(launch(period_seeds, options.keys[0], samples, options.draws))
        rows = samples.periods.distribution.values.size
        size = chunk_size(options.draws, _ROWS_A_STEP // rows)

        def draw(numbers: np.ndarray) -> Array:
            return _draw_changes(seeds[:, numbers % options.draws], samples, signs, points)

        with progress_bar(options.draws, "Bootstrap") as bar:
            drawn = draw_in_chunks(draw, options.draws, size, bar)
    arrays: tuple[Any, Any, Any] = signs, points, drawn
    return estimate_change(samples, *arrays, inference, options.level, launch), _lost(drawn)


def regress(
    workers: Workers, comparison: Comparison, signs: np.ndarray, formula: Terms, options: Options
) -> Regression:
    """Regress log wages on the periods and the covariates, once for every kind of error."""
    parts, rows = comparison.parts, rows_of(comparison.parts)
    sizes = [len(part.wages) for part in parts]
    check_rows(sizes, len(comparison.quantiles), scored=True)
    period = np.repeat(np.arange(len(parts)), sizes)
    weights = workers.selection.numbers.get("weights")
    columns = (
        workers.selection.numbers["wage"][rows],
        covariate_matrix(formula, workers.selection, rows, period),
        period,
        np.ones(len(rows)) if weights is None else weights[rows],
        comparison.cluster,
    )
    padded = (None if c is None else pad_to(c, padded_size(len(rows))) for c in columns)
    pooled = launch(pool, *padded, signs, "bootstrap" in options.inferences)
    fit = partial(launch, fit_effect, pooled, weights=pooled.problem.weights)
    found = _each(fit, comparison.quantiles, "Regressions", _threads(pooled))
    return Regression(pooled, np.array([effect for effect, _ in found]), [fit for _, fit in found])


def regression_change(
    comparison: Comparison, regression: Regression, inference: str, options: Options
) -> tuple[Change, int]:
    """The signed sum of the periods' coefficients, and the number of draws that were lost."""
    pooled, points, level = regression.pooled, comparison.quantiles, options.level

    def draw(seed: np.ndarray) -> np.ndarray:
        weights = launch(draw_weights, pooled, seed)
        return np.array([launch(fit_effect, pooled, q, weights=weights)[0] for q in points])

    def influence(index: int) -> Array:
        return launch(
            row_influence, pooled, points[index], regression.fits[index], inference, level
        )

    influences, drawn = None, None
    if inference == "bootstrap":
        seeds = np.asarray(draw_seeds(options.keys[0], options.draws))
        drawn = _padded(np.stack(_each(draw, seeds, "Bootstrap", _threads(pooled)), axis=1)).T
    else:
        influences = _padded(np.stack(_each(influence, np.arange(len(points)), "Errors")))
    arrays = _padded(points), _padded(regression.estimate), influences, drawn
    least = launch(least_size, arrays[0], inference, level, False)
    return launch(adjusted_change, pooled, comparison.samples, *arrays, least), _lost(drawn)


def conclude(
    change: Change, comparator: int | None, tested: np.ndarray, options: Options, subject: str
) -> QuantileEffects:
    """Intervals, band and joint test. A quantile without a standard error is left to the notes."""
    mask = pad_to(tested, change.quantiles.size)
    position = None if comparator is None else np.int32(comparator)
    arguments = change, position, mask, options.level, BAND_DRAWS
    effects = to_numpy(launch(infer, options.keys[1], *arguments))
    if effects.status != Status.DEGENERATE:
        raise_unless_ok(effects, subject)
    return effects


def _load(
    wages: Any, weights: Any, codes: Any, design: Design | None, width: Any, quantiles: Any
) -> tuple[Samples, Array, Array]:
    samples = sorted_samples(wages, weights, codes, design, width)
    whole = samples.periods.distribution
    plain = jax.vmap(lambda d: d.quantile(quantiles))(Distribution(whole.values, whole.masses))
    return samples, period_quantiles(samples, quantiles), plain


def _padded(by_quantile: np.ndarray) -> np.ndarray:
    """Repeat the last quantile up to a multiple of eight."""
    return pad_to(by_quantile, len(by_quantile) + -len(by_quantile) % 8, fill=by_quantile[-1])


def _lost(drawn: np.ndarray | None) -> int:
    return 0 if drawn is None else int(np.sum(~np.isfinite(drawn).all(axis=1)))


def _threads(pooled: Pooled) -> int:
    return max(_CELLS_AT_ONCE // pooled.problem.design.size, 1)


def _each(function: Callable[[Any], Any], items: np.ndarray, title: str, threads: int = 1) -> list:
    results = []
    with progress_bar(len(items), title, show=len(items) > 1) as bar:
        for result in side_by_side(function, list(items), threads):
            results.append(result)
            bar.update(1)
    return results
