"""Checks of shape and precision, which raise while tracing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxwage.errors import InputError, PrecisionError


def as_array(name: str, values: Any) -> Array:
    """An array from anything numeric: a list, a NumPy array, a Series or a tracer."""
    try:
        return jnp.asarray(values if isinstance(values, list | tuple) else _unwrapped(values))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error


def _unwrapped(values: Any) -> Array | np.ndarray:
    return values if isinstance(values, jax.Array) else np.asarray(values)


def as_float(name: str, values: Any) -> Float[Array, "..."]:
    """Keep float32 and float64; turn integers, whose products overflow, into the default float."""
    array = as_array(name, values)
    return array if array.dtype in (jnp.float32, jnp.float64) else array.astype(float)


def check_shape(name: str, array: Array, shape: tuple[int | str, ...]) -> None:
    """Refuse another shape. A string names an axis of any length, as in `(n, "donor")`."""
    sizes = zip(array.shape, shape, strict=False)
    if array.ndim != len(shape) or any(got != n for got, n in sizes if not isinstance(n, str)):
        wanted = ", ".join(map(str, shape)) + ("," if len(shape) == 1 else "")
        hint = " Use jax.vmap for a batch." if array.ndim > len(shape) else ""
        raise InputError(f"{name} has shape {array.shape}, but needs shape ({wanted}).{hint}")


def as_vector(name: str, values: Any, length: int | None = None) -> Float[Array, " row"]:
    """A non-empty vector of floats, of the given length if there is one."""
    array = as_float(name, values)
    check_shape(name, array, ("n" if length is None else length,))
    if array.size == 0:
        raise InputError(f"{name} is empty. Give at least one value.")
    return array


def require_float64(function: str) -> None:
    """Refuse to run an iterative solver while JAX is limited to float32."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise PrecisionError(
            f"{function} needs float64. Before making any array, run "
            'jax.config.update("jax_enable_x64", True); in a sweep, use precision="float64".'
        )
