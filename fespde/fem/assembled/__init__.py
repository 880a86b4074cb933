"""The assembled engine: plain DOLFINx, one path at a time, on a mesh that a team may share."""
