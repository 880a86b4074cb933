"""Multilevel Monte Carlo.

`hierarchy.py` builds the levels, `statistics.py` judges the paths that they have so far, and
`sampler.py` decides which paths to add. `estimate.py` has `estimate` and its result.
"""
