"""Inequality from a DataFrame."""

from jaxwage.inequality.frames._compare import compare_inequality
from jaxwage.inequality.frames._measure import measure_inequality
from jaxwage.inequality.frames._report import InequalityReport

__all__ = ["InequalityReport", "compare_inequality", "measure_inequality"]
