"""A batch's fields in blocks of SIMD lanes, and the kernels that work on them."""

import ctypes

import numpy as np

from fespde.arrays import Floats
from fespde.methods.fem.batched.kernels import Kernels
from fespde.methods.fem.batched.system import System, structure
from fespde.methods.fem.cell_code import to_lanes
from fespde.methods.fem.snes import Verdict, reason
from fespde.native.library import aligned_zeros, to_c

_Paths = structure(
    "blocks",
    "",
    "add_load add_drift load residual jacobian norms target best previous unsolved "
    "linear_iterations noise work trial",
)


class Paths:
    """The `paths` of system.h. Fields have the shape (blocks, nodes, lanes)."""

    def __init__(self, system: System, kernels: Kernels, coefficients: Floats) -> None:
        self.system, self.count, self.time = system, len(coefficients), 0.0
        self.state = to_lanes(coefficients[:, system.order], kernels.algebra.lanes)
        blocks, nodes, lanes = self.state.shape
        self.verdict = Verdict(blocks * lanes)
        self.load, self.residual = aligned_zeros((2, *self.state.shape))
        self.linear_iterations = np.zeros(blocks * lanes, np.int64)
        self._arrays: dict[str, np.ndarray] = {
            "load": self.load,
            "residual": self.residual,
            "norms": self.verdict.norms,
            "target": self.verdict.target,
            "best": np.zeros(blocks * lanes),
            "previous": np.zeros(blocks * lanes),
            "unsolved": self.verdict.unsolved,
            "linear_iterations": self.linear_iterations,
            "trial": aligned_zeros((nodes, lanes)),
            "noise": aligned_zeros((blocks, system.noise_size + 1, lanes)),
        }
        self.use(kernels)

    def use(self, kernels: Kernels) -> None:
        """Go on with these kernels. The Jacobian is then blank until the next evaluation."""
        blocks, nodes, lanes = self.state.shape
        self.real = kernels.real
        pack = kernels.algebra.call("pack_size")
        packs, width = -(-blocks // pack), pack * lanes
        self.jacobian = aligned_zeros((packs, self.system.slot_count, width), self.real)
        work = aligned_zeros((4, nodes, width), self.real)
        self._arrays |= {"jacobian": self.jacobian, "work": work}
        pointers = {name: array.ctypes.data for name, array in self._arrays.items()}
        for name in ("add_load", "add_drift"):
            function = getattr(kernels.integrals.handle, name)
            pointers[name] = ctypes.cast(function, ctypes.c_void_p).value or 0
        structs = self.system.struct(self.real), _Paths(blocks, **pointers)
        self._begin = kernels.algebra.bind("begin", *structs, self.state, self.count)
        self._correct = kernels.algebra.bind("correct", *structs, self.state)
        self._evaluate = kernels.algebra.bind("evaluate", *structs)
        record = (self.verdict.limits, self.verdict.first, self.verdict.iterations)
        self._judge = kernels.algebra.bind("judge", structs[1], *record)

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

    def judge(self, iteration: int) -> int:
        """As the verdict's own method."""
        return reason(self._judge(ctypes.c_int64(iteration)))

    def coefficients(self) -> Floats:
        by_path = self.state[:, self.system.position].transpose(0, 2, 1)
        return np.array(by_path, order="C").reshape(-1, by_path.shape[2])[: self.count]
