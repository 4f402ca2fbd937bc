"""Placebo studies, and the injected elasticities at which each would reject.

A placebo study treats one donor u in each event's window. Multiplying its outcome after the start
by 1 + e * rise turns its estimate b_u into b_u + e s_u, with the slope s_u = 1 + rise * b_u, or 1
for `effect="difference"`. The mean-rank test then ranks that among the other donors' b_j.

For s_u > 0 this is the rank of b_u / s_u + e among the b_j / s_u, which is the test of the effect
-e on the rescaled estimates. So one Hodges-Lehmann interval (low, high) answers for every e: the
study rejects if e < -high or e > -low.

All stand-ins come from one fixed set of donors, so by themselves they vary as independent events
do. A real study's donors are a sample too, whose error its events share. For the test that allows
for this, each placebo study therefore gives every donor one exponential weight in all its events:
Rubin's Bayesian bootstrap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxwage import synth
from jaxwage.frames.calls import raise_unless_ok
from jaxwage.numerics.status import Result, Status, first_failure
from jaxwage.programs.chunks import draw_in_chunks
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import launch, run
from jaxwage.reports.progress import progress_bar
from jaxwage.synth._pooling import invert_mean_rank
from jaxwage.synth._ranks import usable
from jaxwage.synth._shared import critical_values, planned_inflation
from jaxwage.synth.frames._study import PooledFits

_BATCH_VALUES, _BATCH_DRAWS = 2**21, 250


class RejectionThresholds(NamedTuple):
    """Each placebo study rejects an injected elasticity below `low` or above `high`."""

    low: Float[np.ndarray, " draw"]
    high: Float[np.ndarray, " draw"]


@in_float64
def variance_inflation(study: PooledFits, events: int | None) -> float:
    """That of the study's own mean rank, or of so many planned events in its windows."""
    if events is None:
        return float(study.main_test.variance_inflation)
    return float(run(planned_inflation, study.effects, study.donors, np.float64(events)))


@in_float64
def rejection_thresholds(
    study: PooledFits, events: int | None, draws: int, seed: int
) -> RejectionThresholds:
    """The thresholds of `draws` placebo studies.

    A study has `events` events in windows drawn at random or, for None, one in each window.
    """
    rng, donors = np.random.default_rng(seed), study.donors
    effects = np.where(donors, study.effects, 0)
    rises = np.array([[event.rise] for event in study.events])
    slopes = 1 + rises * effects if study.effect == "relative" else np.ones_like(effects)
    treated_codes = np.unique([event.treated for event in study.events], return_inverse=True)[1]
    treated_codes = treated_codes if events is None else np.arange(events)
    batch = int(np.clip(_BATCH_VALUES // (len(treated_codes) * donors.shape[1]), 1, _BATCH_DRAWS))
    critical, count = None, len(treated_codes)
    if study.shared:
        tail, inflation = np.float64((1 - study.level) / 2), variance_inflation(study, events)
        critical = run(critical_values, tail, np.float64(count), count, np.float64(inflation))

    def draw(_: np.ndarray) -> Array:
        windows = np.broadcast_to(np.arange(len(treated_codes)), (batch, len(treated_codes)))
        if events is not None:
            windows = rng.integers(len(donors), size=windows.shape)
        # The events of one treated unit go to the same placebo unit, wherever that is a donor.
        priority = rng.random((batch, treated_codes.max() + 1, donors.shape[1]))[:, treated_codes]
        units = np.where(donors[windows], priority, -1).argmax(-1)
        chosen = effects, slopes, donors, windows, units
        if critical is None:
            status, ends = launch(_accepted, *chosen, study.level, heavy=True)
        else:
            weights = rng.exponential(size=(batch, donors.shape[1]))
            status, ends = launch(_accepted_when_shared, *chosen, weights, critical, heavy=True)
        raise_unless_ok(Result(status), "A placebo study")
        return ends

    with progress_bar(draws, "Placebo studies") as bar:
        return RejectionThresholds(*draw_in_chunks(draw, draws, batch, bar).T)


def _accepted(
    effects: Array, slopes: Array, donors: Array, windows: Array, units: Array, level: float
) -> tuple[Array, Array]:
    """Each study's status, and the least and greatest injected elasticity that it accepts."""

    def one(window: Array, unit: Array) -> tuple[Array, Array]:
        own, scaled, others = _stand_ins(effects, slopes, donors, window, unit)
        pooled = synth.hodges_lehmann(own, scaled, donor_mask=others, level=level)
        return pooled.status, -jnp.stack([pooled.conf_high, pooled.conf_low])

    return jax.vmap(one)(windows, units)


def _accepted_when_shared(
    effects: Array,
    slopes: Array,
    donors: Array,
    windows: Array,
    units: Array,
    weights: Array,
    critical: Array,
) -> tuple[Array, Array]:
    """The same with each study's `weights` on the donors, and with the given critical values."""

    def one(window: Array, unit: Array, weight: Array) -> tuple[Array, Array]:
        own, scaled, others = _stand_ins(effects, slopes, donors, window, unit)
        counts = others * weight[None]
        counts *= others.sum(1, keepdims=True) / counts.sum(1, keepdims=True)
        _, low, high = invert_mean_rank(own, scaled, counts, critical)
        status = first_failure((~usable(own, scaled, others), Status.INVALID_INPUT))
        return status, -jnp.stack([high, low])

    return jax.vmap(one)(windows, units, weights)


def _stand_ins(
    effects: Array, slopes: Array, donors: Array, window: Array, unit: Array
) -> tuple[Array, Array, Array]:
    """One study's rescaled estimates, their placebos, and which of those count."""
    scaled = effects[window] / slopes[window, unit][:, None]
    others = donors[window] & (jnp.arange(donors.shape[1])[None] != unit[:, None])
    return scaled[jnp.arange(len(unit)), unit], scaled, others
