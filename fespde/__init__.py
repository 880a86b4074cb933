"""Backward Euler solvers for stochastic PDEs and SDEs.

The names below, with the members that docs/api.md lists, are the public interface.
"""

# This import comes before the slow ones, since it also sets the command's signal handlers.
from fespde.runtime.startup import collector_paused as _collector_paused
from fespde.runtime.version import VERSION as _VERSION

with _collector_paused():
    from fespde.equations.boundary import Dirichlet, Flux
    from fespde.equations.fields import Conserved
    from fespde.equations.initial import Nodal
    from fespde.equations.sode import SODE
    from fespde.equations.spde import SPDE
    from fespde.equations.system import System
    from fespde.equations.weak_form import WeakForm
    from fespde.errors import FespdeError, FespdeWarning, InputError, SolverError, StorageError
    from fespde.fem.space import FiniteElements
    from fespde.mesh.box import box
    from fespde.noise.covariance import Covariance
    from fespde.noise.kernel import KernelNoise
    from fespde.noise.laplacian import LaplacianNoise, WhiteNoise
    from fespde.noise.series import SeriesNoise
    from fespde.noise.spectrum import SpectrumNoise
    from fespde.results.solution import Solution
    from fespde.run.observables import (
        BoundaryIntegral,
        HittingTime,
        Maximum,
        Minimum,
        Probe,
        TimeAverage,
    )
    from fespde.run.solve import solve
    from fespde.runtime.ranks import is_first_process
    from fespde.spectral.space import Spectral
    from fespde.stepping.schemes.scheme import Scheme
    from fespde.stepping.stopping import Newton
    from fespde.studies.check import Assessment, check
    from fespde.studies.convergence.result import Convergence, WorkPrecision
    from fespde.studies.convergence.study import compare, convergence
    from fespde.studies.load import load
    from fespde.studies.multilevel.estimate import Estimate, estimate
    from fespde.studies.sweep import Sweep, sweep

__version__ = _VERSION

__all__ = [
    "SODE",
    "SPDE",
    "Assessment",
    "BoundaryIntegral",
    "Conserved",
    "Convergence",
    "Covariance",
    "Dirichlet",
    "Estimate",
    "FespdeError",
    "FespdeWarning",
    "FiniteElements",
    "Flux",
    "HittingTime",
    "InputError",
    "KernelNoise",
    "LaplacianNoise",
    "Maximum",
    "Minimum",
    "Newton",
    "Nodal",
    "Probe",
    "Scheme",
    "SeriesNoise",
    "Solution",
    "SolverError",
    "Spectral",
    "SpectrumNoise",
    "StorageError",
    "Sweep",
    "System",
    "TimeAverage",
    "WeakForm",
    "WhiteNoise",
    "WorkPrecision",
    "box",
    "check",
    "compare",
    "convergence",
    "estimate",
    "is_first_process",
    "load",
    "solve",
    "sweep",
]
