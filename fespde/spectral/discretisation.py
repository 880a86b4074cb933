"""An equation projected onto a span of eigenfunctions. All of it is rank-local."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import sympy

from fespde.diagnostics.assumptions import growth_rate
from fespde.diagnostics.initial_data import Overshoot, reviewed, warn_of_draws_at_each_point
from fespde.diagnostics.narrow_data import Profile, is_rough
from fespde.discretisation.geometry import Geometry, Quadrature
from fespde.discretisation.motions import Motions, acting, dropped_share, warn_of_no_limit
from fespde.discretisation.observers import of_finite_paths, summed_over_fields
from fespde.equations.coefficients import MeshValues, refuse_mesh_coefficients
from fespde.equations.fields import FieldEquation
from fespde.equations.initial import InitialField, formula_on_path
from fespde.equations.terms import Terms
from fespde.errors import InputError
from fespde.expressions.coefficient import Context
from fespde.expressions.symbols import COORDINATES, t
from fespde.mesh.box import Box
from fespde.noise.covariance import Axis, NoiseBasis
from fespde.noise.laplacian import BoxDomain
from fespde.runtime.arrays import Floats, PathNumbers
from fespde.spectral import scope
from fespde.spectral.data import warn_if_missed, warn_of_narrow_coefficients
from fespde.spectral.derived import DerivedTerms
from fespde.spectral.engine import SpectralEngine
from fespde.spectral.grid import Grid, SeriesSites, Span, determined, from_nodes
from fespde.spectral.integrands import grid_for, grid_for_function
from fespde.spectral.pointwise import GridFunction, values_of
from fespde.spectral.transforms import AxisMap, on_nodes
from fespde.spectral.white_noise import SpanModes
from fespde.stepping.engine import (
    Engine,
    EngineSettings,
    Observer,
    Semidiscrete,
)
from fespde.stepping.integrals import Integral, first_variation


class Galerkin:
    """Each field's dofs are those of the orthonormal eigenfunctions, as `Span` has them."""

    def __init__(
        self,
        equation: FieldEquation,
        nodes: Box,
        shape: tuple[int, ...],
        noise_from: "Galerkin | None",
    ) -> None:
        self._equation, self._nodes, self._terms = equation, nodes, equation.terms(nodes.dimension)
        kind, self._bounds = (
            scope.boundary_kind(equation, nodes.dimension),
            np.array(nodes.bounds, float),
        )
        drivers = equation.noises(nodes.dimension)
        scope.require_in_scope(equation, self._terms, len(drivers))
        self.span = Span(tuple(Axis(low, high - low, kind) for low, high in nodes.bounds), shape)
        self._series: dict[int, NoiseBasis] = noise_from._series if noise_from else {}
        """By the identity of the covariance."""
        for each in drivers:
            if not each.white and id(each.covariance) not in self._series:
                self._series[id(each.covariance)] = each.covariance.basis(
                    BoxDomain(self._bounds, kind)
                )
        self._white = {
            k: SpanModes.of(self.span, each.axis) for k, each in enumerate(drivers) if each.white
        }
        self.bases = tuple(
            self._white.get(k) or self._series[id(each.covariance)]
            for k, each in enumerate(drivers)
        )
        self.motions = Motions(
            tuple(len(each.eigenvalues) for each in self.bases),
            lambda number, finer: self._white[number].taken_from(finer.bases[number]),
        )
        self.modes, self.dropped_trace = sum(self.motions.counts), dropped_share(self.bases)
        if noise_from is None:
            warn_of_no_limit(equation, self._terms, drivers, nodes.dimension)
        self._ranges: dict[int, Floats] = {}
        self._projections = [
            self._projection(k, each.initial) for k, each in enumerate(equation.unknowns)
        ]
        self._advises = noise_from is None
        """Of the levels of a study, only the first warns of what its grid misses."""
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

    def observable(self, name: str, source: Any) -> Observer:
        integrand = self._equation.integrand(name, source, self._nodes.dimension)
        refuse_mesh_coefficients([integrand], f"observables.{name}", scope.NO_CELLS)
        return self._observer(integrand)

    def _observer(self, integrand: sympy.Expr) -> Observer:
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

        def distances(others: Floats, own: Floats) -> Floats:
            gap = own.copy()
            gap[:, shared] -= others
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
        """From a seed and paths to one field's dofs; zeros for an auxiliary field."""
        if data is None:
            return lambda _, paths: np.zeros((len(paths), self.span.size))
        # One grid for all paths and seeds, so that none of them depends on which others are run.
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
            if seed == path == 0:  # which a set-up asks for several times
                return first
            return grid.project(data(grid.points(), seed, path).reshape(1, *grid.shape))

        if data.random:
            return lambda seed, paths: np.concatenate([project(seed, path) for path in paths])
        return lambda _, paths: np.tile(first, (len(paths), 1))
