"""Effects of a minimum wage on the quantiles of the wage distribution, after Stewart (2011)."""

from jaxwage.quantiles._adjusted_estimator import adjusted_spillovers
from jaxwage.quantiles._effects import QuantileEffects
from jaxwage.quantiles._estimators import changes_in_changes, quantile_did, spillovers
from jaxwage.quantiles._regression import QuantileRegression, quantile_regression
from jaxwage.quantiles._sample_quantiles import SampleQuantiles, sample_quantiles

__all__ = [
    "QuantileEffects",
    "QuantileRegression",
    "SampleQuantiles",
    "adjusted_spillovers",
    "changes_in_changes",
    "quantile_did",
    "quantile_regression",
    "sample_quantiles",
    "spillovers",
]
