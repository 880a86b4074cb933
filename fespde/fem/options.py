"""The choices that `FiniteElements` offers, and the sizes at which its methods change."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum


class EngineChoice(StrEnum):
    """How a step's SNES solve is evaluated."""

    AUTO = "auto"
    BATCHED = "batched"
    ASSEMBLED = "assembled"


class NoiseAt(StrEnum):
    """Where the increment ΔW is evaluated."""

    PROJECTION = "projection"
    QUADRATURE = "quadrature"


class Mass(StrEnum):
    """The mass matrix, and with it the rule for terms that have no derivative of v."""

    CONSISTENT = "consistent"
    LUMPED = "lumped"


# The most nodes of a 2D mesh with a Cholesky factor, whose memory per node keeps growing.
LARGEST_FACTORISED = 400_000
# By dimension, the most unknowns of a system for which the assembled engine takes an LU factor.
LARGEST_LU = {1: 10**8, 2: 10**6, 3: 40_000}


@dataclass(frozen=True)
class Thresholds:
    """The sizes at which the methods for large meshes take over. They change only the cost.

    A test lowers them, so that a small mesh takes the ways of a large one.
    """

    lattice_matrix_entries: int = 2**24
    """The most entries of a noise's nodes × modes matrix that is kept on the mesh of a `Box`.

    Beyond them, the modes are summed anew in each step, which is as fast.
    """
    wave_matrix_entries: int = 2**26
    """The same on any other mesh of a box, where summing anew is several times slower."""
    pointwise_nodes: int = 100_000
    """From so many nodes on, the assembled engine integrates reactions with its own kernel."""
    multigrid_nodes: int = 20_000
    """From so many nodes on, a box gets geometric multigrid. On fewer a factor is still sparse."""
    coarsest_nodes: int = 500
    """Geometric multigrid coarsens until a lattice has no more nodes than this."""
    xdmf_nodes: int = 100_000
    """From so many nodes on, the ranks of a job read an XDMF file together."""
    use_hypre: bool = True
    """Whether algebraic multigrid is hypre's, if PETSc has that, and not PETSc's GAMG."""


@dataclass(frozen=True)
class ElementOptions:
    """The checked choices of a `FiniteElements`, as its discretisation needs them."""

    engine: EngineChoice
    noise_at: NoiseAt
    mass: Mass
    petsc_options: Mapping[str, object]
    thresholds: Thresholds

    @property
    def lumped(self) -> bool:
        """Whether the mass matrix is diagonal."""
        return self.mass is Mass.LUMPED
