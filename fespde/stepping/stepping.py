"""How an equation is stepped: the time grid, the scheme and the Newton tolerance."""

from dataclasses import dataclass, field

from fespde.equations.equation import Equation
from fespde.errors import InputError
from fespde.stepping.grid import TimeGrid
from fespde.stepping.schemes.catalogue import DEFAULT, checked_scheme
from fespde.stepping.schemes.scheme import Scheme
from fespde.stepping.stopping import Newton


@dataclass(frozen=True)
class Stepping:
    """The three independent choices that, with a discretisation, decide a numerical solution."""

    grid: TimeGrid
    scheme: Scheme = DEFAULT
    newton: Newton = field(default_factory=Newton)
    modes: int | None = None
    """If given, only the first so many Brownian motions of each noise act."""

    @staticmethod
    def checked(
        equation: Equation,
        t_end: object,
        steps: object,
        scheme: object,
        solver: object,
        step_size: object = None,
        t_start: float = 0.0,
    ) -> "Stepping":
        """Make the choices from the arguments of a public function."""
        if not isinstance(solver, Newton | None):
            message = f"solver = {solver!r} is not understood. Give fs.Newton(tolerance=1e-8)."
            raise InputError(message, "solver")
        grid = TimeGrid.checked(t_end, steps, step_size, t_start)
        return Stepping(grid, checked_scheme(scheme, equation), solver or Newton())
