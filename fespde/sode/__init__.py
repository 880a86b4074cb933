"""SODEs: compiled kernels where there are formulas, and NumPy for the rest."""
