"""Changes in log quantiles between samples: the signed sum, and changes-in-changes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, UInt32

from jaxwage.numerics.batching import map_rows
from jaxwage.numerics.quantile import EmpiricalDistribution
from jaxwage.numerics.status import Status, first_failure
from jaxwage.quantiles._bootstrap import map_resamples, resample_quantiles
from jaxwage.quantiles._covariance import draw_covariance, linearised_covariance
from jaxwage.quantiles._effects import Change
from jaxwage.quantiles._samples import SortedSample, SortedSamples
from jaxwage.quantiles._sparsity import least_size, sparsity

# The samples of a design with a control group, in their order.
_TREATED_BEFORE, _TREATED_AFTER, _CONTROL_BEFORE, _CONTROL_AFTER = range(4)
DID_SIGNS = (-1.0, 1.0, 1.0, -1.0)


def estimate_change(
    samples: SortedSamples,
    signs: Float[Array, " period"] | None,
    quantiles: Float[Array, " quantile"],
    drawn: Float[Array, "draw quantile"] | None,
    inference: str,
    level: float,
    call: Callable[..., Any],
) -> Change:
    r"""$\sum_t c_t \log \hat F_t^{-1}(\theta)$ or, without signs $c$, changes-in-changes.

    The covariance is that of the bootstrap's `drawn` changes if there are any, and else analytic.
    Each step goes through `call`, so that outside `jit` the kinds of error share most programs.
    """
    binned = samples.periods.distribution.bin_width is not None
    least = call(least_size, quantiles, inference, level, binned, light=True)
    estimate, on_heap, status, points = call(
        _point_estimate, samples, signs, quantiles, least, light=True
    )
    if drawn is not None:
        covariance = call(draw_covariance, drawn, samples.clusters)
    else:
        # With bins, every rule gives the same slope.
        rule = "kernel" if binned else inference
        reads_rows = samples.clusters is not None or _by_kernel(samples, rule)
        covariance = call(
            _analytic_covariance, samples, signs, points, rule, level, light=not reads_rows
        )
    return Change(quantiles, estimate, covariance, on_heap, status)


@jax.jit
def _point_estimate(
    samples: SortedSamples, signs: Array | None, quantiles: Array, least: Array
) -> tuple[Array, Array, Array, Float[Array, "period quantile"]]:
    """The estimate, its heaps and status, and the probabilities at which each sample is read."""
    if signs is None:
        points, outside = control_ranks(samples, quantiles)
        coefficients = jnp.array([0.0, 1.0, 0.0, -1.0])
    else:
        points, outside = jnp.broadcast_to(quantiles, (signs.size, quantiles.size)), False
        coefficients = signs
    found = jax.vmap(EmpiricalDistribution.quantile)(samples.periods.distribution, points)
    given = input_status(samples, quantiles, least)
    status = first_failure(
        (~jnp.all(jnp.isfinite(coefficients)), Status.INVALID_INPUT),
        (given != Status.OK.value, given),
        (outside, Status.INFEASIBLE),
    )
    estimate = jnp.sum(coefficients[:, None] * jnp.log(found), axis=0)
    estimate = jnp.where(jnp.any(_among_zeros(samples, found), axis=0), jnp.nan, estimate)
    # A rank among the controls may be 0 or 1, where no bandwidth exists.
    half_row = 0.5 / _effective_sizes(samples)[:, None]
    return estimate, heaps(samples, points), status, jnp.clip(points, half_row, 1 - half_row)


def draw_changes(
    seeds: UInt32[Array, "period draw 2"],
    samples: SortedSamples,
    signs: Float[Array, " period"] | None,
    quantiles: Float[Array, " quantile"],
) -> Float[Array, "draw quantile"]:
    """The estimate of `estimate_change` in each bootstrap resample."""
    samples, quantiles = lax.stop_gradient((samples, quantiles))
    if signs is None:
        return _draw_changes_in_changes(seeds, samples, quantiles)

    def resample(period: tuple[Array, SortedSample]) -> Array:
        own_seeds, sample = period
        return resample_quantiles(own_seeds, sample, samples.clusters, quantiles)

    held = 8 * (samples.rows + seeds.shape[1] * quantiles.size)
    return _signed_logs(signs, map_rows(resample, (seeds, samples.periods), elements=held))


def _signed_logs(signs: Array, wages: Float[Array, "period draw quantile"]) -> Array:
    """The signed sum of logs. A wage of zero makes it infinite, since NaN marks a lost draw."""
    total = jnp.sum(signs[:, None, None] * jnp.log(jnp.where(wages == 0, 1, wages)), axis=0)
    return total + jnp.where(jnp.any(wages == 0, axis=0), jnp.inf, 0)


def _among_zeros(samples: SortedSamples, wages: Float[Array, "period quantile"]) -> Array:
    """Which quantiles are zero, or lie in a bin over which zeros are spread."""
    distribution = samples.periods.distribution
    if distribution.bin_width is None:
        return wages == 0
    return (distribution.values[:, :1] == 0) & (wages <= distribution.bin_width[:, None] / 2)


def control_ranks(samples: SortedSamples, quantiles: Array) -> tuple[Array, Array]:
    """The probabilities at which each sample is read, and whether any leaves the common support."""
    control = jax.tree.map(lambda x: x[_CONTROL_BEFORE], samples.periods.distribution)
    found = period_quantiles(samples, quantiles)
    wages, zero = found[_TREATED_BEFORE], _among_zeros(samples, found)[_TREATED_BEFORE]
    ranks = control.cdf(wages)
    lowest, highest = control.quantile(jnp.array([0.0, 1.0], quantiles.dtype))
    outside = jnp.any(((wages < lowest) | (wages > highest)) & ~zero)
    return jnp.stack([quantiles, quantiles, ranks, ranks]), outside


@partial(jax.jit, static_argnums=(3, 4))
def _analytic_covariance(
    samples: SortedSamples, signs: Array | None, points: Array, rule: str, level: float
) -> Array:
    r"""The loadings of `linearised_covariance` are $c_t s_t$, signs times sparsities.

    For changes-in-changes they are $(-s_{B2} s_{A1} / s_{B1}, s_{A2}, s_{B2}, -s_{B2})$, by the
    delta method: an error in the treated's earlier quantile becomes one in the controls' rank.
    """
    slopes = _sparsities(samples, points, rule, level)
    if signs is not None:
        return linearised_covariance(samples, points, signs[:, None] * slopes)
    a1, a2, b1, b2 = slopes
    return linearised_covariance(samples, points, jnp.stack([-b2 * a1 / b1, a2, b2, -b2]))


def period_quantiles(samples: SortedSamples, quantiles: Array) -> Float[Array, "period quantile"]:
    """Each period's wages at these quantiles."""
    return jax.vmap(lambda period: period.quantile(quantiles))(samples.periods.distribution)


def heaps(samples: SortedSamples, points: Array) -> Array:
    """Which quantiles, the same for all periods or a row for each, sit on a heap."""
    distribution = samples.periods.distribution
    points = jnp.broadcast_to(points, (len(distribution.values), points.shape[-1]))
    if distribution.bin_width is not None:
        return jnp.zeros(points.shape, bool)
    return jax.vmap(SortedSample.on_heap)(samples.periods, points)


def _draw_changes_in_changes(seeds: Array, samples: SortedSamples, quantiles: Array) -> Array:
    r"""$\log F_{A2}^{-1}(\theta) - \log F_{B2}^{-1}(F_{B1}(F_{A1}^{-1}(\theta)))$ in each resample.

    A is the treated group and B the controls, before (1) and after (2). One loop evaluates the
    four functions from the inside out, so that the resampling is compiled once.
    """
    start = jnp.broadcast_to(quantiles, (seeds.shape[1], quantiles.size))

    def stage(carried: Array, period: Array) -> tuple[Array, Array]:
        def statistic(resample: EmpiricalDistribution, points: Array) -> Array:
            return lax.cond(
                period == _CONTROL_BEFORE,
                EmpiricalDistribution.cdf,
                EmpiricalDistribution.quantile,
                resample,
                points,
            )

        sample = jax.tree.map(lambda x: x[period], samples.periods)
        points = jnp.where(period == _TREATED_AFTER, start, carried)
        found = map_resamples(statistic, seeds[period], sample, samples.clusters, points)
        found = jnp.where(jnp.isnan(points), jnp.nan, found)
        return found, found

    order = [_TREATED_BEFORE, _CONTROL_BEFORE, _CONTROL_AFTER, _TREATED_AFTER]
    _, stages = lax.scan(stage, start, jnp.array(order))
    observed, counterfactual = order.index(_TREATED_AFTER), order.index(_CONTROL_AFTER)
    return _signed_logs(
        jnp.array([1.0, -1.0]), jnp.stack([stages[observed], stages[counterfactual]])
    )


def _by_kernel(samples: SortedSamples, inference: str) -> bool:
    """Whether the sparsity takes a kernel's height at each row. Other rules read a few rows."""
    return inference == "kernel" and samples.periods.distribution.bin_width is None


def _sparsities(samples: SortedSamples, points: Array, inference: str, level: float) -> Array:
    def one(period: tuple[SortedSample, Array]) -> Array:
        sample, probabilities = period
        return sparsity(sample, probabilities, inference, level)

    if not _by_kernel(samples, inference):
        return jax.vmap(one)((samples.periods, points))
    return map_rows(one, (samples.periods, points), elements=samples.rows * (4 + points.shape[1]))


def _effective_sizes(samples: SortedSamples) -> Float[Array, " period"]:
    return jax.vmap(lambda period: period.effective_size)(samples.periods)


def input_status(
    samples: SortedSamples, quantiles: Array, least: Float[Array, " quantile"]
) -> Array:
    """Whether the input is valid, and every period has the `least` size for every quantile."""
    return first_failure(
        (~(samples.valid & jnp.all((quantiles > 0) & (quantiles < 1))), Status.INVALID_INPUT),
        (jnp.min(_effective_sizes(samples)) < jnp.max(least), Status.INFEASIBLE),
    )
