"""Tables and figures of the wage hazard."""
