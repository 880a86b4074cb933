"""Checks that a mesh or a grid does justice to sources, coefficients and initial data."""
