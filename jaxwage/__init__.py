"""The econometrics of wage distributions and minimum wages, in JAX."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from jaxwage.errors import JaxwageError, JaxwageWarning

__version__ = "0.1.0"
__all__ = ["JaxwageError", "JaxwageWarning"]

_FAMILIES = ("inequality", "quantiles", "synth", "statespace", "hazard", "simulate")


def __getattr__(name: str) -> Any:
    """Import on first use, so that `import jaxwage` is quick."""
    if name in (*_FAMILIES, "montecarlo", "studies"):
        return import_module(f"jaxwage.{name}")
    for family in () if name.startswith("_") else _FAMILIES:
        spec = find_spec(f"jaxwage.frames.{family}")
        if spec and spec.origin and spec.loader:
            with open(spec.origin) as source:
                if f'"{name}"' in source.read():
                    return getattr(import_module(spec.name), name)
    raise AttributeError(f"module 'jaxwage' has no attribute {name!r}")
