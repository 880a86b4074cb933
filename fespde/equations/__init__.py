"""Equations, their boundary conditions and their initial data, as frozen data."""
