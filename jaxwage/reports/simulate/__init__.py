"""Tables and figures of the simulated economy, the studies and the power analysis."""
