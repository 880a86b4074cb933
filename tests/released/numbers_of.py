"""The numbers of a result by name, read through the public interface, and their comparison."""

import numpy as np

import fespde as fs


def numbers_of(result):
    """Arrays by name. Timings are left out."""
    if isinstance(result, dict):
        return result
    if isinstance(result, fs.Solution):
        return _of_solution(result)
    if isinstance(result, fs.Convergence):
        return dict(result.samples)
    if isinstance(result, fs.Estimate):
        columns = ("steps", "paths", "mean", "variance", "fine_mean", "fine_variance")
        levels = {name: [row[name] for row in result.summary["levels"]] for name in columns}
        return levels | {"estimate": result.estimate, "standard_error": result.standard_error}
    return {
        f"{value}/{name}": array
        for value, solution in zip(result.values, result.solutions, strict=True)
        for name, array in _of_solution(solution).items()
    }


def _of_solution(solution):
    found = {name: getattr(solution, name) for name in ("times", "values", "mean", "variance")}
    found["dropped_trace"] = (solution.summary.get("noise") or {}).get("dropped_trace")
    found |= {f"observables/{name}": each for name, each in solution.observables.items()}
    return found | {f"parameters/{name}": each for name, each in solution.parameters.items()}


def distance(found, expected):
    """The largest difference over the expected array's largest entry.

    It is infinite if the shapes differ, or the entries that are not finite. An array smaller than
    10⁻⁴ counts as that large, since it may be nothing but round-off.
    """
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    finite = np.isfinite(expected)
    if found.shape != expected.shape or (np.isfinite(found) != finite).any():
        return np.inf
    if not np.array_equal(found[~finite], expected[~finite], equal_nan=True):
        return np.inf
    difference = abs(found[finite] - expected[finite]).max(initial=0)
    return difference / abs(expected[finite]).max(initial=1e-4)
