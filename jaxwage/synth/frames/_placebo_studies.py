"""Placebo studies, and the injected elasticities at which each would reject.

A placebo study treats one donor u in each event's window. Multiplying its outcome after the start
by 1 + e * rise turns its estimate b_u into b_u + e s_u, with the slope s_u = 1 + rise * b_u, or 1
for `effect="difference"`. The mean-rank test then ranks that among the other donors' b_j.

For s_u > 0 this is the rank of b_u / s_u + e among the b_j / s_u, which is the test of the effect
-e on the rescaled estimates. So one Hodges-Lehmann interval (low, high) answers for every e: the
study rejects if e < -high or e > -low.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxwage import synth
from jaxwage.frames.calls import raise_unless_ok
from jaxwage.numerics.status import Result
from jaxwage.programs.chunks import draw_in_chunks
from jaxwage.programs.host import in_float64
from jaxwage.reports.progress import progress_bar
from jaxwage.synth.frames._study import PooledFits

_BATCH_VALUES, _BATCH_DRAWS = 2**21, 250


class RejectionThresholds(NamedTuple):
    """Each placebo study rejects an injected elasticity below `low` or above `high`."""

    low: Float[np.ndarray, " draw"]
    high: Float[np.ndarray, " draw"]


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

    def draw(_: np.ndarray) -> Array:
        windows = np.broadcast_to(np.arange(len(treated_codes)), (batch, len(treated_codes)))
        if events is not None:
            windows = rng.integers(len(donors), size=windows.shape)
        # The events of one treated unit go to the same placebo unit, wherever that is a donor.
        priority = rng.random((batch, treated_codes.max() + 1, donors.shape[1]))[:, treated_codes]
        units = np.where(donors[windows], priority, -1).argmax(-1)
        status, ends = _accepted(effects, slopes, donors, windows, units, study.level)
        raise_unless_ok(Result(status), "A placebo study")
        return ends

    with progress_bar(draws, "Placebo studies") as bar:
        return RejectionThresholds(*draw_in_chunks(draw, draws, batch, bar).T)


@partial(jax.jit, static_argnums=5)
def _accepted(
    effects: Array, slopes: Array, donors: Array, windows: Array, units: Array, level: float
) -> tuple[Array, Array]:
    """Each study's status, and the least and greatest injected elasticity that it accepts."""

    def one(window: Array, unit: Array) -> tuple[Array, Array]:
        scaled = effects[window] / slopes[window, unit][:, None]
        others = donors[window] & (jnp.arange(donors.shape[1])[None] != unit[:, None])
        own = scaled[jnp.arange(len(unit)), unit]
        pooled = synth.hodges_lehmann(own, scaled, donor_mask=others, level=level)
        return pooled.status, -jnp.stack([pooled.conf_high, pooled.conf_low])

    return jax.vmap(one)(windows, units)
