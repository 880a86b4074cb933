"""Usage: compare.py RESULT REFERENCE. Holds a result of two ranks to the same case's reference."""

import sys

import numpy as np

import fespde as fs


def arrays(result):
    if isinstance(result, fs.Convergence):
        return [
            result.samples[name] for name in sorted(result.samples) if result.samples[name].size
        ]
    assert result.variance.max() > 1e-3, "the noise plays no part, so the seed is not tested"
    return [result.values, result.mean, result.variance, *result.observables.values()]


def difference(result, reference):
    assert result.summary["ranks"] == 2, "the job did not run on two ranks"
    pairs = zip(arrays(result), arrays(reference), strict=True)
    gap = np.max([np.abs(one - other).max() for one, other in pairs])
    assert gap < 1e-6, f"the same seed gave results that differ by {gap:.1e}"
    return gap


if __name__ == "__main__":
    gap = difference(*map(fs.load, sys.argv[1:]))
    print(f"{sys.argv[1]} differs from {sys.argv[2]} by {gap:.1e}.")
