"""Placebo studies, and the injected elasticities at which each would reject."""

from functools import partial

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
from jaxwage.synth.frames._study import Study

_BATCH_VALUES, _BATCH_DRAWS = 2**21, 250


@in_float64
def thresholds(
    study: Study, events: int | None, draws: int, seed: int
) -> Float[np.ndarray, "2 draw"]:
    """Each placebo study rejects an injected elasticity below the first row or above the second.

    A study has `events` events in windows drawn at random or, for None, one in each window.
    """
    rng, donors = np.random.default_rng(seed), study.donors
    effects = np.where(donors, study.effects, 0)
    # Multiplying an outcome by 1 + e * rise adds e times this to the estimated elasticity.
    rises = np.array([[event.rise] for event in study.events])
    slopes = 1 + rises * effects if study.effect == "relative" else np.ones_like(effects)
    owners = np.unique([event.treated for event in study.events], return_inverse=True)[1]
    owners = owners if events is None else np.arange(events)
    batch = int(np.clip(_BATCH_VALUES // (len(owners) * donors.shape[1]), 1, _BATCH_DRAWS))

    def draw(_: np.ndarray) -> Array:
        windows = np.broadcast_to(np.arange(len(owners)), (batch, len(owners)))
        if events is not None:
            windows = rng.integers(len(donors), size=windows.shape)
        # A unit's several events pass to one stand-in, wherever that is a donor.
        priority = rng.random((batch, owners.max() + 1, donors.shape[1]))[:, owners]
        units = np.where(donors[windows], priority, -1).argmax(-1)
        status, ends = _accepted(effects, slopes, donors, windows, units, study.level)
        raise_unless_ok(Result(status), "A placebo study")
        return ends

    with progress_bar(draws, "Placebo studies") as bar:
        return draw_in_chunks(draw, draws, batch, bar).T


@partial(jax.jit, static_argnums=5)
def _accepted(
    effects: Array, slopes: Array, donors: Array, windows: Array, units: Array, level: float
) -> tuple[Array, Array]:
    """Injecting e is testing the effect -e, so one interval answers for every elasticity."""

    def one(window: Array, unit: Array) -> tuple[Array, Array]:
        scaled = effects[window] / slopes[window, unit][:, None]
        others = donors[window] & (jnp.arange(donors.shape[1])[None] != unit[:, None])
        own = scaled[jnp.arange(len(unit)), unit]
        pooled = synth.hodges_lehmann(own, scaled, donor_mask=others, level=level)
        return pooled.status, -jnp.stack([pooled.conf_high, pooled.conf_low])

    return jax.vmap(one)(windows, units)
