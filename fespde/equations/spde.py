"""du = (div(ν grad u) + b(t, x, u)) dt + σ(t, x, u) dW, as frozen data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Protocol, runtime_checkable

import numpy as np
import sympy

from fespde.equations.boundary import REST, Boundary, Condition, Kind, parse_boundary
from fespde.equations.function_digest import function_digest
from fespde.equations.initial import InitialField, initial_field
from fespde.errors import InputError
from fespde.expressions.algebra import constant_value
from fespde.expressions.description import formula
from fespde.expressions.source import (
    Source,
    checked_parameters,
    require_dimension,
    shown,
    to_expression,
)
from fespde.expressions.symbols import COORDINATES, GRADIENT, by_name, t, u

_OBSERVED = by_name(u, *GRADIENT, *COORDINATES, t)


@runtime_checkable
class Noise(Protocol):
    """What an equation needs to know of its noise."""

    @property
    def modes(self) -> int:
        """The number of Brownian motions."""

    def describe(self) -> dict[str, Any]:
        """JSON-ready data that tells it from other noises."""


@dataclass(frozen=True)
class SPDE:
    """The Itô equation du = (div(diffusivity grad u) + drift) dt + diffusion dW.

    `drift` and `diffusion` are expressions in u, x, y, z and t: strings, numbers or Python
    functions whose arguments have those names. `initial` is one in x, y and z, which may be
    random, or a DOLFINx Function. `diffusivity` is one in x, y and z, or a symmetric matrix of
    them. All may use the `parameters`. Without `noise` the equation is deterministic.

    `boundary` is "dirichlet" (u = 0), "neumann" (no flux), "periodic", `Dirichlet(value)`, or a
    mapping from the mesh's physical names or tags, and "rest", to conditions.
    """

    drift: Source
    diffusion: Source
    initial: Any
    noise: Noise | None = None
    diffusivity: Source | Sequence[Sequence[Source]] = 1
    boundary: Boundary = "dirichlet"
    parameters: Mapping[str, float] = field(default_factory=dict)

    b: sympy.Expr = field(init=False, repr=False, compare=False)
    sigma: sympy.Expr = field(init=False, repr=False, compare=False)
    nu: sympy.Expr | sympy.ImmutableMatrix = field(init=False, repr=False, compare=False)
    u0: InitialField | None = field(init=False, repr=False, compare=False)
    conditions: tuple[Condition, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if isinstance(self.noise, type) or not isinstance(self.noise, Noise | None):
            raise InputError(
                f"noise = {shown(self.noise)} is not a noise. Give one such as "
                "LaplacianNoise(modes=64, decay=2), or None.",
                "noise",
            )
        parameters = checked_parameters(self.parameters, [*_OBSERVED, "rng"])
        variables = by_name(u, *COORDINATES, t)
        b, sigma = (
            to_expression(source, key=key, variables=variables, parameters=parameters)
            for key, source in (("drift", self.drift), ("diffusion", self.diffusion))
        )
        on_a_mesh = hasattr(self.initial, "function_space")
        parsed = {
            "parameters": parameters,
            "b": b,
            "sigma": sympy.S.Zero if self.noise is None else sigma,
            "u0": None if on_a_mesh else initial_field(self.initial, parameters),
            "nu": _diffusivity(self.diffusivity, parameters),
            "conditions": parse_boundary(self.boundary, parameters),
        }
        for name, value in parsed.items():
            object.__setattr__(self, name, value)

    def __hash__(self) -> int:
        return hash((self.b, self.sigma, self.nu))

    def __reduce__(self) -> tuple[Any, ...]:
        # Parse again: SymPy would rewrite the expressions as it unpickles them.
        return type(self), tuple(getattr(self, each.name) for each in fields(self) if each.init)

    @property
    def boundary_kind(self) -> Kind | None:
        """The kind that all conditions share, or None when they are mixed."""
        kinds = {condition.kind for condition in self.conditions}
        return kinds.pop() if len(kinds) == 1 else None

    def require_dimension(self, dimension: int) -> None:
        """Refuse an equation that does not fit a domain with this many coordinates."""
        require_dimension(self.b, dimension, "drift")
        require_dimension(self.sigma, dimension, "diffusion")
        if self.u0 is not None:
            self.u0.require_dimension(dimension)
        if self.nu.is_Matrix and self.nu.rows != dimension:
            raise InputError(
                f"diffusivity is a {self.nu.rows}×{self.nu.rows} matrix, but the domain is "
                f"{dimension}D. Give a {dimension}×{dimension} matrix or one expression.",
                "diffusivity",
            )
        require_dimension(self.nu, dimension, "diffusivity")
        for condition in self.conditions:
            named = isinstance(self.boundary, Mapping)
            key = f"boundary.{condition.part}" if named else "boundary"
            require_dimension(condition.value, dimension, key)

    def observable(self, name: str, source: Source) -> sympy.Expr:
        """An integrand in u, u_x, u_y, u_z, x, y, z and t, which may use the parameters."""
        key = f"observables.{name}"
        return to_expression(source, key=key, variables=_OBSERVED, parameters=self.parameters)

    def describe(self) -> dict[str, Any]:
        """JSON-ready data that is equal for equal equations, however they were spelt."""
        return {
            "drift": formula(self.b),
            "diffusion": formula(self.sigma),
            "initial": function_digest(self.initial) if self.u0 is None else self.u0.describe(),
            "noise": None if self.noise is None else self.noise.describe(),
            "diffusivity": (
                [[formula(entry) for entry in row] for row in self.nu.tolist()]
                if self.nu.is_Matrix
                else formula(self.nu)
            ),
            "boundary": {
                each.part: each.kind.value
                if each.value == 0
                else {"dirichlet": formula(each.value)}
                for each in sorted(self.conditions, key=lambda each: each.part == REST)
            },
            "parameters": dict(sorted(self.parameters.items())),
        }


def _diffusivity(source: Any, parameters: Mapping[str, float]) -> Any:
    key = "diffusivity"

    def parse(entry: Source) -> sympy.Expr:
        return to_expression(entry, key=key, variables=by_name(*COORDINATES), parameters=parameters)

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
