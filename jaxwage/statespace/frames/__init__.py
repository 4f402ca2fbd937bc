"""Trends and stability of wage quantiles, from a Series or a DataFrame."""

from jaxwage.statespace.frames._contrasts import quantile_contrasts
from jaxwage.statespace.frames._fitted import TrendFit
from jaxwage.statespace.frames._stability import check_common_trends, check_stability
from jaxwage.statespace.frames._stability_reports import CommonTrendsReport, StabilityReport
from jaxwage.statespace.frames._trend import fit_trend

__all__ = [
    "CommonTrendsReport",
    "StabilityReport",
    "TrendFit",
    "check_common_trends",
    "check_stability",
    "fit_trend",
    "quantile_contrasts",
]
