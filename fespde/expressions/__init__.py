"""From text or a Python function to SymPy, and from there to NumPy and C."""
