"""Backward Euler solvers for stochastic PDEs and SDEs."""

from fespde.ensemble import solve
from fespde.errors import FespdeError, FespdeWarning, InputError, SolverError
from fespde.load import load
from fespde.mesh.box import box
from fespde.model.boundary import Dirichlet
from fespde.model.spde import SPDE
from fespde.model.stepping import Newton
from fespde.noise.laplacian import LaplacianNoise
from fespde.solution import Solution
from fespde.spectral.space import Spectral
from fespde.studies.multilevel.estimate import estimate
from fespde.studies.multilevel.result import Estimate

__all__ = [
    "SPDE",
    "Dirichlet",
    "Estimate",
    "FespdeError",
    "FespdeWarning",
    "InputError",
    "LaplacianNoise",
    "Newton",
    "Solution",
    "SolverError",
    "Spectral",
    "box",
    "estimate",
    "load",
    "solve",
]
