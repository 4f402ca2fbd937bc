"""The array face's elasticities, ranks and pooling, on padded NumPy arrays."""

from typing import Any

import numpy as np
from jax import Array

from jaxwage import synth
from jaxwage.frames.calls import raise_unless_ok
from jaxwage.numerics.limits import MOST_EVENTS
from jaxwage.numerics.padding import pad_to
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import run
from jaxwage.synth._ranks import EFFECTS
from jaxwage.synth.frames._shapes import padded_shape

_EVENTS, _PATHS, _COLUMNS = (48, 128), (256, 4096), (64, 128)


@in_float64
def mean_effects(
    actual: np.ndarray, synthetic: np.ndarray, rise: Any, dates: np.ndarray
) -> dict[str, np.ndarray]:
    """`synth.elasticities` of each row over its `dates`, by `effect`; with any leading axes."""
    leading, width = actual.shape[:-1], actual.shape[-1]
    count = actual.size // width
    shape = padded_shape((count, width), (_PATHS, _COLUMNS), (None, None))
    paths = [actual, synthetic, np.broadcast_to(dates, actual.shape)]
    sizes = pad_to(np.broadcast_to(rise, leading).astype(float).ravel(), shape[0], fill=1)
    found = run(_elasticities, *(pad_to(path.reshape(-1, width), *shape) for path in paths), sizes)
    return {effect: np.array(values[:count]).reshape(leading) for effect, values in found.items()}


def _elasticities(actual: Array, synthetic: Array, dates: Array, rise: Array) -> dict[str, Array]:
    """Both kinds, so that one program serves."""
    return {
        effect: synth.elasticities(actual, synthetic, rise, time_mask=dates, effect=effect)
        for effect in EFFECTS
    }


def _by_event(*matrices: np.ndarray) -> list[np.ndarray]:
    shape = padded_shape(matrices[0].shape, (_EVENTS, _COLUMNS), (MOST_EVENTS, None))
    return [pad_to(matrix, *shape) for matrix in matrices]


def _call(function: Any, own: np.ndarray, placebos: np.ndarray, mask: Any, level: float) -> Any:
    placebos, mask = _by_event(placebos, mask)
    result = run(function, pad_to(own, len(mask)), placebos, donor_mask=mask, level=level)
    raise_unless_ok(result, "Ranking the effects")
    return result


@in_float64
def rank(own: np.ndarray, placebos: np.ndarray, mask: np.ndarray, level: float) -> dict[str, Any]:
    """Each event's rank among its placebos, and its interval."""
    found = _call(synth.placebo_ranks, own, placebos, mask, level)
    columns = {"rank": found.ranks, "conf_low": found.conf_low, "conf_high": found.conf_high}
    return {name: values[: len(own)] for name, values in columns.items()}


@in_float64
def pool(
    own: np.ndarray, placebos: np.ndarray, mask: np.ndarray, level: float
) -> synth.PooledEffect:
    """The Hodges-Lehmann estimate over the events that have a placebo in `mask`."""
    return _call(synth.hodges_lehmann, own, placebos, mask, level)


@in_float64
def pool_shared(
    effects: np.ndarray, treated: np.ndarray, mask: np.ndarray, weights: np.ndarray, level: float
) -> synth.SharedDonorTest:
    """The same estimate, with the test that allows for shared donors."""
    effects, mask, weights = _by_event(effects, mask, np.nan_to_num(weights))
    result = run(
        synth.shared_donor_test,
        effects,
        pad_to(treated, len(effects)),
        donor_mask=mask,
        weights=weights,
        level=level,
    )
    raise_unless_ok(result, "Ranking the effects")
    return result
