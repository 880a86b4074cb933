"""One choice among the bases that an eigensolver may return, so that a seed keeps its meaning."""

import numpy as np

from fespde.noise.sample import Sample
from fespde.runtime.arrays import Floats, Ints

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
    """Wave k is about as long as mode k, so that it is far from orthogonal to it.

    Its direction and phase are irrational, so that no symmetry of the domain cancels it.
    """
    turns = np.multiply.outer(np.sqrt([2, 3, 5, 7]), numbers) % 1
    directions = turns[1 : 1 + points.shape[1]] - 0.5
    wavenumbers = np.pi * (numbers / sample.measure) ** (1 / sample.dimension)
    vectors = directions / np.linalg.norm(directions, axis=0) * wavenumbers
    return np.cos(points @ vectors + 2 * np.pi * turns[0])
