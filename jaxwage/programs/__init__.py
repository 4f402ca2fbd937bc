"""Floor 2: compiling programs, storing them, and running them from the host. Not public."""
