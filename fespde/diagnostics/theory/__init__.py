"""The constants in the convergence theorems, and whether an equation meets them."""
