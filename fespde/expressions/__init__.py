"""Formulas: from text or a Python function to SymPy, and from there to NumPy, UFL and C."""
