"""The array face's elasticities, ranks and pooling, on padded NumPy arrays."""

from typing import Any

import numpy as np

from jaxwage import synth
from jaxwage.frames.calls import raise_unless_ok
from jaxwage.numerics.padding import pad_to, size_class
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import run

_EVENTS, _COLUMNS = (48, 128), (64, 128)


@in_float64
def mean_effects(
    actual: np.ndarray, synthetic: np.ndarray, rise: Any, dates: np.ndarray, effect: str
) -> np.ndarray:
    """`synth.elasticities` of each row over its `dates`; rows may have any leading axes."""
    shape, width = actual.shape[:-1], actual.shape[-1]
    rows = size_class(actual.size // width, (256, 4096))
    paths = [actual, synthetic, np.broadcast_to(dates, actual.shape)]
    actual, synthetic, dates = (_padded(path.reshape(-1, width), rows) for path in paths)
    sizes = pad_to(np.broadcast_to(rise, shape).astype(float).ravel(), rows, fill=1)
    effects = run(synth.elasticities, actual, synthetic, sizes, time_mask=dates, effect=effect)
    return np.array(effects)[: int(np.prod(shape))].reshape(shape)


def _padded(matrix: np.ndarray, rows: int) -> np.ndarray:
    return pad_to(matrix, rows, size_class(matrix.shape[1], _COLUMNS))


def _call(function: Any, own: np.ndarray, placebos: np.ndarray, mask: Any, level: float) -> Any:
    rows = size_class(len(own), _EVENTS)
    matrix, mask = _padded(placebos, rows), _padded(mask, rows)
    result = run(function, pad_to(own, rows), matrix, donor_mask=mask, level=level)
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
    rows = size_class(len(effects), _EVENTS)
    result = run(
        synth.shared_donor_test,
        _padded(effects, rows),
        pad_to(treated, rows),
        donor_mask=_padded(mask, rows),
        weights=_padded(np.nan_to_num(weights), rows),
        level=level,
    )
    raise_unless_ok(result, "Ranking the effects")
    return result
