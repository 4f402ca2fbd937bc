"""The econometrics of wage distributions and minimum wages, in JAX.

The functions here take DataFrames and return reports. The subpackages hold the same estimators
for arrays.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxwage._moved import resolve_old_paths
from jaxwage.errors import (
    EstimationError,
    InputError,
    JaxwageError,
    JaxwageWarning,
    PrecisionError,
    StorageError,
)

# This notes the state of the source before any more of it is read.
from jaxwage.programs import sources as _sources  # noqa: F401

if TYPE_CHECKING:
    from jaxwage import (
        hazard,
        inequality,
        montecarlo,
        quantiles,
        simulate,
        statespace,
        studies,
        synth,
    )
    from jaxwage.hazard.frames import (
        CounterfactualReport,
        DistributionReport,
        HazardComparison,
        ReachReport,
        TurnoverDecomposition,
        WageHazard,
        WaldTest,
        classify_workers,
        compare_wage_hazards,
        decompose_wage_change,
        fit_wage_hazard,
    )
    from jaxwage.inequality.frames import InequalityReport, compare_inequality, measure_inequality
    from jaxwage.numerics.profile import device_profile
    from jaxwage.numerics.status import Result, Status
    from jaxwage.quantiles.frames import (
        QuantileReport,
        estimate_quantile_effects,
        estimate_spillovers,
        wage_quantiles,
    )
    from jaxwage.reports.report import Report
    from jaxwage.simulate.frames import SimulatedEconomy, simulate_economy
    from jaxwage.statespace.frames import (
        CommonTrendsReport,
        StabilityReport,
        TrendFit,
        check_common_trends,
        check_stability,
        fit_trend,
        quantile_contrasts,
    )
    from jaxwage.synth.frames import (
        PooledSyntheticControls,
        PowerAnalysis,
        PredictorChoice,
        SyntheticControl,
        analyze_power,
        choose_predictors,
        find_events,
        fit_synthetic_control,
        pool_synthetic_controls,
        predictor_sets,
    )

__version__ = "0.2.0"
__all__ = [
    "CommonTrendsReport",
    "CounterfactualReport",
    "DistributionReport",
    "EstimationError",
    "HazardComparison",
    "InequalityReport",
    "InputError",
    "JaxwageError",
    "JaxwageWarning",
    "PooledSyntheticControls",
    "PowerAnalysis",
    "PrecisionError",
    "PredictorChoice",
    "QuantileReport",
    "ReachReport",
    "Report",
    "Result",
    "SimulatedEconomy",
    "StabilityReport",
    "Status",
    "StorageError",
    "SyntheticControl",
    "TrendFit",
    "TurnoverDecomposition",
    "WageHazard",
    "WaldTest",
    "analyze_power",
    "check_common_trends",
    "check_stability",
    "choose_predictors",
    "classify_workers",
    "compare_inequality",
    "compare_wage_hazards",
    "decompose_wage_change",
    "device_profile",
    "estimate_quantile_effects",
    "estimate_spillovers",
    "find_events",
    "fit_synthetic_control",
    "fit_trend",
    "fit_wage_hazard",
    "hazard",
    "inequality",
    "measure_inequality",
    "montecarlo",
    "pool_synthetic_controls",
    "predictor_sets",
    "quantile_contrasts",
    "quantiles",
    "simulate",
    "simulate_economy",
    "statespace",
    "studies",
    "synth",
    "wage_quantiles",
]

_HOMES = {
    "hazard.frames": (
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
    ),
    "inequality.frames": ("InequalityReport", "compare_inequality", "measure_inequality"),
    "numerics.profile": ("device_profile",),
    "numerics.status": ("Result", "Status"),
    "quantiles.frames": (
        "QuantileReport",
        "estimate_quantile_effects",
        "estimate_spillovers",
        "wage_quantiles",
    ),
    "reports.report": ("Report",),
    "simulate.frames": ("SimulatedEconomy", "simulate_economy"),
    "statespace.frames": (
        "CommonTrendsReport",
        "StabilityReport",
        "TrendFit",
        "check_common_trends",
        "check_stability",
        "fit_trend",
        "quantile_contrasts",
    ),
    "synth.frames": (
        "PooledSyntheticControls",
        "PowerAnalysis",
        "PredictorChoice",
        "SyntheticControl",
        "analyze_power",
        "choose_predictors",
        "find_events",
        "fit_synthetic_control",
        "pool_synthetic_controls",
        "predictor_sets",
    ),
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `import jaxwage` is quick."""
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"jaxwage.{home}"), name)
    if name in __all__:
        return import_module(f"jaxwage.{name}")
    raise AttributeError(f"module 'jaxwage' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


resolve_old_paths()
