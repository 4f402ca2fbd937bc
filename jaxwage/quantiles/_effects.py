"""From estimates and their covariance to intervals, a band and a joint test."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr
from jaxtyping import Bool, Float, Int, UInt32

from jaxwage.numerics.elementary import matmul
from jaxwage.numerics.linalg import cholesky
from jaxwage.numerics.profile import is_wide
from jaxwage.numerics.sorting import sort
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless
from jaxwage.quantiles._sparsity import normal_critical
from jaxwage.quantiles._variates import normal


class Change(eqx.Module):
    """A change in log quantiles at several probabilities, before any comparator is taken off."""

    quantiles: Float[Array, " quantile"]
    estimate: Float[Array, " quantile"]
    covariance: Float[Array, "quantile quantile"]
    on_heap: Bool[Array, "period quantile"]
    status: Int[Array, ""]
    binds: Bool[Array, " quantile"] | None = None


class QuantileEffects(Result):
    """Effects on the quantiles of log wages, with pointwise and joint inference.

    Attributes:
        estimate: The effects, in log points.
        std_error: Their standard errors.
        covariance: Their covariance matrix.
        p_value: One-sided, against a positive effect.
        conf_low: The lower ends of the two-sided pointwise intervals; likewise `conf_high`.
        band_low: The lower edge of a two-sided band that covers all tested quantiles at once;
            likewise `band_high`.
        critical_value: The band's half-width in standard errors.
        joint_statistic: The largest t-ratio among the tested quantiles.
        joint_p_value: For the hypothesis that no tested quantile has a positive effect.
        adjusted_p_value: One-sided, allowing for all tested quantiles by Romano and Wolf's
            step-down method. It is 1 where a quantile is not tested.
        reach: The highest quantile whose adjusted p-value is at most `1 - level`, or 0 if none.
        on_heap: For each period, whether the quantile or its comparator sits on a heap of equal
            wages, which makes the errors unreliable. Always false with `bin_width`.
        binds: From `adjusted_spillovers` with `minimum_wage`: whether the minimum binds on the
            conditional quantile, which is then not tested. Otherwise None.

    Under `Status.DEGENERATE` only the quantiles that have no standard error hold NaN, in all but
    `estimate`, and the joint test is of the others. A quantile among wages of zero has no
    estimate either. Under any other failure everything is NaN.
    """

    estimate: Float[Array, " quantile"]
    std_error: Float[Array, " quantile"]
    covariance: Float[Array, "quantile quantile"]
    p_value: Float[Array, " quantile"]
    conf_low: Float[Array, " quantile"]
    conf_high: Float[Array, " quantile"]
    band_low: Float[Array, " quantile"]
    band_high: Float[Array, " quantile"]
    critical_value: Float[Array, ""]
    joint_statistic: Float[Array, ""]
    joint_p_value: Float[Array, ""]
    adjusted_p_value: Float[Array, " quantile"]
    reach: Float[Array, ""]
    on_heap: Bool[Array, "period quantile"]
    binds: Bool[Array, " quantile"] | None = None

    remedies: ClassVar[Mapping[Status, str]] = {
        Status.INVALID_INPUT: (
            "Wages, weights and minimum_wage must be finite and not negative, bin_width positive, "
            "and quantiles between 0 and 1. With covariates, no wage may be zero. Every period "
            "needs some weight and, with cluster, two clusters or more."
        ),
        Status.INFEASIBLE: (
            "A quantile is too extreme for the sample, or lies outside the control group's "
            "wages. Choose quantiles nearer the middle."
        ),
        Status.DEGENERATE: (
            "A quantile has no standard error. If it sits on a heap of equal wages, interpolate "
            "within wage bins with bin_width; if among or next to zeros, choose a higher one."
        ),
        Status.SINGULAR: "Covariates are collinear with each other or the periods. Drop one.",
        Status.NOT_CONVERGED: "A quantile regression missed its optimum. Drop rare covariates.",
    }


def infer(
    seed: UInt32[Array, "2"],
    change: Change,
    comparator: Int[Array, ""] | None,
    tested: Bool[Array, " quantile"],
    level: float,
    band_draws: int,
) -> QuantileEffects:
    """Take off the change at position `comparator`, and test the first `tested.size` quantiles."""
    quantiles = change.quantiles[: tested.size]
    estimate, covariance, on_heap, itself = _contrast(change, comparator, tested.size)
    variance = jnp.diagonal(covariance)
    known = (variance > 0) & jnp.isfinite(variance) & jnp.isfinite(estimate) & ~itself
    error = jnp.sqrt(jnp.where(known, variance, 1))
    ratio = jnp.where(known, estimate / error, 0)
    binds = None if change.binds is None else change.binds[: tested.size]
    counted = tested & known if binds is None else tested & known & ~binds
    pairs = counted[:, None] & counted[None, :]
    correlation = jnp.where(pairs, covariance / jnp.outer(error, error), 0)
    critical, adjusted = _simulate_maxima(
        seed, *lax.stop_gradient((correlation, ratio)), counted, level, band_draws
    )
    missing = ~known & ~itself
    error = jnp.where(missing, jnp.nan, jnp.where(known, error, 0))
    margin = normal_critical(level) * error
    fields = {
        "estimate": estimate,
        "std_error": error,
        "covariance": jnp.where(missing[:, None] | missing[None, :], jnp.nan, covariance),
        "p_value": jnp.where(missing, jnp.nan, ndtr(-ratio)),
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
        "band_low": estimate - critical * error,
        "band_high": estimate + critical * error,
        "critical_value": critical,
        "joint_statistic": jnp.max(jnp.where(counted, ratio, -jnp.inf)),
        "joint_p_value": jnp.min(adjusted),
        "adjusted_p_value": jnp.where(missing, jnp.nan, adjusted),
        "reach": jnp.max(jnp.where(adjusted <= 1 - level + 1e-7, quantiles, 0)),
    }
    sound = change.status == Status.OK.value
    status = first_failure((~sound, change.status), (jnp.any(missing), Status.DEGENERATE))
    return QuantileEffects(status=status, on_heap=on_heap, binds=binds, **nan_unless(sound, fields))


def _contrast(change: Change, comparator: Array | None, size: int) -> tuple[Array, ...]:
    r"""Estimates, covariance and heaps net of the comparator, and which quantiles are it.

    With the comparator at position $c$, the covariance is $V_{jk} + V_{cc} - V_{cj} - V_{ck}$.
    """
    estimate, on_heap = change.estimate[:size], change.on_heap[:, :size]
    covariance = change.covariance[:size, :size]
    if comparator is None:
        return estimate, covariance, on_heap, jnp.zeros(size, bool)
    itself = change.quantiles[:size] == change.quantiles[comparator]
    cross = change.covariance[comparator, :size]
    covariance += change.covariance[comparator, comparator] - (cross[:, None] + cross[None, :])
    return (
        jnp.where(itself, 0, estimate - change.estimate[comparator]),
        jnp.where(itself[:, None] | itself[None, :], 0, covariance),
        on_heap | change.on_heap[:, comparator][:, None],
        itself,
    )


def _simulate_maxima(
    seed: Array, correlation: Array, ratio: Array, counted: Array, level: float, draws: int
) -> tuple[Array, Array]:
    r"""The band's critical value and the step-down p-values, from correlated normal draws.

    With $Z$ normal with this correlation, the critical value is the `level` quantile of
    $\max_j |Z_j|$. With the t-ratios in ascending order, the adjusted p-value of $t_j$ is
    $\max_{k \ge j} P(\max_{l \le k} Z_l \ge t_k)$. One pass in that order keeps both maxima.

    The largest t-ratio serves where a Wald test would not: quantiles in one wage bin move
    together, so their covariance is singular.
    """
    size, dtype = ratio.size, ratio.dtype
    ridge = jnp.sqrt(jnp.finfo(dtype).eps)
    root = cholesky(correlation + jnp.diag(jnp.where(counted, ridge, 1)))
    positions = jnp.arange(size * draws, dtype=jnp.int32).reshape(size, draws)
    noise = normal(seed, positions).astype(dtype)
    normals = jnp.where(counted[:, None], matmul(root, noise), jnp.nan)
    order = jnp.argsort(jnp.where(counted, ratio, jnp.inf))
    absolute, exceeding = _running_maxima(normals, ratio, order)
    # Simulation noise must not put a joint figure on the wrong side of the pointwise one.
    shares = jnp.maximum((1 + exceeding) / (1 + draws), ndtr(-ratio[order]))
    stepped = lax.cummax(jnp.where(counted[order], shares, 0), reverse=True)
    in_place = jnp.zeros_like(ratio).at[order].set(stepped, unique_indices=True)
    adjusted = jnp.where(counted, in_place, 1)
    rank = min(int(level * (draws + 1) - 1e-9), draws - 1)
    return jnp.maximum(sort(absolute)[rank], normal_critical(level)), adjusted


def _running_maxima(
    normals: Float[Array, "quantile draw"], ratio: Array, order: Array
) -> tuple[Float[Array, " draw"], Float[Array, " quantile"]]:
    """Each draw's largest |Z|, and how often the largest Z so far reaches each t-ratio in `order`.

    A NaN counts for nothing.
    """
    draws, dtype = normals.shape[1], normals.dtype
    if is_wide():
        signed = lax.cummax(jnp.fmax(normals[order], -jnp.inf))
        exceeding = jnp.sum(signed >= ratio[order, None], axis=1, dtype=dtype)
        return jnp.fmax(jnp.abs(normals), 0).max(axis=0), exceeding

    def include(maxima: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        signed, absolute = maxima
        signed, absolute = jnp.fmax(signed, normals[row]), jnp.fmax(absolute, jnp.abs(normals[row]))
        return (signed, absolute), jnp.sum(signed >= ratio[row], dtype=dtype)

    start = jnp.full(draws, -jnp.inf, dtype), jnp.zeros(draws, dtype)
    (_, absolute), exceeding = lax.scan(include, start, order)
    return absolute, exceeding
