"""The noise on a mesh: its bases, its projection onto P1, and its moments."""
