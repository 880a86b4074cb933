"""Evenly spread, weighted points that stand for a domain, however it is meshed.

They also fix one choice among the bases that an eigensolver may return, so that a seed keeps its
meaning.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fespde.mesh.refine import refine
from fespde.mesh.triangulation import Triangulation
from fespde.runtime.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Sample:
    """A quadrature rule on a domain of some dimension."""

    points: Floats
    weights: Floats
    dimension: int

    @staticmethod
    def of_box(bounds: Floats, count: int) -> "Sample":
        """Make a rule of at least `count` points, with two Gauss points in each interval of an
        axis.
        """
        sides = bounds[:, 1] - bounds[:, 0]
        intervals = np.ones(len(sides), dtype=int)
        while np.prod(2 * intervals) < count:
            widths = sides / intervals
            intervals += widths > 0.999 * widths.max()
        gauss = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
        axes = [(np.arange(n)[:, None] + gauss).ravel() / n for n in intervals]
        unit = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(sides))
        weights = np.full(len(unit), sides.prod() / len(unit))
        return Sample(bounds[:, 0] + sides * unit, weights, len(sides))

    @staticmethod
    def of_mesh(mesh: Triangulation, count: int) -> "Sample":
        """Make a rule of about `count` points.

        A grid cuts the domain into pieces, and the points are their centres of mass.
        """
        share = mesh.measures.sum() / count
        centres, measures = [], []
        rest = mesh
        while True:
            small = rest.measures <= share / 2
            centres.append(rest.points[rest.cells[small]].mean(axis=1))
            measures.append(rest.measures[small])
            if small.all():
                break
            rest = refine(Triangulation(rest.points, rest.cells[~small]))
        points, weights = np.concatenate(centres), np.concatenate(measures)
        # The offset keeps the centres of a regular mesh off the cubes' faces.
        cubes = ((points - mesh.bounds[:, 0]) / share ** (1 / mesh.dimension) + 0.0137).astype(int)
        keys = np.ravel_multi_index(tuple(cubes.T), tuple(cubes.max(axis=0) + 1))
        cube = np.unique(keys, return_inverse=True)[1]
        totals = np.bincount(cube, weights).astype(float)
        moments = np.column_stack([np.bincount(cube, weights * axis) for axis in points.T])
        return Sample(moments / totals[:, None], totals, mesh.dimension)

    @property
    def measure(self) -> float:
        return float(self.weights.sum())

    def spread_out(self, count: int) -> Floats:
        """Choose `count` of the points, each as far as possible from those before it."""
        # On a lattice, so that neither round-off nor the unit of length breaks a tie.
        shifted = self.points - self.points.min(axis=0)
        lattice = np.rint(shifted.T * (2**24 / shifted.max())).astype(np.int64, order="C")
        squares = np.full(len(self.points), 2**62)
        chosen = []
        for _ in range(min(count, len(self.points))):
            chosen.append(int(squares.argmax()))
            squares = np.minimum(squares, ((lattice - lattice[:, chosen[-1], None]) ** 2).sum(0))
        return self.points[chosen]

    def wavenumber(self, evaluate: Callable[[Floats], Floats]) -> float:
        """An estimate of the highest wavenumber in some functions, from ‖∇g‖ / ‖g‖."""
        points = self.points[:: (len(self.points) // 1000) | 1]
        step = 0.01 * (self.measure / len(self.points)) ** (1 / self.dimension)
        values = evaluate(points)
        shifts = step * np.eye(points.shape[1])
        gradients = sum(((evaluate(points + shift) - values) ** 2).sum(axis=0) for shift in shifts)
        norms = (values**2).sum(axis=0)
        return float(np.sqrt(np.max(gradients / np.where(norms > 0, norms, 1))) / step)


REPEATED = 1e-6
"""Eigenvalues within this share of each other count as one."""


def canonical_rotation(eigenvalues: Floats, values: Floats, sample: Sample) -> Floats:
    """The orthogonal R for which `values @ R` does not depend on the solver's signs and rotations.

    `values` holds the eigenfunctions at the sample's points, in the order of the sorted
    eigenvalues, with all of each eigenspace. In each eigenspace the basis chosen is the one
    nearest to some fixed plane waves.
    """
    apart = np.abs(np.diff(eigenvalues)) > REPEATED * np.abs(eigenvalues[1:])
    centre = sample.weights @ sample.points / sample.measure
    rotation = np.zeros((len(eigenvalues), len(eigenvalues)))
    for cluster in np.split(np.arange(len(eigenvalues)), np.flatnonzero(apart) + 1):
        waves = _plane_waves(cluster + 1, sample.points - centre, sample)
        left, _, right = np.linalg.svd(values[:, cluster].T @ (sample.weights[:, None] * waves))
        rotation[np.ix_(cluster, cluster)] = left @ right
    return rotation


def _plane_waves(numbers: Ints, points: Floats, sample: Sample) -> Floats:
    """Evaluate the plane waves with these numbers at the points.

    Wave k is about as long as mode k, so that it is far from orthogonal to it. Its direction and
    phase are irrational, so that no symmetry of the domain cancels it.
    """
    turns = np.multiply.outer(np.sqrt([2, 3, 5, 7]), numbers) % 1
    directions = turns[1 : 1 + points.shape[1]] - 0.5
    wavenumbers = np.pi * (numbers / sample.measure) ** (1 / sample.dimension)
    vectors = directions / np.linalg.norm(directions, axis=0) * wavenumbers
    return np.cos(points @ vectors + 2 * np.pi * turns[0])
