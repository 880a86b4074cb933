"""Backward, explicit and tamed Euler for SODEs: compiled from formulas, or else in NumPy."""

import ctypes
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fespde.arrays import Floats, Ints
from fespde.errors import StepFailure
from fespde.methods.sode.kernel import Kernel
from fespde.methods.sode.newton import ImplicitStep, solve_step
from fespde.methods.sode.system import System
from fespde.native.library import aligned_zeros
from fespde.solvers.stepping import Effort, Stepping

_MOST_PLAIN_ITERATIONS = 50
_FEWEST_FOR_CHORD = 8


def batch_size(width: int) -> int:
    """Enough paths to hide Python's share of a step, and few enough to stay in the cache."""
    return max(64, 8192 >> (width - 1).bit_length())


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
            return NumPyBatch(self.system, self.stepping, coefficients, self._chord)
        return CompiledBatch(self.system, self.stepping, coefficients, self.kernel)

    @cached_property
    def _chord(self) -> Floats | None:
        """For a large system: its state is fixed by the equation, so no path affects another."""
        system = self.system
        if system.size < _FEWEST_FOR_CHORD or not self.stepping.scheme.implicit:
            return None
        with np.errstate(all="ignore"):
            state = system.equation.x0(0, range(1)).T
            jacobian = system.jacobian(state, self.stepping.time(1), 1.0)[0]
            try:
                return np.linalg.inv(np.eye(system.size) - self.stepping.step_size * jacobian)
            except np.linalg.LinAlgError:
                return None

    def describe(self) -> dict[str, Any]:
        equation = self.system.equation
        choices = {"engine": "numpy" if self.kernel is None else "compiled"}
        if self.stepping.scheme.implicit:
            untraced = "differenced" if equation.jacobian is None else "given"
            choices["jacobian"] = untraced if equation.b is None else "exact"
        return choices


class NumPyBatch:
    """Paths of any equation."""

    def __init__(
        self, system: System, stepping: Stepping, coefficients: Floats, chord: Floats | None = None
    ) -> None:
        self.system, self.stepping, self.chord, self.effort = system, stepping, chord, Effort()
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
        step = ImplicitStep(system, stepping.step_size, end, known, sides, self.chord)
        try:
            self.states[:, paths], iterations = solve_step(step, old, stepping.newton)
        except StepFailure as failure:
            raise StepFailure(int(paths[failure.position]), failure.reason) from None
        self._book(int(iterations.sum()), int(iterations.max()))

    def _book(self, iterations: int, most: int) -> None:
        effort = self.effort
        effort.newton_iterations += iterations
        effort.linear_iterations += iterations
        if most > effort.most_newton_iterations:
            effort.most_newton_iterations = most


class CompiledBatch(NumPyBatch):
    """Paths in the kernel's lanes. The few steps that need safeguards are left to NumPy."""

    def __init__(
        self, system: System, stepping: Stepping, coefficients: Floats, kernel: Kernel
    ) -> None:
        super().__init__(system, stepping, coefficients)
        paths, newton = len(coefficients), stepping.newton
        self._times, self._hard = np.zeros(2), np.zeros(paths, np.int64)
        self._counts = np.zeros(2, np.int64)
        matrix = aligned_zeros((kernel.matrix_entries, kernel.library.lanes))
        limit = min(newton.max_iterations, _MOST_PLAIN_ITERATIONS)
        data = (self.states, paths, self._times, stepping.step_size)
        workspace = (self._hard, self._counts, matrix)
        self._step = kernel.library.bind("step", *data, newton.tolerance, limit, *workspace)

    def step(self, index: int, increments: Floats) -> None:
        increments = np.ascontiguousarray(increments, float)
        self._times[0], self._times[1] = self.stepping.time(index), self.stepping.time(index + 1)
        hard = self._step(ctypes.c_void_p(increments.ctypes.data))
        self._book(*self._counts.tolist())
        if hard:
            self._solve(index, increments, self._hard[:hard])
