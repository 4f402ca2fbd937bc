"""Reports and figures of synthetic controls."""
