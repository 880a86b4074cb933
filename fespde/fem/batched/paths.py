"""A batch's fields in blocks of SIMD lanes, and the kernels that work on them."""

import ctypes
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fespde.arrays import Floats
from fespde.fem.batched.system import System, structure
from fespde.fem.cell_code import cell_header, function_code, rule_code, to_lanes
from fespde.fem.snes import Verdict
from fespde.fem.step_equation import StepEquation
from fespde.model.calculus import rounding_scale
from fespde.native.library import Library, aligned_zeros, compile_library, to_c

_HERE = Path(__file__).parent
_Paths = structure(
    "blocks",
    "",
    "add_load add_drift load residual jacobian norms target best previous unsolved "
    "linear_iterations work noise",
)


@dataclass(frozen=True)
class Kernels:
    """The algebra, which is compiled once, and one equation's cell integrals."""

    algebra: Library
    integrals: Library

    @staticmethod
    def of(step: StepEquation, lanes: int | None) -> "Kernels":
        switches = {
            "HAS_IMPLICIT": step.implicit != 0,
            "HAS_EXPLICIT": step.explicit != 0,
            "HAS_NOISE": step.noise is not None,
            "NOISE_AT_POINTS": step.noise is not None and step.noise.rule is not None,
        }
        generated = [
            *(f"#define {name} {int(value)}" for name, value in switches.items()),
            cell_header(step.mesh),
            rule_code("DRIFT", step.drift_rule),
            rule_code("NOISE", step.noise_rule),
            function_code("implicit", step.implicit),
            function_code("slope", step.slope),
            function_code("rounding", rounding_scale(step.implicit)),
            function_code("explicit_drift", step.explicit),
            function_code("sigma", step.sigma),
        ]
        header = _HERE / "system.h"
        return Kernels(
            compile_library(header, _HERE / "linear.c", _HERE / "newton.c", lanes=lanes),
            compile_library(header, *generated, _HERE / "integrate.c", lanes=lanes),
        )


class Paths:
    """The `paths` of system.h. Fields have the shape (blocks, nodes, lanes)."""

    def __init__(self, system: System, kernels: Kernels, coefficients: Floats) -> None:
        self.system, self.count, self.time = system, len(coefficients), 0.0
        sizes, lanes = system.struct, kernels.algebra.lanes
        self.state = to_lanes(coefficients[:, system.order], lanes)
        blocks = len(self.state)
        self.verdict = Verdict(blocks * lanes)
        self.load, self.residual = aligned_zeros((2, *self.state.shape))
        self.jacobian = aligned_zeros((blocks, sizes.slots, lanes))
        self.linear_iterations = np.zeros(blocks * lanes, np.int64)
        self._arrays: dict[str, np.ndarray] = {
            "load": self.load,
            "residual": self.residual,
            "jacobian": self.jacobian,
            "norms": self.verdict.norms,
            "target": self.verdict.target,
            "best": np.zeros(blocks * lanes),
            "previous": np.zeros(blocks * lanes),
            "unsolved": self.verdict.unsolved,
            "linear_iterations": self.linear_iterations,
            "work": aligned_zeros((4, sizes.nodes, lanes)),
            "noise": aligned_zeros((sizes.modes + sizes.noise_rows + 1, lanes)),
        }
        pointers = {name: array.ctypes.data for name, array in self._arrays.items()}
        for name in ("add_load", "add_drift"):
            function = getattr(kernels.integrals.handle, name)
            pointers[name] = ctypes.cast(function, ctypes.c_void_p).value or 0
        struct = _Paths(blocks, **pointers)
        self._begin = kernels.algebra.bind("begin", sizes, struct, self.state, self.count)
        self._correct = kernels.algebra.bind("correct", sizes, struct, self.state)
        self._evaluate = kernels.algebra.bind("evaluate", sizes, struct)

    def begin(self, increments: Floats, start: float, end: float) -> None:
        """Make the load of the step from `start` to `end`."""
        self._begin(to_c(np.ascontiguousarray(increments, float)), ctypes.c_double(start))
        self.time = end

    def evaluate(self, state: Floats) -> None:
        """Make the residual, the Jacobian and the norms at `state`."""
        self._evaluate(to_c(state), ctypes.c_double(self.time))

    def correct(self, correction: Floats) -> None:
        """Write the Newton correction, and leave the residual at the corrected state."""
        self._correct(to_c(correction), ctypes.c_double(self.time))

    def coefficients(self) -> Floats:
        by_path = self.state[:, self.system.position].transpose(0, 2, 1)
        return np.array(by_path, order="C").reshape(-1, by_path.shape[2])[: self.count]
