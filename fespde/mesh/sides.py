"""What can be prescribed on a side of a domain."""

from enum import StrEnum


class Kind(StrEnum):
    """The kinds of boundary condition."""

    DIRICHLET = "dirichlet"
    NEUMANN = "neumann"
    PERIODIC = "periodic"
