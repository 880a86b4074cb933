"""All that a scheme knows of an equation and a method."""

from typing import Protocol

from fespde.arrays import Floats


class Operator(Protocol):
    """An equation that is discrete in space: mass(du) = drift(u, t) dt + noise(u, t, dW).

    A state `u` is a batch of paths, in a layout that is the method's own. The results of `mass`,
    `drift`, `reaction` and `noise` are new arrays, to be added, scaled and given to a solve.
    Boundary values and auxiliary fields are set by the solves.
    """

    def mass(self, u: Floats) -> Floats:
        """(u, v) for every test function v. For an SODE and for sines it equals u."""

    def drift(self, u: Floats, t: float) -> Floats:
        """The whole drift, the Laplacian included."""

    def noise(self, u: Floats, t: float, dW: Floats, milstein: float = 0.0) -> Floats:
        """The noise term, for Brownian increments of shape (modes, paths).

        With `milstein` the time that they span, it includes ½ σ′σ (ΔW² − E ΔW²).
        """

    def solve(self, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        """The w with mass(w) − a·drift(w, t) = known, by Newton's method from `guess`."""

    def reaction(self, u: Floats, t: float, taming: float = 0.0) -> Floats:
        """The drift b without its fluxes, as b / (1 + taming·|b|). An SODE has no fluxes."""

    def solve_fluxes(self, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        """As `solve`, with the drift's fluxes alone: what stands under div or laplace."""

    def remember(self, value: Floats) -> Floats | None:
        """Keep a state or a sum of terms. Returns what this call kept a step ago; at first None."""

    def flow(self, u: Floats, t: float, tau: float) -> Floats:
        """The state that the reaction alone makes of u between t and t + tau."""

    def propagate(self, u: Floats, t: float, tau: float, source: Floats, noise: Floats) -> Floats:
        """The state at t + tau under linear fluxes, a fixed reaction and this step's noise term."""
