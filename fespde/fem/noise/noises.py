"""An equation's noises on a mesh, the quadrature rules that they impose, and their moments."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy

from fespde.discretisation.motions import acting, infinite_variance, series_moment
from fespde.equations.coefficients import Moment, moments_in
from fespde.equations.fields import WienerProcess
from fespde.equations.terms import VERTEX_RULE, Term
from fespde.errors import InputError
from fespde.expressions.symbols import increments_in
from fespde.fem.boundary import Constraints
from fespde.fem.function_spaces import MassMatrix
from fespde.fem.noise.discrete_noise import DiscreteNoise, ProjectedNoise, sampled_noise
from fespde.fem.noise.domain import MeshDomain
from fespde.fem.noise.white_noise import CellNoise, inner_rule
from fespde.fem.options import ElementOptions, NoiseAt
from fespde.fem.rules import integrand_degree, rule
from fespde.mesh.triangulation import Triangulation
from fespde.noise.covariance import NoiseBasis
from fespde.runtime.arrays import Floats

type Bases = tuple[NoiseBasis | None, ...]
"""The basis of each noise, or None for one that is white."""


def bases_on(processes: Sequence[WienerProcess], constraints: Sequence[Constraints]) -> Bases:
    """The modes of each process as functions. This is collective on the team.

    Copies of a noise under the same boundary conditions share one basis.
    """
    made: dict[tuple[int, Constraints], NoiseBasis] = {}
    keys = [(id(each.covariance), constraints[each.field]) for each in processes]
    for key, each in zip(keys, processes, strict=True):
        if not each.white and key not in made:
            domain = MeshDomain.of(key[1])
            with key[1].mesh.team.together():
                made[key] = each.covariance.basis(domain)
    return tuple(made.get(key) for key in keys)


def discrete_noises(
    terms: Sequence[Term],
    bases: Bases,
    mass: MassMatrix,
    fields: Sequence[sympy.Symbol],
    options: ElementOptions,
) -> tuple[DiscreteNoise, ...]:
    """The increment ΔW of each process on the mesh. There are none without noise `terms`.

    Sampled noises all get the finest of their rules, so that one term may have several.
    """
    mesh = mass.mesh.unfolded
    if not terms:
        return ()
    made: dict[int, DiscreteNoise] = {
        id(each): ProjectedNoise(each, mass, options.thresholds) for each in bases if each
    }
    if options.noise_at is NoiseAt.QUADRATURE and made:
        degree = max(integrand_degree(each.integrand, fields, 1) for each in terms)
        sampled = {id(each): sampled_noise(each, mesh, degree) for each in bases if each}
        finest = max((each.rule for each in sampled.values()), key=lambda each: each.degree)
        made = {key: replace(each, rule=finest) for key, each in sampled.items()}
    white = CellNoise(
        mesh, rule(mesh.dimension, VERTEX_RULE) if options.lumped else inner_rule(mesh.dimension)
    )
    return tuple(made.get(id(each), white) for each in bases)


def sampling_degree(term: Term, noises: Sequence[DiscreteNoise]) -> int | None:
    """The degree of the rule that a term must have, or None if it may have any.

    A sampled or white ΔW, and its moments, are known only at the points of its rule.
    """
    moments = (factor for each in moments_in(term.integrand) for factor in each.factors)
    degrees = []
    for factor in (*increments_in(term.integrand), *moments):
        if (sampling := noises[factor.noise].rule) is not None:
            if factor in increments_in(term.integrand) and (
                factor.axis is not None or term.facets is not None
            ):
                raise _only_inside_cells(white=isinstance(noises[factor.noise], CellNoise))
            degrees.append(sampling.degree)
    return min(degrees, default=None)


def _only_inside_cells(white: bool) -> InputError:
    cause, fix, key = 'noise_at = "quadrature"', 'Use noise_at = "projection".', "noise_at"
    if white:
        cause, fix, key = "noise = WhiteNoise()", "Give it a number of modes.", "noise"
    return InputError(
        f"{cause} gives dW at points inside the cells alone, but the diffusion has its gradient, "
        f"or has it on the boundary or on facets. {fix}",
        key,
    )


_ENTRIES_AT_ONCE = 2**21


class NoiseMoments:
    """The second moments of the noises as they are discretised, at the points of rules.

    A projected noise has the variance Σ λ_k (P g_k)², which on a coarse mesh is far from Σ λ_k
    g_k².
    """

    def __init__(
        self, noises: Sequence[DiscreteNoise], mesh: Triangulation, modes: int | None = None
    ) -> None:
        self._noises, self._mesh, self._modes = noises, mesh, modes
        self._corners: dict[DiscreteNoise, Floats] = {}

    def of_first(self, modes: int | None) -> "NoiseMoments":
        """The moments with only so many modes of each noise, if that is given."""
        return self if modes is None else NoiseMoments(self._noises, self._mesh, modes)

    def at_points(self, moment: Moment, degree: int) -> Floats:
        """A moment at the points of a rule, shape (cells, points). This is collective."""
        mesh, noise = self._mesh.unfolded, self._noises[moment.noise]
        if isinstance(noise, CellNoise):
            raise infinite_variance()
        chosen = rule(mesh.dimension, degree)
        if mesh.dimension < mesh.ambient_dimension and any(
            e.axis is not None for e in moment.factors
        ):
            raise InputError(
                'calculus = "stratonovich" cannot be used with a derivative in the noise term on '
                "a curve or a surface, where the curvature would count. Give the Itô form.",
                "calculus",
            )
        if not isinstance(noise, ProjectedNoise):
            values = series_moment(
                acting([noise.basis], self._modes)[0], moment, chosen.points(mesh)
            )
            return values.reshape(len(mesh.cells), -1)
        first, second = (
            chosen.barycentric if each.axis is None else mesh.gradients[:, None, :, each.axis]
            for each in moment.factors
        )
        values = np.vecdot(first @ self._between_corners(noise), second)
        return np.broadcast_to(values, (len(mesh.cells), len(chosen.weights)))

    def _between_corners(self, noise: ProjectedNoise) -> Floats:
        """The covariances of ΔW at each cell's nodes, shape (cells, vertices, vertices)."""
        if noise not in self._corners:
            cells, modes = self._mesh.cells, len(noise.basis.eigenvalues)
            total, used = np.zeros((*cells.shape, cells.shape[1])), min(self._modes or modes, modes)
            most = max(_ENTRIES_AT_ONCE // (self._mesh.cell_share.total * cells.shape[1]), 8)
            for first in range(0, used, most):
                width = min(most, used - first)
                if noise.streamed:
                    values = noise.field(np.eye(modes, width, -first))[cells]
                else:
                    values = noise.matrix[:, first : first + width][cells]
                total += values @ values.swapaxes(1, 2)
            self._corners[noise] = total
        return self._corners[noise]
