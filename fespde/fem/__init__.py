"""P1 finite elements: the only importer of DOLFINx and PETSc."""
