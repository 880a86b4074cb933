"""`Spectral`, the space of the Laplacian's first eigenfunctions on a box, and an equation in it.

An equation that these functions cannot hold is refused here by name. Everything is rank-local,
since a path is never split over ranks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial

import numpy as np
import sympy

from fespde.diagnostics.assumptions import growth_rate
from fespde.diagnostics.initial_data import Overshoot, reviewed, warn_of_draws_at_each_point
from fespde.diagnostics.narrow_data import (
    MISSED,
    Profile,
    integrate,
    is_rough,
    named,
    rough_factors,
    warn_of_missed,
)
from fespde.discretisation.contract import Discretisation
from fespde.discretisation.geometry import (
    Footprint,
    Geometry,
    Quadrature,
    of_finite_paths,
    summed_over_fields,
)
from fespde.discretisation.motions import Motions, acting, dropped_share, warn_of_no_limit
from fespde.equations.boundary import REST
from fespde.equations.coefficients import MeshValues, refuse_mesh_coefficients
from fespde.equations.fields import Field, FieldEquation
from fespde.equations.initial import InitialField, formula_on_path
from fespde.equations.terms import Term, Terms
from fespde.errors import InputError
from fespde.expressions.calculus import replaced
from fespde.expressions.coefficient import Context
from fespde.expressions.source import Source, shown
from fespde.expressions.symbols import COORDINATES, Increment, gradient_of, t
from fespde.mesh.box import SIDES, Box, Kind, checked_bounds
from fespde.noise.covariance import Axis, NoiseBasis
from fespde.noise.laplacian import BoxDomain
from fespde.runtime.arrays import Floats, PathNumbers
from fespde.runtime.foreign import JsonObject
from fespde.runtime.ranks import Ranks
from fespde.runtime.validation import whole_number
from fespde.spectral.engine import SpectralEngine, working_bytes
from fespde.spectral.grid import Grid, SeriesSites, Span, determined, from_nodes
from fespde.spectral.integrands import GridFunction, grid_for, grid_for_function, values_of
from fespde.spectral.terms import DerivedTerms, SpanModes
from fespde.spectral.transforms import AxisMap, on_nodes
from fespde.stepping.engine import (
    Engine,
    EngineSettings,
    Observer,
    Semidiscrete,
)
from fespde.stepping.integrals import Integral, first_variation

_INSTEAD = "or use fs.FiniteElements (method = 'fem' in a case file)."
NO_CELLS = f"Spectral has no mesh, and so no cells to tag. Write where(x < ..., a, b), {_INSTEAD}"

_ALLOWED = 0.01
"""The share of a source or of initial data that a grid may miss without a warning."""
_FIX = "Widen it, use more modes, or use fs.FiniteElements."


@dataclass(frozen=True)
class Spectral:
    """Galerkin's method in sines (Dirichlet), cosines (Neumann) or Fourier modes (periodic).

    Args:
        box: Bounds like [(0, 1), (0, 2)]. Results are then given on a uniform grid with 2·modes
            cells on each axis. With an `fs.box` they are given on its nodes.
        modes: The number of functions on an axis: one number, or one per axis.

    Raises:
        InputError: For empty bounds, or `modes` that do not match them. Once it is used, for an
            equation that these functions cannot hold, such as one with mixed boundary conditions.
    """

    box: Sequence[Sequence[float]] | Box
    modes: int | Sequence[int]

    _shape: tuple[int, ...] = field(init=False, repr=False, compare=False)
    _nodes: Box = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        given = self.box if isinstance(self.box, Box) else None
        bounds = given.bounds if given else checked_bounds(self.box, "box")
        counts: object = self.modes.tolist() if isinstance(self.modes, np.ndarray) else self.modes
        if not isinstance(counts, list | tuple):
            counts = [counts] * len(bounds)
        if len(counts) != len(bounds):
            raise InputError(
                f"modes = {self.modes!r} does not match the box, which is {len(bounds)}D. "
                f"Give one number, or one per axis like {[32] * len(bounds)}.",
                "modes",
            )
        shape = tuple(whole_number(count, "modes") for count in counts)
        nodes = given or Box(bounds, tuple(2 * count for count in shape))
        parsed = {"box": given or bounds, "modes": shape, "_shape": shape, "_nodes": nodes}
        for name, value in parsed.items():
            object.__setattr__(self, name, value)

    @property
    def domain(self) -> Box:
        """The box, with the grid that results are given on."""
        return self._nodes

    @property
    def resolution(self) -> int:
        """The number of modes along x."""
        return self._shape[0]

    @property
    def dolfinx_domain(self) -> None:
        return None

    def with_resolution(self, resolution: int) -> "Spectral":
        """The space with so many modes along x, and with the other axes in proportion."""
        scale = resolution / self.resolution
        return Spectral(self.box, [max(1, round(count * scale)) for count in self._shape])

    def team_size(self, equation: FieldEquation, paths: int, ranks: int) -> int:
        """A path is never split over ranks."""
        return 1

    def for_job(self, equation: FieldEquation, paths: int, ranks: int) -> "Spectral":
        return self

    def footprint(self, equation: FieldEquation) -> Footprint:
        working = working_bytes(equation, self._nodes, self._shape)
        values = len(equation.symbols) * self._nodes.node_count
        return Footprint(values, math.ceil(working), "modes or the noise's modes")

    def discretise(
        self, equation: FieldEquation, team: Ranks, noise_from: Discretisation | None = None
    ) -> "Galerkin":
        assert noise_from is None or isinstance(noise_from, Galerkin)
        return Galerkin(equation, self._nodes, self._shape, noise_from)

    def describe(self) -> JsonObject:
        return {
            "method": "spectral",
            "box": [list(pair) for pair in self._nodes.bounds],
            "modes": list(self._shape),
            "cells": list(self._nodes.cells),
        }


class Galerkin:
    """An equation projected onto a span. A field's dofs are the coefficients of its series.

    With `noise_from`, which is the same equation on another span, the two share their noises'
    bases.
    """

    def __init__(
        self,
        equation: FieldEquation,
        nodes: Box,
        shape: tuple[int, ...],
        noise_from: "Galerkin | None",
    ) -> None:
        self._equation, self._nodes, self._terms = equation, nodes, equation.terms(nodes.dimension)
        kind, self._bounds = boundary_kind(equation, nodes.dimension), np.array(nodes.bounds, float)
        processes = equation.noises(nodes.dimension)
        require_in_scope(equation, self._terms, len(processes))
        self.span = Span(tuple(Axis(low, high - low, kind) for low, high in nodes.bounds), shape)
        self._series: dict[int, NoiseBasis] = noise_from._series if noise_from else {}
        """The basis of each covariance, by the id of that object."""
        for each in processes:
            if not each.white and id(each.covariance) not in self._series:
                self._series[id(each.covariance)] = each.covariance.basis(
                    BoxDomain(self._bounds, kind)
                )
        # The restriction below must not refer to `self`, or a finished run's arrays would linger.
        self._white = white = {
            k: SpanModes.of(self.span, each.axis) for k, each in enumerate(processes) if each.white
        }
        self.bases = tuple(
            self._white.get(k) or self._series[id(each.covariance)]
            for k, each in enumerate(processes)
        )
        self.motions = Motions[Galerkin](
            tuple(len(each.eigenvalues) for each in self.bases),
            lambda number, finer: white[number].taken_from(finer._white[number]),
        )
        self.modes, self.dropped_trace = sum(self.motions.counts), dropped_share(self.bases)
        if noise_from is None:
            warn_of_no_limit(equation, self._terms, processes, nodes.dimension)
        self._ranges: dict[int, Floats] = {}
        """The least and the greatest value of each field's initial data."""
        self._projections = [
            self._projection(k, each.initial) for k, each in enumerate(equation.unknowns)
        ]
        self._advises = noise_from is None
        """Whether it has yet to warn of what its grid misses. In a study only one level does."""
        first = self.nodal(self.initial(0, range(1))).reshape(len(equation.symbols), -1)
        points = self.geometry.points
        found = [
            each
            for number, data in self._ranges.items()
            for each in Overshoot.all_of(number, data, first[number], points)
        ]
        self.adaptive = False
        self.explained = reviewed(found, self._terms, equation.symbols, first.mean(axis=1))

    @cached_property
    def geometry(self) -> Geometry:
        mesh = self._nodes.triangulation()
        fields = tuple(each.name for each in self._equation.symbols)
        return Geometry(
            mesh.points,
            mesh.cells,
            fields=fields,
            series=self.span.axes[0].kind.value,
            values=MeshValues(mesh),
        )

    def initial(self, seed: int, paths: PathNumbers) -> Floats:
        return np.concatenate([project(seed, paths) for project in self._projections], axis=1)

    def engine(self, settings: EngineSettings) -> Engine:
        rate = cache(partial(growth_rate, self._equation, self._bounds, settings.t_end))
        if self._advises:
            self._advises = False
            for key, terms in (("drift", self._terms.drift), ("diffusion", self._terms.noise)):
                warn_of_narrow_coefficients(self.span, self._equation, key, terms, settings.t_end)
        equation, symbols = self._equation, self._equation.symbols
        bases = acting(self.bases, settings.modes)

        def derive(terms: Terms, duration: float) -> DerivedTerms:
            return DerivedTerms(self.span, terms, symbols, bases, settings.t_end, duration)

        integrals = [
            Integral(symbol, self._observer(f), first_variation(f, symbols))
            for symbol, f in equation.integrands(self._nodes.dimension).items()
        ]
        system = Semidiscrete(
            equation, self._terms, derive, rate, equation.unknowns, integrals=integrals
        )
        return SpectralEngine(system, settings, self.span, self.bases, self.initial(0, range(1)))

    @property
    def equation(self) -> FieldEquation:
        return self._equation

    def nodal(self, dofs: Floats) -> Floats:
        return self.span.expand(dofs, self._to_nodes).reshape(len(dofs), -1)

    def from_nodal(self, values: Floats, context: Context) -> Floats:
        if not determined(self.span, self._nodes.cells):
            message = "space has too few nodes to take start's values. Give Spectral more cells."
            raise InputError(message, "space")
        return from_nodes(self.span, self._nodes.cells, values).reshape(len(values), -1)

    def observable(self, name: str, source: Source) -> Observer:
        integrand = self._equation.integrand(name, source, self._nodes.dimension)
        refuse_mesh_coefficients([integrand], f"observables.{name}", NO_CELLS)
        return self._observer(integrand)

    def _observer(self, integrand: sympy.Expr) -> Observer:
        """The function that integrates an expression over the box, on each path."""
        fields = self._equation.symbols
        moving = t in integrand.free_symbols and integrand.free_symbols & set(COORDINATES)

        @cache
        def up_to(time: float) -> tuple[Grid, GridFunction]:
            grid = grid_for(self.span, [(integrand, None)], fields, time)
            return grid, GridFunction(grid, integrand, fields)

        def observe(dofs: Floats, context: Context) -> Floats:
            # An integrand in x and t may sharpen, so its grid is chosen anew as time doubles.
            grid, function = up_to(2.0 ** np.frexp(context.time)[1] if moving else 1.0)
            values = values_of(grid, dofs.reshape(len(dofs), len(fields), -1), fields)
            return grid.integrate(function(values, len(dofs), context))

        return of_finite_paths(observe)

    def squared_distances(self, coarse: "Galerkin") -> Callable[[Floats, Floats], Floats]:
        shape, laplacian = self.span.shape, self.span.eigenvalues([1.0] * self._nodes.dimension)
        numbers = np.indices(coarse.span.shape).reshape(len(shape), -1)
        shared = np.ravel_multi_index(tuple(numbers), shape)

        def distances(coarse_dofs: Floats, dofs: Floats) -> Floats:
            gap = dofs.copy()
            gap[:, shared] -= coarse_dofs
            return np.stack([np.vecdot(gap, gap), np.vecdot(gap, laplacian * gap)])

        return summed_over_fields(distances, self._equation)

    def quadrature(self) -> Quadrature:
        return self.sites.domain()

    @property
    def sites(self) -> SeriesSites:
        return SeriesSites(self.span, self._nodes, self.nodal)

    @cached_property
    def _to_nodes(self) -> list[AxisMap]:
        parts = zip(self.span.axes, self.span.shape, self._nodes.cells, strict=True)
        return [on_nodes(*part) for part in parts]

    def _projection(
        self, number: int, data: InitialField | None
    ) -> Callable[[int, PathNumbers], Floats]:
        """The map from a seed and paths to a field's initial dofs. An auxiliary field gets 0."""
        if data is None:
            return lambda _, paths: np.zeros((len(paths), self.span.size))
        # All paths and seeds share one grid, so that none depends on which others are run.
        grid = grid_for_function(self.span, lambda points: data(points, 0, 0), once=not data.random)
        sampled, points = partial(data, seed=0, path=0), grid.points()
        values = sampled(points)
        self._ranges[number] = np.array([values.min(), values.max()])
        if data.expression is None and warn_of_draws_at_each_point(data, points[0]):
            del self._ranges[number]
        elif data.expression is None or is_rough(data.expression):
            warn_if_missed(Profile(sampled, formula_on_path(data, 0, 0)), grid, data.key)

        first = grid.project(values.reshape(1, *grid.shape))

        def project(seed: int, path: int) -> Floats:
            if seed == path == 0:  # The set-up asks for this path several times.
                return first
            return grid.project(data(grid.points(), seed, path).reshape(1, *grid.shape))

        if data.random:
            return lambda seed, paths: np.concatenate([project(seed, path) for path in paths])
        return lambda _, paths: np.tile(first, (len(paths), 1))


def boundary_kind(equation: FieldEquation, dimension: int) -> Kind:
    """The one homogeneous condition that all fields have on all sides."""
    first, *others = (_kind(field, dimension) for field in equation.unknowns)
    if any(kind is not first for kind in others):
        raise InputError(
            "boundary differs from field to field, but Spectral has one basis for all. "
            f"Give them the same condition, {_INSTEAD}",
            "boundary",
        )
    return first


def _kind(field: Field, dimension: int) -> Kind:
    """The one homogeneous condition that a field has on all sides. Raises InputError otherwise."""
    sides = [side for pair in SIDES[:dimension] for side in pair]
    parts = {condition.part for condition in field.conditions}
    given = f"boundary = {shown(field.describe_boundary())}"
    if unknown := sorted(parts - {*sides, REST}):
        message = f"{given} names {unknown[0]!r}, which is no side of this box."
        raise InputError(f"{message} Choose from: {', '.join([*sides, REST])}.", "boundary")
    if field.boundary_kind is None or not (REST in parts or parts == set(sides)):
        raise InputError(
            f"{given} is not one condition on all sides, which Spectral needs. "
            f"Give 'dirichlet', 'neumann' or 'periodic', {_INSTEAD}",
            "boundary",
        )
    if any(condition.value != 0 for condition in field.conditions):
        raise InputError(
            f"{given} is not zero, but the sines of Spectral are zero there. "
            f"Solve for u minus a function with these boundary values, {_INSTEAD}",
            "boundary",
        )
    return field.boundary_kind


def require_in_scope(equation: FieldEquation, terms: Terms, noises: int) -> None:
    """Refuse by name whatever has no meaning without a mesh."""
    refuse_mesh_coefficients([each.integrand for each in equation.integrals], "drift", NO_CELLS)
    derivatives = [symbol for number in range(noises) for symbol in gradient_of(Increment(number))]
    for key, group in (("drift", terms.drift), ("diffusion", terms.noise)):
        refuse_mesh_coefficients((term.integrand for term in group), key, NO_CELLS)
        for term in group:
            faults = {
                "an integral over the facets between cells (dS)": term.is_interior,
                "a Flux, or an integral over the boundary (ds)": term.facets is not None,
                "the gradient of dW": term.integrand.has(*derivatives),
            }
            for fault in filter(faults.__getitem__, faults):
                raise InputError(
                    f"{key} has {fault}, which Spectral cannot treat. Remove it, {_INSTEAD}", key
                )
    if equation.drops_second_derivatives:
        raise InputError(
            "the form has a second derivative, which Spectral cannot treat. Integrate it by "
            f"parts, {_INSTEAD}",
            "drift",
        )
    if any(field.function is not None for field in equation.unknowns):
        raise InputError(
            "initial is a DOLFINx Function, which Spectral cannot project. "
            f"Give an expression or a Python function, {_INSTEAD}",
            "initial",
        )
    if any(field.nodal for field in equation.unknowns):
        raise InputError(
            f"initial is Nodal, but Spectral has no nodes. Give the data itself, {_INSTEAD}",
            "initial",
        )


def warn_if_missed(profile: Profile, grid: Grid, name: str, allowed: float = _ALLOWED) -> bool:
    """Warn if the grid misses over the share `allowed` of a function. Return whether it does."""
    bounds = tuple((axis.start, axis.start + axis.length) for axis in grid.span.axes)
    found = integrate(profile, Box(bounds, (4,) * len(bounds)).triangulation())
    values = np.nan_to_num(profile.values(grid.points()), posinf=0, neginf=0)
    total, scale = found.loads.sum(), found.variation + 1e-9 * found.magnitude
    variation = grid.weights @ abs(values - total / grid.weights.sum())
    missed = max(abs(grid.weights @ values - total), 0.7 * found.variation - variation)
    if too_much := bool(missed > allowed * scale > 0):
        warn_of_missed(name, float(missed / scale), found.finest, _FIX)
    return too_much


def warn_of_narrow_coefficients(
    span: Span, equation: FieldEquation, key: str, terms: Sequence[Term], t_end: float
) -> None:
    """Warn of the first factor in these terms that falls between the points of its grid."""
    seen: set[sympy.Expr] = set()
    noises = range(len(equation.noises(len(span.axes))))
    increments = dict.fromkeys(map(Increment, noises), sympy.S.One)
    for term in terms:
        integrand = replaced(term.integrand, increments)
        for written, tested in rough_factors(term, t_end):
            if tested not in seen:
                seen.add(tested)
                grid = grid_for(span, [(integrand, term.axis)], equation.symbols, t_end, [span])
                allowed = _ALLOWED if term.axis is None else MISSED
                if warn_if_missed(Profile.of(tested), grid, named(key, written), allowed):
                    return
