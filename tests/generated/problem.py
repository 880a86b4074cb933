"""The description of a problem, which is all that fespde and the dense solver have in common.

Formulas are text that is valid both in fespde's expressions and in Python. Each field obeys

    du = (factor·div(ν∇u) + Σ div(fluxes) + Σ reactions) dt + Σ noise terms,

and an auxiliary field equals the bracket.
"""

from dataclasses import dataclass
from functools import cache

import sympy

AXES = "xyz"
SIDES = ("left", "right", "bottom", "top", "front", "back")
"""Side number s lies at the lower or upper end, by s % 2, of the axis s // 2."""
INTERFACE = 0.43
"""A cell is of material 2 if its centre lies beyond this share of the x axis, and else of 1."""


@dataclass(frozen=True)
class Condition:
    """What holds on one side: "dirichlet", "neumann", "flux" or "periodic"."""

    side: int
    kind: str
    value: str = "0"


@dataclass(frozen=True)
class Covariance:
    """A "series", a "laplacian" or a "white" noise, or the scalar "motion" of an SODE."""

    kind: str
    modes: int = 0
    decay: float = 0.0
    eigenvalues: tuple[float, ...] = ()
    functions: tuple[str, ...] = ()


@dataclass(frozen=True)
class Process:
    """A Wiener process, whose modes obey the boundary conditions of the field with this number."""

    covariance: Covariance
    field: int


@dataclass(frozen=True)
class NoiseTerm:
    """The term σ dW of the process with this number, or with an axis, its derivative along that."""

    process: int
    sigma: str
    axis: int | None = None


@dataclass(frozen=True)
class Field:
    """One unknown and its equation. Of two conditions at a corner, the later one holds."""

    name: str
    auxiliary: bool = False
    initial: str = "0"
    nodal: bool = False
    reactions: tuple[str, ...] = ()
    diffusivity: str | tuple[tuple[str, ...], ...] = "0"
    factor: str = "1"
    fluxes: tuple[str, ...] = ()
    boundary: tuple[Condition, ...] = ()
    noise: tuple[NoiseTerm, ...] = ()

    @property
    def kinds(self):
        """The kind of condition of each axis, if its two sides agree."""
        return {each.side // 2: each.kind for each in self.boundary}


@dataclass(frozen=True)
class Observable:
    """An "integral", "probe", "maximum", "boundary integral" or "time average" of a formula."""

    kind: str
    formula: str
    point: tuple[float, ...] = ()
    side: int = 0


@dataclass(frozen=True)
class Run:
    """One call of `solve`. Each run starts from the solution of the run before it."""

    steps: int
    step_size: float


@dataclass(frozen=True)
class Problem:
    """An equation, its discretisation, and the way in which both are given to fespde."""

    seed: int
    writing: str
    """The class that states the equation: "SPDE", "System", "WeakForm" or "SODE"."""
    engine: str
    """It is "batched", "assembled" or "spectral", and for an SODE "compiled" or "numpy"."""
    scheme: str
    runs: tuple[Run, ...]
    paths: int
    fields: tuple[Field, ...]
    processes: tuple[Process, ...] = ()
    calculus: str = "ito"
    parameters: tuple[tuple[str, float | str], ...] = ()
    """A parameter whose value is text is random."""
    observables: tuple[Observable, ...] = ()
    bounds: tuple[tuple[float, float], ...] = ()
    resolution: tuple[int, ...] = ()
    """The cells or the modes on each axis."""
    tagged_mesh: bool = False
    """Whether a graded DOLFINx mesh with tags stands in place of `fs.box`."""
    mass: str = "consistent"
    noise_at: str = "projection"
    fluxes_in_form: bool = False
    """Whether a weak form has its boundary fluxes as `ds` terms, and not as `fs.Flux`."""
    own_increments: bool = False
    batch_size: int | None = None
    direct_solver: bool = False
    """Whether `petsc_options` ask for PETSc's LU in place of the engine's own linear solver."""
    stored_start: bool = False
    """Whether a solution is saved and loaded before the next run starts from it."""
    features: frozenset[str] = frozenset()

    @property
    def dimension(self):
        return len(self.bounds)

    @property
    def names(self):
        return [field.name for field in self.fields]

    @property
    def random_parameters(self):
        return [name for name, value in self.parameters if isinstance(value, str)]


def symbol(name):
    return sympy.Symbol(name, real=True)


def gradient(name, dimension):
    """The symbols u_x, u_y, … of a field or a Wiener process."""
    return [symbol(f"{name}_{axis}") for axis in AXES[:dimension]]


integral = sympy.Function("integral", real=True)


class _Names(dict):
    """The functions of a formula. Any other name is a symbol."""

    def __missing__(self, name):
        return symbol(name)


@cache
def parsed(text, dimension=0):
    """A formula as a SymPy expression, or a vector as a column of them."""
    names = _Names({name: getattr(sympy, name) for name in ("sin", "cos", "exp", "tanh", "sqrt")})
    names["integral"] = integral
    names["where"] = lambda condition, a, b: sympy.Piecewise((a, condition), (b, True))
    names["grad"] = lambda field: sympy.Matrix(gradient(field.name, dimension))
    value = eval(text, {}, names)
    return sympy.Matrix(value) if isinstance(value, tuple) else sympy.sympify(value)


def names_in(text, dimension=0):
    return {each.name for each in parsed(text, dimension).free_symbols}


def diffusive_flux(field, dimension):
    """The components of ν∇u, as text."""
    slopes = [each.name for each in gradient(field.name, dimension)]
    if isinstance(field.diffusivity, str):
        return [f"({field.diffusivity})*{slope}" for slope in slopes]
    return [
        " + ".join(f"({entry})*{slope}" for entry, slope in zip(row, slopes, strict=True))
        for row in field.diffusivity
    ]
