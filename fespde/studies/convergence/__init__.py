"""Convergence studies, which measure the errors of several levels on the same paths.

`study.py` has `convergence` and `compare`. `design.py` chooses the levels and their reference from
`references.py`, and `recorder.py` measures each path's errors as the levels advance. `errors.py`
reads errors and orders from those samples with the statistics in `rates.py`, and `doubts.py` finds
reasons not to trust them. `report.py` makes tables and figures of them for `result.py`.
"""
