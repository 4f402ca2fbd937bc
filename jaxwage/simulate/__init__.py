"""A simulated economy under a minimum wage, a survey of it, and what each estimator aims at."""

from jaxwage.numerics.distributions import Distribution, Lognormal, SinghMaddala
from jaxwage.simulate._economy import Economy, draw_economy
from jaxwage.simulate._hazard_truth import expected_counts, true_hazard, true_turnover
from jaxwage.simulate._paths import Path
from jaxwage.simulate._predictors import draw_predictors
from jaxwage.simulate._schedule import draw_schedule
from jaxwage.simulate._survey import Sample, draw_sample
from jaxwage.simulate._traits import Trait
from jaxwage.simulate._truth import (
    true_cdf,
    true_elasticity,
    true_inequality,
    true_quantiles,
    true_spillovers,
    true_trend,
)
from jaxwage.simulate.dials import Dynamics, Effects, Survey

__all__ = [
    "Distribution",
    "Dynamics",
    "Economy",
    "Effects",
    "Lognormal",
    "Path",
    "Sample",
    "SinghMaddala",
    "Survey",
    "Trait",
    "draw_economy",
    "draw_predictors",
    "draw_sample",
    "draw_schedule",
    "expected_counts",
    "true_cdf",
    "true_elasticity",
    "true_hazard",
    "true_inequality",
    "true_quantiles",
    "true_spillovers",
    "true_trend",
    "true_turnover",
]
