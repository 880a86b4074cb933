"""Checks before a run: of the data against the mesh, and of the theorems' assumptions."""
