"""Backward, explicit and tamed Euler for SODEs: compiled from formulas, or else in NumPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fespde.arrays import Floats, Ints
from fespde.dense.kernel import Kernel
from fespde.dense.newton import ImplicitStep, solve_step
from fespde.dense.system import System
from fespde.errors import StepFailure
from fespde.model.stepping import Effort, Stepping
from fespde.native.library import aligned_zeros, to_c

_MOST_PLAIN_ITERATIONS = 50


def batch_size(width: int) -> int:
    """Enough paths to hide Python's share of a step, and few enough to stay in the cache."""
    return max(64, 4096 >> (width - 1).bit_length())


@dataclass(frozen=True)
class DenseStepper:
    """One scheme on one time grid."""

    system: System
    stepping: Stepping
    kernel: Kernel | None

    @property
    def batch_size(self) -> int:
        return batch_size(max(self.system.size, self.system.equation.modes))

    def start(self, coefficients: Floats) -> "NumPyBatch":
        if self.kernel is None:
            return NumPyBatch(self.system, self.stepping, coefficients)
        return CompiledBatch(self.system, self.stepping, coefficients, self.kernel)

    def describe(self) -> dict[str, Any]:
        equation = self.system.equation
        choices = {"engine": "numpy" if self.kernel is None else "compiled"}
        if self.stepping.scheme.implicit:
            untraced = "differenced" if equation.jacobian is None else "given"
            choices["jacobian"] = untraced if equation.b is None else "exact"
        return choices


class NumPyBatch:
    """Paths of any equation."""

    def __init__(self, system: System, stepping: Stepping, coefficients: Floats) -> None:
        self.system, self.stepping, self.effort = system, stepping, Effort()
        self.states = aligned_zeros(coefficients.shape[::-1])
        self.states[:] = coefficients.T

    def coefficients(self) -> Floats:
        return self.states.T.copy()

    def step(self, index: int, increments: Floats) -> None:
        if self.stepping.scheme.implicit:
            self._solve(index, increments, np.arange(self.states.shape[1]))
            return
        alive = np.flatnonzero(np.isfinite(self.states).all(axis=0))
        if not len(alive):
            return
        states, time = self.states[:, alive], self.stepping.time(index)
        with np.errstate(all="ignore"):
            move = self.stepping.step_size * self.system.equation.drift_map(states, time)
            if self.stepping.scheme.tamed:
                move /= 1 + np.hypot.reduce(abs(move), axis=0)
            kick = self.system.noise_term(states, time, increments[:, alive])
            self.states[:, alive] = states + move + kick

    def _solve(self, index: int, increments: Floats, paths: Ints) -> None:
        """Take a backward Euler step on these paths by safeguarded Newton."""
        system, stepping, old = self.system, self.stepping, self.states[:, paths]
        end = stepping.time(index + 1)
        with np.errstate(all="ignore"):
            known = old + system.noise_term(old, stepping.time(index), increments[:, paths])
        sides = np.sign(system.denominators(old, end)) if system.denominators.parts else None
        step = ImplicitStep(system, stepping.step_size, end, known, sides)
        try:
            self.states[:, paths], iterations = solve_step(step, old, stepping.newton)
        except StepFailure as failure:
            raise StepFailure(int(paths[failure.position]), failure.reason) from None
        self._book(int(iterations.sum()), int(iterations.max()))

    def _book(self, iterations: int, most: int) -> None:
        self.effort.newton_iterations += iterations
        self.effort.linear_iterations += iterations
        self.effort.most_newton_iterations = max(self.effort.most_newton_iterations, most)


class CompiledBatch(NumPyBatch):
    """Paths in the kernel's lanes. The few steps that need safeguards are left to NumPy."""

    def __init__(
        self, system: System, stepping: Stepping, coefficients: Floats, kernel: Kernel
    ) -> None:
        super().__init__(system, stepping, coefficients)
        paths, newton = len(coefficients), stepping.newton
        self._hard, self._counts = np.zeros(paths, np.int64), np.zeros(2, np.int64)
        matrix = aligned_zeros((kernel.matrix_entries, kernel.library.lanes))
        limit = min(newton.max_iterations, _MOST_PLAIN_ITERATIONS)
        workspace = (self._hard, self._counts, matrix, newton.tolerance, limit)
        self._step = kernel.library.bind("step", self.states, paths, stepping.step_size, *workspace)

    def step(self, index: int, increments: Floats) -> None:
        start, end = self.stepping.time(index), self.stepping.time(index + 1)
        hard = self._step(to_c(increments), to_c(start), to_c(end))
        self._book(*self._counts.tolist())
        if hard:
            self._solve(index, increments, self._hard[:hard])
