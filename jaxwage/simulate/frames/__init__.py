"""A simulated economy as DataFrames."""

from jaxwage.simulate.frames._economy import simulate_economy
from jaxwage.simulate.frames._result import SimulatedEconomy

__all__ = ["SimulatedEconomy", "simulate_economy"]
