"""The mean-rank test for events that share units.

Event e of E ranks its treated unit's effect among those of J_e donors. To first order that rank is
a sum of the units' own uniform scores, with c_eu = J_e for the treated unit and -1 for a donor. So
12 times the variance of a rank is J_e / (J_e + 2), and 12 times the covariance of two ranks is

    C_ef = rho_ef sum_u c_eu c_fu / ((J_e + 2) (J_f + 2)),

where rho_ef is the rank correlation of one unit's effects in the two windows, measured on the
donors of both. Against independent uniform ranks, the mean rank's variance is inflated by

    k = sum_ef C_ef / E,

which is about 1 + E / J for events in one window. The test is that of `_pooling` with the mean
rank's distance from 1/2 divided by sqrt(k), and k is never taken below 1.

Controls that lean on the same few donors share more than that. An effect is a sum of the units'
shocks with a_eu = 1 for the treated unit and minus its weight for a donor, which gives

    C_ef = rho_ef cos(a_e, a_f) sqrt(C_ee C_ff).

With the weights at hand, k is the larger of the two.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxwage.errors import check_level, check_limit
from jaxwage.numerics.limits import MOST_EVENTS
from jaxwage.numerics.sorting import search_sorted, sort
from jaxwage.numerics.status import Status, first_failure, nan_unless
from jaxwage.synth import _inputs
from jaxwage.synth._irwin_hall import lower_tail, quantile
from jaxwage.synth._pooling import PooledEffect, invert_mean_rank, masked_mean
from jaxwage.synth._randomization import as_positions
from jaxwage.synth._ranks import percentile_ranks, usable


class SharedDonorTest(PooledEffect):
    """The result of `shared_donor_test`: a `PooledEffect` with one field more.

    Attributes:
        variance_inflation: The mean rank's variance over that of independent uniform ranks.
    """

    variance_inflation: Float[Array, ""]


def shared_donor_test(
    effects: Float[ArrayLike, "event unit"],
    treated: Int[ArrayLike, " event"],
    *,
    donor_mask: Bool[ArrayLike, "event unit"] | None = None,
    weights: Float[ArrayLike, "event unit"] | None = None,
    level: float = 0.95,
) -> SharedDonorTest:
    """Pool the events by their mean rank, allowing for the donors and treated units they share.

    The estimate is that of `hodges_lehmann`. The test and the interval widen by as much as the
    placebos show the events' ranks to be correlated. Nothing is simulated or fitted again.

    Args:
        effects: Each unit's estimated effect in each event's window. Those of units that are
            neither treated nor donors in an event may be NaN.
        treated: The column of each event's treated unit.
        donor_mask: Each event's donors; by default all units but the treated one. An event
            without donors is left out.
        weights: Each treated unit's donor weights, with zero for other units. With them the test
            also allows for controls that lean on the same few donors.
        level: Of the interval.
    """
    check_level(level)
    matrix = _inputs.as_matrix("effects", effects, ("event", "unit"))
    check_limit("events", len(matrix), MOST_EVENTS)
    check_limit("effects", matrix.size, _inputs.MOST_CELLS)
    shape = len(matrix), matrix.shape[1]
    return _test(
        matrix,
        as_positions("treated", treated, shape[:1]),
        _inputs.as_mask("donor_mask", donor_mask, shape),
        None if weights is None else _inputs.as_matrix("weights", weights, shape),
        (1 - level) / 2,
    )


@jax.jit
def _test(
    effects: Array, treated: Array, mask: Array, weights: Array | None, tail: Array
) -> SharedDonorTest:
    is_treated = jnp.arange(effects.shape[1])[None] == treated[:, None]
    mask &= ~is_treated
    estimates, events = effects[jnp.arange(len(effects)), treated], mask.any(1)
    inflation = _variance_inflation(effects, is_treated, mask, weights)
    mean_rank = masked_mean(percentile_ranks(estimates, effects, mask), events)
    count = events.sum().astype(effects.dtype)
    below = lower_tail(0.5 - jnp.abs(mean_rank - 0.5) / jnp.sqrt(inflation), count, len(effects))
    critical = critical_values(tail, count, len(effects), inflation)
    valid = usable(estimates, effects, mask) & is_treated.any(1).all() & jnp.isfinite(inflation)
    result = SharedDonorTest(
        first_failure((~valid, Status.INVALID_INPUT)),
        *invert_mean_rank(estimates, effects, mask, critical),
        mean_rank,
        jnp.minimum(2 * below, 1),
        critical,
        inflation,
    )
    return nan_unless(valid, result)


def critical_values(tail: Array, events: Array, most: int, inflation: Array) -> Float[Array, " 2"]:
    """Those of Irwin and Hall, sqrt(k) times as far from one half."""
    reach = (0.5 - quantile(tail.astype(inflation.dtype), events, most)) * jnp.sqrt(inflation)
    return jnp.stack([0.5 - reach, 0.5 + reach])


def _variance_inflation(
    effects: Array, is_treated: Array, mask: Array, weights: Array | None
) -> Float[Array, ""]:
    donors = mask.sum(1, keepdims=True).astype(effects.dtype)
    variances = donors / (donors + 2)
    between = _window_correlations(effects, mask) * ~jnp.eye(len(effects), dtype=bool)

    def covariances(loadings: Array) -> Array:
        return (between * _row_products(loadings, loadings)).sum()

    shared = covariances((donors * is_treated - mask) / (donors + 2))
    if weights is not None:
        shocks = is_treated - jnp.where(donors > 0, weights.astype(effects.dtype), 0)
        scale = jnp.sqrt(variances / (shocks**2).sum(1, keepdims=True))
        shared = jnp.maximum(shared, covariances(shocks * scale))
    return jnp.maximum((variances.sum() + shared) / (donors > 0).sum().astype(effects.dtype), 1)


def planned_inflation(effects: Array, mask: Array, events: Array) -> Float[Array, ""]:
    """The mean of k over studies of `events` new treated units, in windows drawn at random."""
    donors = mask.sum(1, keepdims=True).astype(effects.dtype)
    loadings = mask / (donors + 2)
    covariance = (_window_correlations(effects, mask) * _row_products(loadings, loadings)).mean()
    return jnp.maximum((donors / (donors + 2)).mean() + (events - 1) * covariance, 1)


def _window_correlations(effects: Array, mask: Array) -> Float[Array, "event event"]:
    """rho_ef = sum g_e g_f / sqrt(sum g_e^2 sum g_f^2) over common donors, for centred ranks g."""
    placebos = jax.lax.stop_gradient(jnp.where(mask, effects, jnp.inf))

    def twice_rank(ordered: Array, values: Array) -> Array:
        return search_sorted(ordered, values) + search_sorted(ordered, values, side="right")

    centred = jax.vmap(twice_rank)(sort(placebos), placebos) - mask.sum(1, keepdims=True)
    scores = jnp.where(mask, centred, 0).astype(effects.dtype)
    lengths = jnp.sqrt(_row_products(scores**2, mask.astype(effects.dtype)))
    return _row_products(scores, scores) / jnp.maximum(lengths * lengths.T, 1)


def _row_products(left: Array, right: Array) -> Float[Array, "event event"]:
    return jnp.matmul(left, right.T, precision="highest")
