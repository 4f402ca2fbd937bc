"""The sign with which each period enters an effect, in Stewart's designs."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwage.errors import InputError

_SIGNS = {2: (-1.0, 1.0), 3: (1.0, -2.0, 1.0), 4: (1.0, -1.0, -1.0, 1.0)}


def as_signs(signs: ArrayLike | Sequence[float] | None, periods: int) -> Array:
    """The coefficient of each period; by default those of Stewart's designs, in time order."""
    if signs is None and periods not in _SIGNS:
        raise InputError(f"There are {periods} periods. Give 2, 3 or 4, or else give signs.")
    values = jnp.asarray(_SIGNS[periods] if signs is None else signs, float)
    if values.shape != (periods,):
        raise InputError(f"signs has shape {values.shape}. Give one for each of {periods} periods.")
    return values
