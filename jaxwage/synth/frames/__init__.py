"""Synthetic controls for one event or pooled over many, from a DataFrame."""

from jaxwage.synth.frames._choice_report import PredictorChoice
from jaxwage.synth.frames._find_events import find_events
from jaxwage.synth.frames._pooled import choose_predictors, pool_synthetic_controls
from jaxwage.synth.frames._power import analyze_power
from jaxwage.synth.frames._power_report import PowerAnalysis
from jaxwage.synth.frames._predictors import predictor_sets
from jaxwage.synth.frames._result import PooledSyntheticControls
from jaxwage.synth.frames._single import fit_synthetic_control
from jaxwage.synth.frames._single_report import SyntheticControl

__all__ = [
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
]
