from fespde.fem.dolfinx_import import require_dolfinx

require_dolfinx()  # the wheel's DOLFINx cannot be imported before mpi4py
