"""The libraries and the platform that a sweep's numbers came from."""

import functools
import platform
from importlib import metadata

import jax

_LIBRARIES = ("jaxwage", "jax", "jaxlib", "equinox", "optax", "numpy", "pandas", "pyarrow")
_TRACED_BY = ("jaxwage", "jax", "equinox", "optax", "platform")


@functools.cache
def versions() -> dict[str, str]:
    found = {name: library_version(name) for name in _LIBRARIES}
    return found | {"python": platform.python_version(), "platform": jax.default_backend()}


def environment() -> str:
    """What, besides the study, can change a traced program."""
    return ", ".join(f"{name} {versions()[name]}" for name in _TRACED_BY)


def library_version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:  # Run from a checkout.
        return "unknown"
