"""The steps from sorted samples to effects, in their order, for arrays and DataFrames alike.

The two faces differ only in how they lay out the data, and in the executor that runs the steps.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray, UInt32

from jaxwage.numerics.batching import map_rows
from jaxwage.numerics.resampling import draw_seeds
from jaxwage.quantiles._adjusted import (
    PooledRegression,
    RegressionRows,
    adjusted_change,
    draw_weights,
    fit_effect,
    minimum_binds,
    pool,
)
from jaxwage.quantiles._bootstrap import period_seeds
from jaxwage.quantiles._change import draw_changes, estimate_change
from jaxwage.quantiles._effects import Change, QuantileEffects, infer
from jaxwage.quantiles._influence import row_influence
from jaxwage.quantiles._options import InferenceOptions
from jaxwage.quantiles._samples import SortedSamples
from jaxwage.quantiles._sparsity import least_size

Draws = Float[Array, "draw quantile"]
Crowded = Bool[Array, " quantile"]


class StepExecutor:
    """Runs every step within the caller's trace.

    The DataFrame face overrides this to run separate programs, with chunks, threads and progress
    bars. `light` and `title` are hints for it, which change no result.
    """

    def call(self, step: Callable[..., Any], *args: Any, light: bool = False) -> Any:
        """`step(*args)`. A `light` step is not worth optimising."""
        return step(*args)

    def map(
        self, step: Callable[..., Any], items: Any, *args: Any, held: int, title: str | None = None
    ) -> Any:
        """`step(executor, item, *args)` of each item, stacked. One holds `held` numbers at once."""
        return map_rows(lambda item: step(self, item, *args), items, elements=held)

    def resample(
        self, step: Callable[..., Any], seeds: Any, samples: SortedSamples, *args: Any
    ) -> Any:
        """`step(seeds, samples, *args)`, which gives a row for each draw of `period_seeds`."""
        return step(seeds, samples, *args)


class QuantileComparison(NamedTuple):
    """What is to be estimated. The DataFrame face gives NumPy arrays.

    Attributes:
        samples: The sorted wages.
        signs: One a sample, or None for changes-in-changes.
        quantiles: Probabilities, among which are the comparators.
        comparators: Positions in `quantiles`, or None for no comparator.
        tested: A mask of the first quantiles: all of these are reported, and the true ones tested.
        rows: For the regression-adjusted estimator.
    """

    samples: SortedSamples
    signs: Any
    quantiles: Any
    comparators: Sequence[Any]
    tested: Any
    rows: RegressionRows | None = None


class InferredChange(NamedTuple):
    """The change under one inference, any bootstrap draws, and the effects for each comparator.

    `crowded` marks the quantiles of a regression that had too few rows for Powell's sandwich.
    """

    inference: str
    change: Change
    drawn: Draws | None
    crowded: Crowded | None
    effects: list[QuantileEffects]


def estimate_effects(
    key: PRNGKeyArray,
    comparison: QuantileComparison,
    options: InferenceOptions,
    executor: StepExecutor,
) -> Iterator[InferredChange]:
    """The results under each inference in turn. All comparators share its change."""
    resample_key, band_seed = executor.call(_split_key, key, light=True)
    estimator = _sample_changes if comparison.rows is None else _regression_changes
    changes = estimator(resample_key, comparison, options, executor)
    tested, level, band_draws = comparison.tested, options.level, options.band_draws
    for inference, (change, drawn, crowded) in zip(options.inferences, changes, strict=True):
        effects = [
            executor.call(infer, band_seed, change, comparator, tested, level, band_draws)
            for comparator in comparison.comparators
        ]
        yield InferredChange(inference, change, drawn, crowded, effects)


def _split_key(key: PRNGKeyArray) -> tuple[PRNGKeyArray, UInt32[Array, "2"]]:
    resample_key, band_key = jax.random.split(key)
    return resample_key, draw_seeds(band_key, 1)[0]


def _sample_changes(
    key: PRNGKeyArray,
    comparison: QuantileComparison,
    options: InferenceOptions,
    executor: StepExecutor,
) -> Iterator[tuple[Change, Draws | None, None]]:
    """The signed sum of log quantiles, or changes-in-changes."""
    samples, signs, quantiles = comparison.samples, comparison.signs, comparison.quantiles
    call, level = executor.call, options.level
    for inference in options.inferences:
        drawn = None
        if inference == "bootstrap":
            seeds = call(period_seeds, key, samples, options.draws)
            drawn = executor.resample(draw_changes, seeds, samples, signs, quantiles)
        yield estimate_change(samples, signs, quantiles, drawn, inference, level, call), drawn, None


def _regression_changes(
    key: PRNGKeyArray,
    comparison: QuantileComparison,
    options: InferenceOptions,
    executor: StepExecutor,
) -> Iterator[tuple[Change, Draws | None, Crowded | None]]:
    """The signed sum of the periods' coefficients. One fit a quantile serves every inference."""
    samples, quantiles = comparison.samples, comparison.quantiles
    call, level = executor.call, options.level
    pooled = call(pool, comparison.rows, comparison.signs, options.resampled)
    held = pooled.problem.held
    analytic = tuple(inference for inference in options.inferences if inference != "bootstrap")
    estimate, binds, influences = executor.map(
        _fit, quantiles, pooled, analytic, level, options.named, held=held, title="Regressions"
    )
    for inference in options.inferences:
        (influence, crowded), drawn = influences.pop(inference, (None, None)), None
        if inference == "bootstrap":
            seeds, fixed = call(draw_seeds, key, options.draws), lax.stop_gradient(pooled)
            drawn = executor.map(_draw, seeds, fixed, quantiles, held=held, title="Bootstrap")
        least = call(least_size, quantiles, inference, level, False, light=True)
        change = call(
            adjusted_change, pooled, samples, quantiles, estimate, influence, drawn, least, binds
        )
        yield change, drawn, crowded


def _fit(
    executor: StepExecutor,
    quantile: Array,
    pooled: PooledRegression,
    inferences: Sequence[str],
    level: float,
    always_powell: bool,
) -> tuple[Array, Array | None, dict[str, tuple[Array, Array]]]:
    """The effect at one quantile, whether the minimum binds there, and the rows' influence."""
    call = executor.call
    effect, found = call(fit_effect, pooled, quantile, pooled.problem.weights)
    binds = None if pooled.shortfall is None else call(minimum_binds, pooled, quantile, found)
    influences = {
        inference: call(row_influence, pooled, quantile, found, inference, level, always_powell)
        for inference in inferences
    }
    return effect, binds, influences


def _draw(executor: StepExecutor, seed: Array, pooled: PooledRegression, quantiles: Array) -> Array:
    """The effects in one resample."""
    weights = executor.call(draw_weights, pooled, seed)
    return executor.map(_refit, quantiles, pooled, weights, held=pooled.problem.held)


def _refit(
    executor: StepExecutor, quantile: Array, pooled: PooledRegression, weights: Array
) -> Array:
    effect, _ = executor.call(fit_effect, pooled, quantile, weights)
    return effect
