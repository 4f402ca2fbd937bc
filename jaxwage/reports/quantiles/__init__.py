"""Reports of effects on wage quantiles."""
