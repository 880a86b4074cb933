"""Time-stepping schemes: their public contract, and those that have names."""
