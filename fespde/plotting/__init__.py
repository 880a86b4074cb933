"""Pictures, by pyvista and matplotlib, which are imported only when one is drawn."""
