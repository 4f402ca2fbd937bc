"""Run the array estimators on sorted parts, in shapes that calls share and with a progress bar."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxwage.frames._calls import raise_unless_ok, to_numpy
from jaxwage.frames.quantiles._arguments import BAND_DRAWS, Options
from jaxwage.frames.quantiles._covariates import covariate_matrix
from jaxwage.frames.quantiles._workers import Part, Workers, rows_of
from jaxwage.numerics.batching import pad_to, padded_size
from jaxwage.numerics.quantile import Distribution
from jaxwage.numerics.resampling import draw_seeds
from jaxwage.numerics.status import Status
from jaxwage.numerics.survey import Design
from jaxwage.quantiles import QuantileEffects
from jaxwage.quantiles._adjusted import Pooled, adjusted_change, draw_effects, fit_effect, pool
from jaxwage.quantiles._bootstrap import period_seeds
from jaxwage.quantiles._change import draw_changes, estimate_change, period_quantiles
from jaxwage.quantiles._effects import Change, infer
from jaxwage.quantiles._options import check_options, check_rows
from jaxwage.quantiles._samples import Samples, sorted_samples
from jaxwage.quantiles._sparsity import least_size
from jaxwage.reports._progress import progress_bar

# Resampled rows between two updates of the progress bar.
_ROWS_A_STEP = 500_000_000

_least_size = jax.jit(least_size, static_argnums=(1, 2, 3))
_estimate_change = jax.jit(estimate_change, static_argnums=(4, 5))
_draw_changes = jax.jit(draw_changes)
_period_seeds = jax.jit(period_seeds, static_argnums=2)
_infer = jax.jit(infer, static_argnums=(4, 5))
_pool = jax.jit(pool)
_fit_effect = jax.jit(fit_effect, static_argnums=(2, 3))
_draw_effects = jax.jit(draw_effects)
_adjusted_change = jax.jit(adjusted_change, static_argnums=(5, 6))


@dataclass(frozen=True)
class Comparison:
    """Samples on the device, with their wages at `quantiles` as estimated and as observed."""

    parts: Sequence[Part]
    quantiles: np.ndarray
    cluster: np.ndarray | None
    samples: Samples
    levels: np.ndarray
    plain_levels: np.ndarray


def needed_sizes(quantiles: np.ndarray, options: Options) -> np.ndarray:
    """The least effective size of a sample for each quantile, under every chosen inference."""
    points, binned = _padded(quantiles), options.bin_width is not None
    sizes = [_least_size(points, name, options.level, binned) for name in options.inferences]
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
        stacked = np.empty((len(columns), rows), columns[0].dtype)
        for row, column in zip(stacked, columns, strict=True):
            row[: len(column)], row[len(column) :] = column, fill
        return stacked

    codes, design = None, None
    if cluster is not None:
        codes = stack(np.split(cluster, np.cumsum(sizes)[:-1]), 0)
        count = int(cluster.max()) + 1
        design = Design(None, None, jax.device_put(np.int32(count)), padded_size(count))
    wages, weights = stack([p.wages for p in parts], np.inf), stack([p.weights for p in parts], 0)
    width = None if options.bin_width is None else np.float64(options.bin_width)
    samples, *levels = _load(wages, weights, codes, design, width, _padded(quantiles))
    found, plain = (np.asarray(table)[:, : len(quantiles)] for table in levels)
    return Comparison(parts, quantiles, cluster, samples, found, plain)


def plain_change(
    comparison: Comparison, signs: np.ndarray | None, inference: str, options: Options
) -> Change:
    """The signed sum of log quantiles or, without signs, changes-in-changes."""
    samples, points, drawn = comparison.samples, _padded(comparison.quantiles), None
    if inference == "bootstrap":
        seeds = np.asarray(_period_seeds(options.keys[0], samples, options.draws))
        rows = samples.periods.distribution.values.size
        steps = min(-(-options.draws * rows // _ROWS_A_STEP), options.draws)
        chunks = np.resize(np.arange(options.draws), (steps, -(-options.draws // steps)))
        found = _each(
            lambda chunk: _draw_changes(seeds[:, chunk], samples, signs, points),
            chunks,
            "Bootstrap",
            options,
        )
        drawn = np.concatenate(found)[: options.draws]
    return _estimate_change(samples, signs, points, drawn, inference, options.level)


def pool_parts(workers: Workers, comparison: Comparison, signs: np.ndarray, formula: Any) -> Pooled:
    """The regression of log wages on the periods and the covariates."""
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
    size = padded_size(len(rows))
    return _pool(*(None if c is None else pad_to(c, size) for c in columns), signs)


def regression_change(
    comparison: Comparison, pooled: Pooled, inference: str, options: Options
) -> Change:
    """The signed sum of the periods' coefficients, one quantile or one draw at a time."""
    points, level, drawn = comparison.quantiles, options.level, None
    each = _each(lambda q: _fit_effect(pooled, q, inference, level), points, "Regressions", options)
    fits = jax.tree.map(lambda *leaves: _padded(np.stack(leaves)), *each)
    if inference == "bootstrap":
        seeds = np.asarray(draw_seeds(options.keys[0], options.draws))
        found = _each(lambda s: _draw_effects(pooled, points, s), seeds, "Bootstrap", options)
        drawn = _padded(np.stack(found, axis=1)).T
    samples = comparison.samples
    return _adjusted_change(pooled, samples, _padded(points), fits, drawn, inference, level)


def conclude(
    change: Change, comparator: int | None, tested: np.ndarray, options: Options, subject: str
) -> QuantileEffects:
    """Intervals, band and joint test. A quantile without a standard error is left to the notes."""
    mask = pad_to(tested, change.quantiles.size, False)
    position = None if comparator is None else np.int32(comparator)
    effects = to_numpy(_infer(options.keys[1], change, position, mask, options.level, BAND_DRAWS))
    if effects.status != Status.DEGENERATE:
        raise_unless_ok(effects, subject)
    return effects


@eqx.filter_jit
def _load(
    wages: Any, weights: Any, codes: Any, design: Design | None, width: Any, quantiles: Any
) -> tuple[Samples, Array, Array]:
    samples = sorted_samples(wages, weights, codes, design, width)
    whole = samples.periods.distribution
    plain = jax.vmap(lambda d: d.quantile(quantiles))(Distribution(whole.values, whole.masses))
    return samples, period_quantiles(samples, quantiles), plain


def _padded(by_quantile: np.ndarray) -> np.ndarray:
    """Repeat the last quantile up to a multiple of eight."""
    size = len(by_quantile)
    return by_quantile[np.minimum(np.arange(-(-size // 8) * 8), size - 1)]


def _each(function: Callable[[Any], Any], items: np.ndarray, title: str, options: Options) -> list:
    results = []
    with progress_bar(len(items), title, show=options.progress and len(items) > 1) as bar:
        for item in items:
            results.append(to_numpy(function(item)))
            bar.update(1)
    return results
