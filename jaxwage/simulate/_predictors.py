"""Regional series that predict employment, for synthetic controls to match on."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxwage.errors import check_count
from jaxwage.simulate._economy import Economy, check_economy
from jaxwage.simulate._paths import draw_path
from jaxwage.simulate.dials import Dynamics, in_range, read_dials

PREDICTORS = Dynamics(regional=0.35, factors=1.0, noise=0.5, persistence=0.0)


def draw_predictors(
    key: PRNGKeyArray, economy: Economy, count: int, dynamics: Dynamics = PREDICTORS
) -> Float[Array, "predictor quarter region"]:
    """Series that the minimum does not affect. A dial out of range gives NaN.

    Each has factors and shocks of its own, but the regions load on its factors as they do on those
    of employment. So donors that match a region's predictors tend to match its employment.
    """
    check_economy(economy)
    check_count("count", count)
    dials = read_dials("dynamics", dynamics, Dynamics, "Dynamics(factors=1, noise=0.5)")
    return _draw(key, economy, int(count), dials)


@partial(jax.jit, static_argnums=2)
def _draw(key: PRNGKeyArray, economy: Economy, count: int, dials: Dynamics) -> Array:
    def one(key: PRNGKeyArray) -> Array:
        return draw_path(key, dials, economy.minimum_wage.shape, economy.loadings)[0].total

    series = jax.vmap(one)(jax.random.split(key, count))
    return jnp.where(economy.ok & in_range(dials), series, jnp.nan)
