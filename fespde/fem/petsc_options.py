"""The PETSc options of a step's SNES, and what they ask for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

_SOLVER = ("snes_", "ksp_", "pc_", "mg_", "sub_", "npc_", "mat_mumps_")
_PRINTING = ("monitor", "view", "converged_reason", "converged_rate")
_STOPPING = ("snes_rtol", "snes_atol", "snes_stol", "snes_max_", "snes_convergence_test")
# A step that fails is always an error, and one that names its path.
_ALWAYS_ON = ("snes_error_if_not_converged", "ksp_error_if_not_converged")


@dataclass(frozen=True)
class PetscOptions:
    """Those without a prefix in PETSc's own database, as from PETSC_OPTIONS, and the space's."""

    values: Mapping[str, Any]
    named: tuple[str, ...]
    """Those that the space names, of which PETSc should use every one."""

    @staticmethod
    def of(given: Mapping[str, Any]) -> "PetscOptions":
        shared = PETSc.Options().getAll()
        found = {name: value or None for name, value in shared.items() if name.startswith(_SOLVER)}
        values = {}
        for name, value in (found | dict(given)).items():
            switch = str(value).lower() if _prints(name) else ""
            if name not in _ALWAYS_ON and switch != "false":
                values[name] = None if value is True or switch == "true" else value
        return PetscOptions(values, tuple(name for name in given if name in values))

    @property
    def choose_linear_solver(self) -> bool:
        """Whether PETSc needs the Jacobian's entries."""
        return not all(
            _prints(name) or name.startswith((*_STOPPING, "snes_linesearch_"))
            for name in self.values
        )

    @property
    def use_given_jacobian(self) -> bool:
        """Whether the SNES solves with our Jacobian, and not with differences or with none."""
        newton = self.values.get("snes_type", "newtonls") in ("newtonls", "newtontr", "ksponly")
        return newton and not any(name.startswith(("snes_mf", "snes_fd")) for name in self.values)

    def watch(self, solver: str) -> bool:
        """Whether something is printed about "snes" or "ksp"."""
        return any(name.startswith(solver) and _prints(name) for name in self.values)


def _prints(name: str) -> bool:
    return any(word in name for word in _PRINTING)
