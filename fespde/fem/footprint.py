"""How much memory finite elements take."""

# The most entries of a nodes × modes matrix that is kept. Beyond them, a box's modes are summed
# anew in each step: as fast on a `box` mesh, and several times slower on any other.
LARGEST_LATTICE_MATRIX = 2**24
LARGEST_WAVE_MATRIX = 2**26
