"""Draws of `Dynamics` over quarters and regions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxwage.numerics.distributions import Number
from jaxwage.simulate._dials import Dynamics

_FACTORS, _FACTOR_PERSISTENCE = 3, 0.9


class Path(NamedTuple):
    """A quantity's movements: those that last, and the seasons and noise that pass."""

    lasting: Float[Array, "quarter region"]
    passing: Float[Array, "quarter region"]

    @property
    def total(self) -> Float[Array, "quarter region"]:
        return self.lasting + self.passing


def draw_path(key: PRNGKeyArray, dials: Dynamics, quarters: int, regions: int) -> Path:
    """Every part is drawn even if it is off, so that one dial never changes another's draws."""
    # One call of the generator compiles several times faster than one for each part.
    normals = jax.random.normal(key, (quarters + _FACTORS + 3, regions + _FACTORS + 1))
    noise, common = normals[:quarters, :regions], normals[:quarters, regions:]
    own = normals[quarters:, :regions]
    time = jnp.arange(quarters, dtype=normals.dtype)[:, None]

    factors = _autoregression(common[:, 1:], _FACTOR_PERSISTENCE)
    lasting = dials.regional * own[:1] + time * (dials.growth + dials.trends * own[1:2])
    lasting += dials.factors * factors @ (1 + own[3:]) / (2 * _FACTORS) ** 0.5
    lasting += dials.walk * (jnp.cumsum(common[:, :1], axis=0) - common[:1, :1])
    # The wave peaks in the third quarter of each year.
    wave = jnp.asarray(np.resize([-1.0, 0.0, 1.0, 0.0], (quarters, 1)), normals.dtype)
    seasons = dials.seasons * wave * (1 + 0.3 * own[2:3])
    return Path(lasting, seasons + dials.noise * _autoregression(noise, dials.persistence))


def _autoregression(shocks: Array, persistence: Number) -> Array:
    """AR(1) series of variance one, stationary from the first date."""

    def step(last: Array, shock: Array) -> tuple[Array, Array]:
        value = persistence * last + jnp.sqrt(1 - persistence**2) * shock
        return value, value

    return jnp.concatenate([shocks[:1], jax.lax.scan(step, shocks[0], shocks[1:])[1]])
