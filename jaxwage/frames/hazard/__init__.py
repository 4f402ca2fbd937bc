"""The hazard model of the wage distribution, from a DataFrame."""

from jaxwage.frames.hazard._compare import compare_wage_hazards
from jaxwage.frames.hazard._fit import fit_wage_hazard
from jaxwage.frames.hazard._turnover import classify_workers, decompose_wage_change

__all__ = ["classify_workers", "compare_wage_hazards", "decompose_wage_change", "fit_wage_hazard"]
