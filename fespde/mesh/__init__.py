"""Simplex meshes as plain arrays. Nothing here needs DOLFINx."""
