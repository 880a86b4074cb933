"""Backward Euler solvers for stochastic PDEs and SDEs."""
