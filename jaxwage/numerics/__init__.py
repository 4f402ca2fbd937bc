"""Floor 1: pure JAX building blocks that the families share. Not public."""
