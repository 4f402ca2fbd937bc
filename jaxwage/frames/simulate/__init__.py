"""A simulated economy as DataFrames."""

from jaxwage.frames.simulate._economy import simulate_economy

__all__ = ["simulate_economy"]
