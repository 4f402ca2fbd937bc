"""Inequality from a DataFrame."""

from jaxwage.frames.inequality._compare import compare_inequality
from jaxwage.frames.inequality._measure import measure_inequality

__all__ = ["compare_inequality", "measure_inequality"]
