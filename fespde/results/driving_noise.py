"""The noise that drove a solution's paths, made again from its seed. Nothing here is collective."""

import warnings
from itertools import islice

import numpy as np

from fespde.discretisation.contract import Space
from fespde.discretisation.motions import rows_of
from fespde.equations.equation import Equation
from fespde.errors import FespdeWarning, InputError
from fespde.noise.covariance import NoiseBasis
from fespde.results.case import (
    checked_paths,
    checked_space,
    differences,
    plain,
    stored_increments,
    with_cell_tags,
)
from fespde.results.ensemble import Ensemble, all_paths, kept_paths
from fespde.runtime.arrays import Floats
from fespde.runtime.limits import require_memory, usable_bytes
from fespde.runtime.ranks import Ranks
from fespde.runtime.validation import whole_number
from fespde.stepping.increments import SeededIncrements

_MOST_VALUES = 2**22
"""The most values of the modes that are held at once. The nodes are taken in pieces."""


def increments(ensemble: Ensemble, path: object) -> Floats:
    """Return the Brownian increments of some paths, with shape (paths, steps, modes)."""
    paths, source = _checked_paths(ensemble, path), _seeded_increments(ensemble)
    shape = (len(paths), source.grid.steps, source.motions.modes)
    require_memory(
        {"the number of paths, with path=": 8 * np.prod(shape, dtype=float)},
        Ranks(),
        usable_bytes(),
    )
    found = np.empty(shape)
    for step, each in enumerate(
        islice(source.over(source.grid, paths), shape[1] * bool(found.size))
    ):
        found[:, step] = each.T
    return found


def wiener_process(ensemble: Ensemble, equation: Equation, space: Space, path: object) -> Floats:
    """Return W with shape (paths, times, nodes). Several noises have an axis before the nodes."""
    if ensemble.components:
        message = "an SODE's noise is no field. Use increments(), whose cumulative sum is W."
        raise InputError(message)
    paths, source = _checked_paths(ensemble, path), _seeded_increments(ensemble)
    bases, points = _bases(ensemble, equation, space), ensemble.points
    shape = (len(paths), len(ensemble.times), len(bases), len(points))
    size = 8 * np.prod(shape[:2], dtype=float) * (2 * source.motions.modes + np.prod(shape[2:]))
    require_memory({"the number of paths, with path=": size}, Ranks(), usable_bytes())
    betas = np.stack([source.at(paths, float(time)).T for time in ensemble.times], axis=1)
    betas -= betas[:, :1].copy()
    found, rows = np.empty(shape), rows_of([len(each.eigenvalues) for each in bases])
    for number, (basis, modes) in enumerate(zip(bases, rows, strict=True)):
        weights = betas[..., modes] * np.sqrt(basis.eigenvalues)
        count = max(1, _MOST_VALUES // len(basis.eigenvalues))
        for first in range(0, len(points), count):
            nodes = slice(first, first + count)
            found[:, :, number, nodes] = weights @ basis.evaluate(points[nodes]).T
    return found if len(bases) > 1 else found[:, :, 0]


def _bases(ensemble: Ensemble, equation: Equation, space: Space) -> list[NoiseBasis]:
    """Return each noise's modes. A result does not store them, so they are made again."""
    space, case = checked_space(equation, space), ensemble.summary["case"]
    equation = equation.current(space.dolfinx_domain)
    given = plain(
        with_cell_tags(
            case | {"equation": equation.describe(), "space": space.describe()},
            space,
            "materials" in case["space"],
        )
    )
    if change := next(differences(case, given), None):
        message = f"the solution is of another case: {change.text}. Give those that made it."
        raise InputError(message, change.key.split(".")[0])
    if not ensemble.summary["noise"]["modes"]:
        raise InputError("the equation has no noise, so there is no W.", "equation")
    with warnings.catch_warnings(action="ignore", category=FespdeWarning):  # `solve` has warned.
        bases = space.discretise(equation, Ranks()).bases
    if None in bases:
        raise InputError(
            "WhiteNoise() on a mesh has no values at the nodes. Use increments(), or solve with "
            "WhiteNoise(modes=...).",
            "equation",
        )
    return [basis for basis in bases if basis is not None]


def _checked_paths(ensemble: Ensemble, path: object) -> range:
    """Return the numbers that the argument `path` names. None names all kept paths."""
    if path is None and kept_paths(ensemble):
        return kept_paths(ensemble)
    computed = all_paths(ensemble)
    advice = f"Give a number from {computed[0]} to {computed[-1]}, or a range of them."
    if path is None:
        raise InputError(f"no path was kept, so path has no default. {advice}", "path")
    if isinstance(path, range):
        paths = checked_paths(path)
    else:
        paths = range(number := whole_number(path, "path", minimum=0), number + 1)
    if paths.start < computed.start or paths.stop > computed.stop:
        raise InputError(f"path = {path} is not among the solution's. {advice}", "path")
    return paths


def _seeded_increments(ensemble: Ensemble) -> SeededIncrements:
    """Return the increments that drove the solution, unless they were the user's."""
    case, modes = ensemble.summary["case"], ensemble.summary["noise"]["modes"]
    if case["sampling"].get("increments"):
        raise InputError(
            "this solution was driven by your own increments, and a result does not store them. "
            "Use the array that you gave to solve."
        )
    return stored_increments(case, modes)
