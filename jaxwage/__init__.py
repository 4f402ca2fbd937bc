"""The econometrics of wage distributions and minimum wages, in JAX."""

from jaxwage.errors import JaxwageError, JaxwageWarning

__all__ = ["JaxwageError", "JaxwageWarning"]
