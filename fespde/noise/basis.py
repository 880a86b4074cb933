"""The Karhunen–Loève basis of a Q-Wiener process, W = Σ √λ_k g_k β_k."""

from typing import Protocol

from fespde.runtime.arrays import Floats

CLOSED_FORM, COMPUTED = 1e-8, 1e-3
"""Accuracies. A computed mode is costly to evaluate, and smooth only piece by piece."""


class NoiseBasis(Protocol):
    """The first eigenpairs of Q, as functions, so that every mesh and method can share them."""

    @property
    def eigenvalues(self) -> Floats:
        """λ_k, shape (modes,)."""

    @property
    def dropped_trace(self) -> float | None:
        """The share of Σλ_k in the modes left out: 1 if the sum diverges, None if unknown."""

    @property
    def wavenumber(self) -> float:
        """2π over the shortest wavelength in any g_k. It decides the quadrature."""

    @property
    def accuracy(self) -> float:
        """The relative error that is worth reaching in an integral of the last g_k."""

    def evaluate(self, points: Floats) -> Floats:
        """g_k at points (n, d), shape (n, modes)."""
