"""What the Newton solvers of all methods share."""
