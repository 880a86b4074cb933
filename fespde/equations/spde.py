"""du = (div(ν grad u) + b) dt + σ dW, for one field."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy

from fespde.equations.boundary import Boundary, Condition, parse_boundary
from fespde.equations.coefficients import MeshValues, on_the_mesh
from fespde.equations.corrections import Calculus
from fespde.equations.diffusivity import parsed_diffusivity, require_elliptic
from fespde.equations.drivers import Conserved, Driver, noise_terms
from fespde.equations.fields import (
    Field,
    FieldEquation,
    checked_noise,
    described_diffusion,
    variables_of,
)
from fespde.equations.initial import InitialField
from fespde.equations.integrals import integrals_in, with_symbols
from fespde.equations.terms import Terms, divergence_form
from fespde.errors import InputError
from fespde.expressions.calculus import written_dimension
from fespde.expressions.coefficient import Values
from fespde.expressions.description import formula
from fespde.expressions.parameters import checked_parameters
from fespde.expressions.source import Source, require_dimension
from fespde.expressions.symbols import GRADIENT, OPERATORS, t, u
from fespde.mesh.box import Kind
from fespde.noise.covariance import Covariance
from fespde.runtime.arrays import PathNumbers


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
    initial: Any
    noise: Covariance | None = None
    diffusivity: Source | Sequence[Sequence[Source]] = 1
    boundary: Boundary = "dirichlet"
    parameters: Mapping[str, Any] = field(default_factory=dict)
    calculus: str = field(default="ito", kw_only=True)

    b: sympy.Expr = field(init=False, repr=False, compare=False)
    sigma: sympy.Expr = field(init=False, repr=False, compare=False)
    nu: sympy.Expr | sympy.ImmutableMatrix = field(init=False, repr=False, compare=False)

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
            nu=parsed_diffusivity(self.diffusivity, parameters),
            drivers=() if self.noise is None else (Driver(self.noise, 0, conserved),),
        )
        self._set(integrals=integrals_in(b, self.nu))
        self._source_and_flux(b, "drift", written_dimension(b), on_domain=False)
        self._pointwise(sigma, "diffusion", written_dimension(sigma), on_domain=False)
        checked_noise(self.noise, [sigma])

    def __hash__(self) -> int:
        return hash((self.b, self.sigma, self.nu))

    @property
    def u0(self) -> InitialField | None:
        """None for a DOLFINx Function."""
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
        """Whether its Itô drift has more than b."""
        return self.convention is Calculus.STRATONOVICH and self.sigma.has(u, *GRADIENT)

    @property
    def semilinear(self) -> "SPDE | None":
        derivatives = any(each.has(*GRADIENT, *OPERATORS) for each in (self.b, self.sigma))
        if self.is_random or on_the_mesh(self.b, self.sigma, self.nu):
            return None
        fluxes = isinstance(self.diffusion, Conserved) or any(e.flux != 0 for e in self.conditions)
        return (
            None
            if derivatives or fluxes or self.integrals or self.nu.has(u, t, *GRADIENT)
            else self
        )

    def require_well_posed(
        self, mesh: MeshValues, drawn: Values | None = None, paths: PathNumbers = range(1)
    ) -> None:
        if self.nu.has(*drawn) if drawn else self.semilinear or on_the_mesh(self.nu):
            require_elliptic(self.nu, mesh, drawn or {}, paths)

    def expressions(self) -> list[sympy.Basic]:
        return [self.b, self.sigma, self.nu]

    def describe(self) -> dict[str, Any]:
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
        own = [
            sum(map(sympy.Mul, nu[axis * dimension : (axis + 1) * dimension], GRADIENT))
            if self.nu.is_Matrix
            else nu[0] * GRADIENT[axis]
            for axis in range(dimension)
        ]
        total = [first + second for first, second in zip(own, flux, strict=True)]
        noise = noise_terms(0, sigma, self.drivers, 0, dimension) if self.drivers else ()
        return Terms.of(divergence_form(0, source, total), noise)
