"""Random schedules of minimum wages."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxwage.errors import check_count
from jaxwage.simulate.dials import as_number, in_range


def draw_schedule(
    key: PRNGKeyArray,
    *,
    quarters: int,
    regions: int,
    initial: ArrayLike = 7.25,
    chance: ArrayLike = 0.05,
    rise: ArrayLike = 0.15,
    raising: ArrayLike = 0.5,
) -> Float[Array, "quarter region"]:
    """Minimum wages that rise at random dates, in whole cents. A setting out of range gives NaN.

    Args:
        key: The random key.
        quarters: The number of quarters.
        regions: The number of regions.
        initial: Every region's minimum in the first quarter.
        chance: The probability of a rise in each later quarter.
        rise: The mean rise, as a share. Rises are spread evenly from half of it to 1.5 times it.
        raising: The share of regions that may raise their minimum. They come first.
    """
    check_count("quarters", quarters)
    check_count("regions", regions)
    given = {"initial": initial, "chance": chance, "rise": rise, "raising": raising}
    dials = {name: as_number(name, value) for name, value in given.items()}
    return _draw(key, dials, (int(quarters), int(regions)))


@partial(jax.jit, static_argnums=2)
def _draw(key: PRNGKeyArray, dials: dict[str, Array], shape: tuple[int, int]) -> Array:
    timing, size = jax.random.uniform(key, (2, *shape))
    raising = jnp.arange(shape[1]) + 0.5 <= dials["raising"] * shape[1]
    due = (timing < dials["chance"]).at[0].set(False) & raising[None]
    factors = jnp.cumprod(jnp.where(due, 1 + dials["rise"] * (0.5 + size), 1), axis=0)
    return jnp.where(in_range(dials), jnp.round(dials["initial"] * factors, 2), jnp.nan)
