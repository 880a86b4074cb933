"""Expectations to a tolerance, by multilevel Monte Carlo."""
