"""Stepping in time: the schemes, the operator that they use, and what all engines share."""
