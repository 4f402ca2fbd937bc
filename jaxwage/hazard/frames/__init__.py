"""The hazard model of the wage distribution, from a DataFrame."""

from jaxwage.hazard.frames._compare import compare_wage_hazards
from jaxwage.hazard.frames._comparison import HazardComparison
from jaxwage.hazard.frames._decomposition import TurnoverDecomposition
from jaxwage.hazard.frames._distributions import (
    CounterfactualReport,
    DistributionReport,
    ReachReport,
)
from jaxwage.hazard.frames._fit import fit_wage_hazard
from jaxwage.hazard.frames._result import WageHazard, WaldTest
from jaxwage.hazard.frames._turnover import classify_workers, decompose_wage_change

__all__ = [
    "CounterfactualReport",
    "DistributionReport",
    "HazardComparison",
    "ReachReport",
    "TurnoverDecomposition",
    "WageHazard",
    "WaldTest",
    "classify_workers",
    "compare_wage_hazards",
    "decompose_wage_change",
    "fit_wage_hazard",
]
