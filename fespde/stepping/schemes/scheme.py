"""The public contracts of a scheme, and of the operator that is all it knows of an equation."""

import dataclasses
from abc import ABC, abstractmethod
from typing import ClassVar, Protocol

from fespde.runtime.arrays import Floats


class Operator(Protocol):
    """An equation that is discrete in space: mass(du) = drift(u, t) dt + noise(u, t, dW).

    A state is a batch of paths, in a layout that is the method's own. A load is a new array like
    mass(u), to be added, scaled and given to a solve. Boundary values and auxiliary fields are set
    by the solves. A term that an equation cannot have is refused before the run, by an InputError.
    """

    def mass(self, u: Floats) -> Floats:
        """(u, v) for every test function v. For an SODE and for sines it equals u.

        Args:
            u: A state.

        Returns:
            A load.
        """

    def drift(self, u: Floats, t: float) -> Floats:
        """The whole drift, the Laplacian included.

        It is Itô's drift: for a Stratonovich equation, it has the correction in it.

        Args:
            u, t: A state and its time.

        Returns:
            A load.
        """

    def noise(self, u: Floats, t: float, dW: Floats, milstein: float = 0.0) -> Floats:
        """The noise term.

        Args:
            u, t: A state and its time.
            dW: Brownian increments, shape (modes, paths).
            milstein: The time that they span, to include ½ σ′σ (ΔW² − E ΔW²).

        Returns:
            A load.
        """

    def solve(self, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        """Solve mass(w) − a·drift(w, t) = known by Newton's method.

        Args:
            known: A load.
            a: A number from 0 up. With 0 this turns a load into a state.
            t: The time of w.
            guess: The state to start from.

        Returns:
            The state w.

        Raises:
            SolverError: From the run, if a path has no sound root.
        """

    def reaction(self, u: Floats, t: float, taming: float = 0.0) -> Floats:
        """The drift b without its fluxes. An SODE has no fluxes.

        Args:
            u, t: A state and its time.
            taming: It makes b / (1 + taming·|b|) of b.

        Returns:
            A load.
        """

    def solve_fluxes(self, known: Floats, a: float, t: float, guess: Floats) -> Floats:
        """As `solve`, with the drift's fluxes alone: what stands under div or laplace.

        Args:
            known, a, t, guess: As in `solve`.

        Returns:
            A state.

        Raises:
            SolverError: From the run, if a path has no sound root.
        """

    def remember(self, value: Floats) -> Floats | None:
        """Keep something for the next step, and in checkpoints.

        Args:
            value: A state or a load.

        Returns:
            What this call kept a step ago; in the first step None.
        """

    def flow(self, u: Floats, t: float, tau: float) -> Floats:
        """Follow the reaction alone.

        Args:
            u, t: A state and its time.
            tau: For how long.

        Returns:
            The state at t + tau.
        """

    def propagate(self, u: Floats, t: float, tau: float, source: Floats, noise: Floats) -> Floats:
        """Follow linear fluxes by their exponential, as the exponential scheme does.

        Args:
            u, t: A state and its time.
            tau: For how long.
            source: The load of a reaction, which is held fixed.
            noise: The load of this step's noise term.

        Returns:
            The state at t + tau.
        """


class Scheme(ABC):
    """A rule for one time step, which runs unchanged on SODEs, finite elements and sines.

    Subclass it as a frozen dataclass, write `step`, and pass an instance as `scheme=`::

        @dataclass(frozen=True)
        class Theta(fs.Scheme):
            theta: float = 0.5

            def step(self, op, u, t, tau, dW):
                known = op.mass(u) + (1 - self.theta) * tau * op.drift(u, t) + op.noise(u, t, dW)
                return op.solve(known, self.theta * tau, t + tau, guess=u)
    """

    spatial: ClassVar[bool | None] = None
    """True if it is for SPDEs alone, and False if for SODEs alone."""
    may_blow_up: ClassVar[bool] = True
    """Whether a path that leaves the finite numbers is a result, and not an error."""
    has_theorems: ClassVar[bool] = False
    """Whether the orders that `check` guarantees are this scheme's."""
    known: ClassVar[str] = ""
    """What `check` tells the user of its order, where it has no theorems."""

    @abstractmethod
    def step(self, op: Operator, u: Floats, t: float, tau: float, dW: Floats) -> Floats:
        """Advance a batch of paths by one step, which a subclass writes.

        It must depend on nothing but its arguments and `op.remember`. It is also called
        beforehand, to see what to compile.

        Args:
            op: The `Operator` of the discrete equation.
            u: The state at `t`, in the method's own layout.
            t: The time at the start of the step.
            tau: The step's length.
            dW: The Brownian increments, shape (modes, paths).

        Returns:
            The state at t + tau.

        Raises:
            SolverError: From the run, if a solve fails. So do not catch what `op` raises.
        """

    @property
    def label(self) -> str:
        """What results and tables call it; by default the class's name and fields."""
        values = dataclasses.asdict(self) if dataclasses.is_dataclass(self) else vars(self)
        settings = ", ".join(f"{name}={value}" for name, value in values.items())
        return f"{type(self).__name__}({settings})".replace("/", "÷")
