"""Convergence studies, multilevel estimates and checks of the assumptions."""
