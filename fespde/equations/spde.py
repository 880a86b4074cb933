"""The equation du = (div(ν grad u) + b) dt + σ dW for one field, and the checks on its ν."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy

from fespde.equations.boundary import Boundary, Condition, parse_boundary
from fespde.equations.coefficients import MeshValues, mesh_coefficients_in, with_material
from fespde.equations.corrections import Calculus
from fespde.equations.fields import (
    Conserved,
    Field,
    FieldEquation,
    WienerProcess,
    checked_noise,
    described_diffusion,
    noise_terms,
    variables_of,
)
from fespde.equations.initial import InitialField
from fespde.equations.integrals import integrals_in, with_symbols
from fespde.equations.terms import Terms, divergence_form
from fespde.errors import InputError
from fespde.expressions.algebra import constant_value
from fespde.expressions.calculus import written_dimension
from fespde.expressions.coefficient import Values
from fespde.expressions.description import formula
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.functions import ParameterValues
from fespde.expressions.parameters import checked_parameters
from fespde.expressions.source import Source, require_dimension, shown, to_expression
from fespde.expressions.symbols import COORDINATES, GRADIENT, OPERATORS, t, u
from fespde.mesh.box import Kind
from fespde.noise.covariance import Covariance
from fespde.runtime.arrays import PathNumbers
from fespde.runtime.foreign import JsonObject, SympyExpression

_MOST_VALUES = 2**18

type Diffusivity = sympy.Expr | sympy.ImmutableMatrix


@dataclass(frozen=True)
class SPDE(FieldEquation):
    """The equation du = (div(diffusivity grad u) + drift) dt + diffusion dW.

    An expression is a string, a number, or a Python function whose arguments have the names of
    variables and `parameters`. A string may use `grad` and `dot`.

    Args:
        drift: An expression in u, its derivatives such as `u_x`, x, y, z and t. It may also use
            `div`, `laplace` and `integral`.
        diffusion: An expression in the same variables, or `Conserved` of one.
        initial: An expression in x, y and z, which may be random; `Nodal`; or a DOLFINx Function.
        noise: The covariance of W. Without it the equation is deterministic.
        diffusivity: An expression in u, x, y, z and t, or a symmetric matrix of them.
        boundary: "dirichlet" (u = 0), "neumann" (no flux), "periodic", a `Dirichlet` or a `Flux`;
            or a mapping from the mesh's physical names or tags, and "rest", to conditions.
        parameters: Numbers by name, or formulas in earlier ones. Like `initial`, one may be random:
            "1 + uniform(0)", or a function of `rng`. Each path then draws its own value.
        calculus: "ito" or "stratonovich".

    Raises:
        InputError: For an expression that cannot be read, or an unknown kind of condition. What
            depends on the mesh, such as the name of a part, is refused when it is solved.
    """

    drift: Source
    diffusion: Source | Conserved
    initial: object
    noise: Covariance | None = None
    diffusivity: Source | Sequence[Sequence[Source]] = 1
    boundary: Boundary = "dirichlet"
    parameters: Mapping[str, object] = field(default_factory=dict)
    calculus: str = field(default="ito", kw_only=True)

    b: sympy.Expr = field(init=False, repr=False, compare=False)
    sigma: sympy.Expr = field(init=False, repr=False, compare=False)
    nu: Diffusivity = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        parameters = checked_parameters(self.parameters, [*variables_of([u]), "rng"], random=True)
        self._set(symbols=(u,), parameters=parameters, calculus=self.convention.value)
        b, sigma = self._parsed(self.drift, "drift"), self._sigma(self.diffusion, "diffusion")
        conditions = parse_boundary(self.boundary, parameters, [u])
        conserved = isinstance(self.diffusion, Conserved)
        self._set(
            b=b,
            sigma=sympy.S.Zero if self.noise is None else sigma,
            unknowns=Field.all_of([u], [conditions], {"u": self.initial}, parameters),
            nu=_parsed_diffusivity(self.diffusivity, parameters),
            processes=() if self.noise is None else (WienerProcess(self.noise, 0, conserved),),
        )
        self._set(integrals=integrals_in(b, self.nu))
        self._source_and_flux(b, "drift", written_dimension(b), on_domain=False)
        self._pointwise(sigma, "diffusion", written_dimension(sigma), on_domain=False)
        checked_noise(self.noise, [sigma])

    def __hash__(self) -> int:
        return hash((self.b, self.sigma, self.nu))

    @property
    def u0(self) -> InitialField | None:
        """The initial data, or None if that is a DOLFINx Function."""
        return self.unknowns[0].initial

    @property
    def conditions(self) -> tuple[Condition, ...]:
        return self.unknowns[0].conditions

    @property
    def boundary_kind(self) -> Kind | None:
        return self.unknowns[0].boundary_kind

    @property
    def noisy(self) -> bool:
        return bool(self.sigma != 0)

    @property
    def corrected(self) -> bool:
        """Whether a Stratonovich correction is added to b in its Itô form."""
        return self.convention is Calculus.STRATONOVICH and self.sigma.has(u, *GRADIENT)

    @property
    def is_semilinear(self) -> bool:
        if self.is_random or self.integrals or mesh_coefficients_in(self.b, self.sigma, self.nu):
            return False
        derivatives = any(each.has(*GRADIENT, *OPERATORS) for each in (self.b, self.sigma))
        fluxes = isinstance(self.diffusion, Conserved) or any(e.flux != 0 for e in self.conditions)
        return not (derivatives or fluxes or self.nu.has(u, t, *GRADIENT))

    @property
    def has_constant_diffusivity(self) -> bool:
        return not self.nu.is_Matrix and bool(self.nu.is_number)

    def require_well_posed(
        self, mesh: MeshValues, drawn: Values | None = None, paths: PathNumbers = range(1)
    ) -> None:
        if self.nu.has(*drawn) if drawn else self.is_semilinear or mesh_coefficients_in(self.nu):
            _require_elliptic(self.nu, mesh, drawn or {}, paths)

    def expressions(self) -> list[sympy.Basic]:
        return [self.b, self.sigma, self.nu]

    def describe(self) -> JsonObject:
        described = self._describe_fields()
        return {
            "drift": formula(self.b),
            "diffusion": described_diffusion(self.sigma, self.diffusion),
            "initial": described["initial"]["u"],
            "noise": described["noise"],
            "diffusivity": (
                [[formula(entry) for entry in row] for row in self.nu.tolist()]
                if self.nu.is_Matrix
                else formula(self.nu)
            ),
            "boundary": described["boundary"]["u"],
            "parameters": described["parameters"],
            **self.convention.describe(),
        }

    def _terms(self, dimension: int) -> Terms:
        source, flux = self._source_and_flux(self.b, "drift", dimension)
        sigma = self._pointwise(self.sigma, "diffusion", dimension)
        if self.nu.is_Matrix and self.nu.rows != dimension:
            raise InputError(
                f"diffusivity is a {self.nu.rows}×{self.nu.rows} matrix, but the domain is "
                f"{dimension}D. Give a {dimension}×{dimension} matrix or one expression.",
                "diffusivity",
            )
        require_dimension(self.nu, dimension, "diffusivity")
        entries = self.nu if self.nu.is_Matrix else [self.nu]
        nu = [
            self._pointwise(with_symbols(each, self.integrals), "diffusivity", dimension)
            for each in entries
        ]
        diffusive = [
            sum(map(sympy.Mul, nu[axis * dimension : (axis + 1) * dimension], GRADIENT))
            if self.nu.is_Matrix
            else nu[0] * GRADIENT[axis]
            for axis in range(dimension)
        ]
        total = [first + second for first, second in zip(diffusive, flux, strict=True)]
        noise = noise_terms(0, sigma, self.processes, 0, dimension) if self.processes else ()
        return Terms.of(divergence_form(0, source, total), noise)


def _parsed_diffusivity(
    source: Source | Sequence[Sequence[Source]] | SympyExpression, parameters: ParameterValues
) -> Diffusivity:
    """Read an expression or a symmetric matrix, and refuse a constant one that is negative."""
    key = "diffusivity"

    def parse(entry: object) -> sympy.Expr:
        variables = with_material(variables_of([u]), entry, parameters)
        return to_expression(entry, key=key, variables=variables, parameters=parameters)

    def refuse(reason: str) -> InputError:
        return InputError(f"{key} = {shown(source)} {reason}", key)

    if isinstance(source, np.ndarray | sympy.MatrixBase):
        source = source.tolist()
    if not isinstance(source, list | tuple):
        nu = parse(source)
        if nu.is_number and constant_value(nu) < 0:
            raise refuse("is negative, which makes the equation ill-posed. Give 0 or more.")
        return nu
    size = len(source)
    square = all(isinstance(row, list | tuple | np.ndarray) and len(row) == size for row in source)
    if not square or not 1 <= size <= 3:
        raise refuse("is not a square matrix of 1 to 3 rows. Give one like [[1, 0], [0, 0.1]].")
    rows = [[parse(entry) for entry in row] for row in source]
    for i, j in zip(*np.triu_indices(size, 1), strict=True):
        upper, lower = rows[i][j], rows[j][i]
        # A matrix computed as R D R^T is symmetric only to rounding.
        entries = [entry for entry in (upper, lower, rows[i][i], rows[j][j]) if entry.is_number]
        allowed = 1e-14 * max((abs(constant_value(entry)) for entry in entries), default=0)
        gap = upper - lower
        if not gap.is_number or abs(constant_value(gap)) > allowed:
            raise refuse(f"is not symmetric. Write the entries [{i}][{j}] and [{j}][{i}] alike.")
        rows[j][i] = upper
    if all(entry.is_number for row in rows for entry in row):
        eigenvalues = np.linalg.eigvalsh([[constant_value(entry) for entry in row] for row in rows])
        if eigenvalues[0] < -1e-14 * abs(eigenvalues[-1]):
            raise refuse(
                f"has the eigenvalue {eigenvalues[0]:.6g}, which makes the equation ill-posed. "
                "Give a positive semidefinite matrix."
            )
    return sympy.ImmutableMatrix(rows)


def _require_elliptic(
    nu: Diffusivity, mesh: MeshValues, values: Values, paths: PathNumbers
) -> None:
    """Refuse a diffusivity that is negative or undefined in the middle of some cell.

    `values` are the random parameters on `paths`. One that depends on anything else passes. This is
    rank-local.
    """
    cells = mesh.mesh.unfolded
    middle = np.full((1, cells.dimension + 1), 1 / (cells.dimension + 1))
    place = (*mesh_coefficients_in(nu), *COORDINATES[: cells.ambient_dimension])
    used, symbols = nu.free_symbols, (*values, *place)
    if not used or not used <= {*symbols} or nu.has(*OPERATORS):
        return
    rows = nu.tolist() if nu.is_Matrix else [[nu]]
    size = max(1, _MOST_VALUES // len(paths))
    for first in range(0, len(cells.cells), size) if nu.has(*place) else [0]:
        run = slice(first, first + (size if nu.has(*place) else 1))
        centres = cells.points[cells.cells[run]].mean(axis=1)
        here = (mesh.at(each, run, middle).T for each in place)
        arguments = (*(each[:, None] for each in values.values()), *here)
        found = np.array([[to_numpy(each, symbols)(*arguments) for each in row] for row in rows])
        found = found.transpose(2, 3, 0, 1)
        finite = np.isfinite(found).all(axis=(2, 3), keepdims=True)
        spectra = np.linalg.eigvalsh(np.where(finite, found, -1))
        for path, cell in np.argwhere(spectra[..., 0] < -1e-12 * abs(spectra[..., -1]))[:1]:
            fault = f"{found[path, cell].squeeze().tolist()} at the point {centres[cell].tolist()}"
            if drawn := ", ".join(f"{s} = {e[path]:.6g}" for s, e in values.items() if s in used):
                fault += f" on path {paths[path]}, where {drawn}"
            message = f"diffusivity is {fault}. Give one that is finite and nowhere negative"
            raise InputError(message + ", as exp(normal(0)) is" * bool(drawn) + ".", "diffusivity")
