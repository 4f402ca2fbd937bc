"""A simulated economy as DataFrames, and the power of a design on the user's own panel."""

from jaxwage.frames.simulate._economy import simulate_economy
from jaxwage.frames.simulate._power import analyze_power

__all__ = ["analyze_power", "simulate_economy"]
