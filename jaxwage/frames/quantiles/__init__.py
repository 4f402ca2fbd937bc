"""Quantile spillovers, control-group effects and wage quantiles, from a DataFrame."""

from jaxwage.frames.quantiles._control import estimate_quantile_effects
from jaxwage.frames.quantiles._spillovers import estimate_spillovers
from jaxwage.frames.quantiles._wage_quantiles import wage_quantiles

__all__ = ["estimate_quantile_effects", "estimate_spillovers", "wage_quantiles"]
