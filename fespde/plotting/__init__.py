"""Pictures, drawn from plain data by matplotlib and pyvista.

`subject.py` says what a picture of a solution shows. `graphs.py` draws it in 1D and over time, and
`domain.py` in 2D and 3D, on a mesh from `stage.py`. `studies.py` draws the studies' figures.
`output.py` sends any figure to a window or a file, with the fonts that `fonts.py` finds.
"""
