"""The contract of a scheme."""

import dataclasses
from abc import ABC, abstractmethod
from typing import ClassVar

from fespde.runtime.arrays import Floats
from fespde.stepping.operator_contract import Operator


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
    """What `check` says of it otherwise."""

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
        own = dataclasses.asdict(self) if dataclasses.is_dataclass(self) else vars(self)
        settings = ", ".join(f"{name}={value}" for name, value in own.items())
        return f"{type(self).__name__}({settings})".replace("/", "÷")
