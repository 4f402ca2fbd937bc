"""Quantile spillovers, control-group effects and wage quantiles, from a DataFrame."""

from jaxwage.quantiles.frames._control import estimate_quantile_effects
from jaxwage.quantiles.frames._report import QuantileReport
from jaxwage.quantiles.frames._spillovers import estimate_spillovers
from jaxwage.quantiles.frames._wage_quantiles import wage_quantiles

__all__ = ["QuantileReport", "estimate_quantile_effects", "estimate_spillovers", "wage_quantiles"]
