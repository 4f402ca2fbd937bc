"""Structural time series of wage quantiles, after Harvey and Bernstein (2000)."""

from jaxwage.statespace._components import (
    Decomposition,
    Forecast,
    LevelContrast,
    SmootherWeights,
    decompose,
    forecast,
    level_contrast,
    smoother_weights,
)
from jaxwage.statespace._contrasts import (
    BrillingerTest,
    apply_contrasts,
    brillinger_test,
    median_ratios,
    overall_inequality,
)
from jaxwage.statespace._cramer import cramer_von_mises_p_value
from jaxwage.statespace._diagnostics import (
    Diagnostics,
    PrincipalComponents,
    diagnose,
    principal_components,
)
from jaxwage.statespace._fit import Fit, fit
from jaxwage.statespace._kalman import Filtered, Smoothed, kalman_filter, kalman_smoother
from jaxwage.statespace._likelihood_ratio import LikelihoodRatioTest, likelihood_ratio_test
from jaxwage.statespace._model import Parameters, StateSpace, Structural
from jaxwage.statespace._simulation import draw_series
from jaxwage.statespace._stationarity import (
    StationarityTest,
    common_trends_test,
    stability_test,
    stationarity_test,
)

__all__ = [
    "BrillingerTest",
    "Decomposition",
    "Diagnostics",
    "Filtered",
    "Fit",
    "Forecast",
    "LevelContrast",
    "LikelihoodRatioTest",
    "Parameters",
    "PrincipalComponents",
    "Smoothed",
    "SmootherWeights",
    "StateSpace",
    "StationarityTest",
    "Structural",
    "apply_contrasts",
    "brillinger_test",
    "common_trends_test",
    "cramer_von_mises_p_value",
    "decompose",
    "diagnose",
    "draw_series",
    "fit",
    "forecast",
    "kalman_filter",
    "kalman_smoother",
    "level_contrast",
    "likelihood_ratio_test",
    "median_ratios",
    "overall_inequality",
    "principal_components",
    "smoother_weights",
    "stability_test",
    "stationarity_test",
]
