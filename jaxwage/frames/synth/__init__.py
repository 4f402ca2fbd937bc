"""Synthetic controls for one event or pooled over many, from a DataFrame."""

from jaxwage.frames.synth._events import read_events
from jaxwage.frames.synth._history import History, find_events
from jaxwage.frames.synth._pooled import choose_predictors, pool_synthetic_controls
from jaxwage.frames.synth._power import analyze_power
from jaxwage.frames.synth._predictors import predictor_sets
from jaxwage.frames.synth._single import fit_synthetic_control

__all__ = [
    "History",
    "analyze_power",
    "choose_predictors",
    "find_events",
    "fit_synthetic_control",
    "pool_synthetic_controls",
    "predictor_sets",
    "read_events",
]
