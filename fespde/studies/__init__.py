"""What is built on `solve`: convergence studies, estimates and sweeps, with `check` and `load`."""
