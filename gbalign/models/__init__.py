"""Internal: the densities of the built-in models, written on the public engine."""
