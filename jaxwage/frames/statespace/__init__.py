"""Trends and stability of wage quantiles, from a Series or a DataFrame."""

from jaxwage.frames.statespace._contrasts import quantile_contrasts
from jaxwage.frames.statespace._stability import check_common_trends, check_stability
from jaxwage.frames.statespace._trend import fit_trend

__all__ = ["check_common_trends", "check_stability", "fit_trend", "quantile_contrasts"]
