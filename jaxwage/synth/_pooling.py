"""All events together: the mean-rank test, and the estimate and interval that invert it.

Event e of E has the estimate b_e and J_e placebos b_ej. Under a constant effect t, the mean of the
events' percentile ranks is

    p(t) = 1/2 + (1 / E) sum_e sum_j sign(b_e - t - b_ej) / (2 J_e + 4).

The test of no effect has the p-value 2 F(min(p(0), 1 - p(0))), where F is the Irwin-Hall law of
the mean of E uniforms. The Hodges-Lehmann estimate is the t at which p(t) passes 1/2, and the
interval holds the t with p(t) between the critical values (Dube and Zipperer, section 2.3).
"""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxwage.errors import check_level, check_limit
from jaxwage.numerics.checks import as_vector
from jaxwage.numerics.limits import MOST_EVENTS
from jaxwage.numerics.sorting import argsort
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless
from jaxwage.synth import _inputs
from jaxwage.synth._irwin_hall import lower_tail, quantile
from jaxwage.synth._ranks import REMEDIES, percentile_ranks, read_events, usable


class MeanRankTest(Result):
    """The result of `mean_rank_test`: the mean percentile rank and its two-sided p-value."""

    mean_rank: Float[Array, ""]
    p_value: Float[Array, ""]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


class PooledEffect(Result):
    """An effect pooled over events, with its interval and the test of no effect in any event.

    Attributes:
        estimate: The pooled effect.
        conf_low: The least constant effect that is not rejected; infinite if none is too low.
        conf_high: The greatest.
        mean_rank: The mean of the events' percentile ranks.
        p_value: Two-sided.
        critical_values: The test rejects when its statistic lies outside them.
    """

    estimate: Float[Array, ""]
    conf_low: Float[Array, ""]
    conf_high: Float[Array, ""]
    mean_rank: Float[Array, ""]
    p_value: Float[Array, ""]
    critical_values: Float[Array, " 2"]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


def mean_rank_test(
    ranks: Float[ArrayLike, " event"], *, event_mask: Bool[ArrayLike, " event"] | None = None
) -> MeanRankTest:
    """Test that no event has an effect, taking the ranks as independent and uniform.

    The p-value is exact for the mean of that many uniforms, with hundreds of events too.
    """
    vector = as_vector("ranks", ranks)
    check_limit("events", len(vector), MOST_EVENTS)
    return _mean_rank_test(vector, _inputs.as_mask("event_mask", event_mask, vector.shape))


@jax.jit
def _mean_rank_test(ranks: Array, mask: Array) -> MeanRankTest:
    valid = mask.any() & (~mask | ((ranks >= 0) & (ranks <= 1))).all()
    mean = masked_mean(ranks, mask)
    tail = lower_tail(jnp.minimum(mean, 1 - mean), mask.sum().astype(mean.dtype), len(ranks))
    status = first_failure((~valid, Status.INVALID_INPUT))
    return nan_unless(valid, MeanRankTest(status, mean, jnp.minimum(2 * tail, 1)))


def masked_mean(values: Array, mask: Array) -> Array:
    """The mean of the unmasked values."""
    return jnp.where(mask, values, 0).sum() / jnp.maximum(mask.sum(), 1).astype(values.dtype)


def hodges_lehmann(
    estimates: Float[ArrayLike, " event"],
    placebos: Float[ArrayLike, "event donor"],
    *,
    donor_mask: Bool[ArrayLike, "event donor"] | None = None,
    level: float = 0.95,
) -> PooledEffect:
    """Pool the events by inverting the mean-rank test.

    The mean rank of `estimates - t` is a step function of t, which falls at each difference
    between an estimate and one of its placebos. The estimate is where it passes one half, and the
    interval is where it stays within the Irwin-Hall critical values; both are read exactly from
    the sorted differences. An event whose placebos are all masked is left out.
    """
    check_level(level)
    return _hodges_lehmann(*read_events(estimates, placebos, donor_mask), (1 - level) / 2)


@jax.jit
def _hodges_lehmann(estimates: Array, placebos: Array, mask: Array, tail: Array) -> PooledEffect:
    ranks, events = percentile_ranks(estimates, placebos, mask), mask.any(1)
    test = _mean_rank_test(ranks, events)
    low = quantile(tail.astype(ranks.dtype), events.sum().astype(ranks.dtype), len(ranks))
    critical = jnp.stack([low, 1 - low])
    pooled = PooledEffect(
        first_failure((~usable(estimates, placebos, mask), Status.INVALID_INPUT)),
        *invert_mean_rank(estimates, placebos, mask, critical),
        test.mean_rank,
        test.p_value,
        critical,
    )
    return nan_unless(pooled.ok, pooled)


def rank_tolerance(values: Array) -> float:
    """Mean ranks that differ by less than this are equal."""
    return 1e-12 if values.dtype == jnp.float64 else 1e-6


def invert_mean_rank(
    estimates: Array, placebos: Array, mask: Array, critical: Float[Array, " 2"]
) -> tuple[Array, Array, Array]:
    """The Hodges-Lehmann estimate, and the ends of the effects that `critical` accepts.

    p(t) falls by 1 / (E (J_e + 2)) at each difference b_e - b_ej, so one sort and one running sum
    give all its values. Where it equals 1/2 over a range of t, the estimate is the midpoint.
    `mask` may also hold weights, which add up to J_e.
    """
    differences = jnp.where(mask, estimates[:, None] - placebos, jnp.inf).ravel()
    order = argsort(differences)
    steps = mask / ((mask.sum(1, keepdims=True) + 2) * mask.any(1).sum()).astype(differences.dtype)
    total_fall = jnp.cumsum(steps.ravel()[order])
    # Entry k is the mean rank once t has passed k differences, and edge k is where that begins.
    mean_rank = 0.5 + total_fall[-1] / 2 - jnp.append(jnp.zeros_like(total_fall[:1]), total_fall)
    infinity = jnp.full_like(differences[:1], jnp.inf)
    edges, slack = (
        jnp.concatenate([-infinity, differences[order], infinity]),
        rank_tolerance(differences),
    )

    def accepted(low: Array | float, high: Array | float) -> tuple[Array, Array]:
        return edges[(mean_rank > high + slack).sum()], edges[(mean_rank >= low - slack).sum()]

    first, last = accepted(0.5, 0.5)
    return (first + last) / 2, *accepted(critical[0], critical[1])
