"""The econometrics of wage distributions and minimum wages, in JAX.

The functions here take DataFrames. The subpackages hold the same estimators for arrays.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxwage.errors import JaxwageError, JaxwageWarning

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
    from jaxwage.frames.hazard import (
        classify_workers,
        compare_wage_hazards,
        decompose_wage_change,
        fit_wage_hazard,
    )
    from jaxwage.frames.inequality import compare_inequality, measure_inequality
    from jaxwage.frames.quantiles import (
        estimate_quantile_effects,
        estimate_spillovers,
        wage_quantiles,
    )
    from jaxwage.frames.simulate import simulate_economy
    from jaxwage.frames.statespace import (
        check_common_trends,
        check_stability,
        fit_trend,
        quantile_contrasts,
    )
    from jaxwage.frames.synth import (
        analyze_power,
        choose_predictors,
        find_events,
        fit_synthetic_control,
        pool_synthetic_controls,
        predictor_sets,
    )

__version__ = "0.1.0"
__all__ = [
    "JaxwageError",
    "JaxwageWarning",
    "analyze_power",
    "check_common_trends",
    "check_stability",
    "choose_predictors",
    "classify_workers",
    "compare_inequality",
    "compare_wage_hazards",
    "decompose_wage_change",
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

_FUNCTIONS = {
    "hazard": (
        "classify_workers",
        "compare_wage_hazards",
        "decompose_wage_change",
        "fit_wage_hazard",
    ),
    "inequality": ("compare_inequality", "measure_inequality"),
    "quantiles": ("estimate_quantile_effects", "estimate_spillovers", "wage_quantiles"),
    "simulate": ("simulate_economy",),
    "statespace": ("check_common_trends", "check_stability", "fit_trend", "quantile_contrasts"),
    "synth": (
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
    for family, functions in _FUNCTIONS.items():
        if name in functions:
            return getattr(import_module(f"jaxwage.frames.{family}"), name)
    if name in __all__:
        return import_module(f"jaxwage.{name}")
    raise AttributeError(f"module 'jaxwage' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
