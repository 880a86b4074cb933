"""The spectral Galerkin method on boxes."""
