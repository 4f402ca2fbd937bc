"""Draws of `Dynamics` over quarters and regions.

In quarter t and region r, with the dials by their names,

    lasting = regional a_r + t (growth + trends b_r) + factors sum_k F_tk loading_kr / sqrt(6)
              + walk W_t + bends S_tr
    passing = seasons wave_t (1 + 0.3 c_r) + season_drift D_tr + noise N_tr.

Here a, b, c and loading - 1 are standard normal. The three factors F and the noise N are AR(1) of
variance one. W, S and D start at zero, and standard normal shocks are the steps of W, the second
differences of S and the sums of D over four quarters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxwage.numerics.distributions import Number
from jaxwage.numerics.profile import is_wide
from jaxwage.simulate.dials import Dynamics

_FACTORS, _FACTOR_PERSISTENCE = 3, 0.9


class Path(NamedTuple):
    """A quantity's movements: those that last, and the seasons and noise that pass."""

    lasting: Float[Array, "quarter region"]
    passing: Float[Array, "quarter region"]

    @property
    def total(self) -> Float[Array, "quarter region"]:
        return self.lasting + self.passing


def draw_path(
    key: PRNGKeyArray, dials: Dynamics, shape: tuple[int, ...], loadings: Array | None = None
) -> tuple[Path, Float[Array, "factor region"]]:
    """A path, and the regions' loadings on its factors, which are drawn unless given.

    Every part is drawn even if it is off, so that one dial never changes another's draws.
    """
    quarters, regions = shape
    # One call of the generator compiles several times faster than one for each part.
    normals = jax.random.normal(key, (3, quarters + _FACTORS + 3, regions + _FACTORS + 1))
    noise, bends, drifts = normals[:, :quarters, :regions]
    # The columns of `common` drive W and then F; the rows of `own` are a, b, c and the loadings.
    common, own = normals[0, :quarters, regions:], normals[0, quarters:, :regions]
    time = jnp.arange(quarters, dtype=normals.dtype)[:, None]

    loadings = 1 + own[3:] if loadings is None else loadings
    factors = _autoregression(common[:, 1:], _FACTOR_PERSISTENCE)
    lasting = dials.regional * own[:1] + time * (dials.growth + dials.trends * own[1:2])
    lasting += dials.factors * factors @ loadings / (2 * _FACTORS) ** 0.5
    lasting += dials.walk * (jnp.cumsum(common[:, :1], axis=0) - common[:1, :1])
    smooth, drifted = _trend_and_seasons(bends, drifts)
    # The wave peaks in the economy's third quarter, and every fourth from there.
    wave = jnp.asarray(np.resize([-1.0, 0.0, 1.0, 0.0], (quarters, 1)), normals.dtype)
    seasons = dials.seasons * wave * (1 + 0.3 * own[2:3]) + dials.season_drift * drifted
    passing = seasons + dials.noise * _autoregression(noise, dials.persistence)
    return Path(lasting + dials.bends * smooth, passing), loadings


def _trend_and_seasons(bends: Array, drifts: Array) -> tuple[Array, Array]:
    """Series from zero whose second differences, and whose sums over a year, are the shocks."""
    if is_wide():
        # Two successive sums over a year differ by season(t + 1) - season(t - 3).
        changes = jnp.diff(drifts, axis=0, prepend=jnp.zeros_like(drifts[:1]))
        years = jnp.pad(changes, ((0, -len(drifts) % 4), (0, 0))).reshape(-1, 4, drifts.shape[1])
        seasons = jnp.cumsum(years, axis=0).reshape(-1, drifts.shape[1])
        levels = jnp.cumsum(jnp.cumsum(bends, axis=0), axis=0)
        start = jnp.zeros_like(bends[:1])
        return jnp.vstack([start, levels[:-1]]), jnp.vstack([start, seasons[: len(drifts) - 1]])

    def step(state: tuple[Array, ...], shocks: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (level, slope, season, last, before_last), (bend, drift) = state, shocks
        slope += bend
        following = level + slope, slope, drift - sum([season, last, before_last]), season, last
        return following, (level, season)

    return jax.lax.scan(step, (jnp.zeros_like(bends[0]),) * 5, (bends, drifts))[1]


def _autoregression(shocks: Array, persistence: Number) -> Array:
    """AR(1) series of variance one, stationary from the first date."""
    if is_wide():
        # After a round, each date holds its shocks of the last 2 lag dates.
        values, lag = jnp.vstack([shocks[:1], jnp.sqrt(1 - persistence**2) * shocks[1:]]), 1
        while lag < len(shocks):
            values += persistence**lag * jnp.pad(values[:-lag], ((lag, 0), (0, 0)))
            lag *= 2
        return values

    def step(last: Array, shock: Array) -> tuple[Array, Array]:
        value = persistence * last + jnp.sqrt(1 - persistence**2) * shock
        return value, value

    return jnp.concatenate([shocks[:1], jax.lax.scan(step, shocks[0], shocks[1:])[1]])
