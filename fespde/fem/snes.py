"""The SNES that solves a step on either finite-element engine, and the user's options for it.

Its function is the step's residual. Its line search and its convergence test are those of
`Progress`, which judges each path by itself. Every call is collective on the vectors' communicator.
"""

import ctypes
import itertools
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from fespde.errors import InputError
from fespde.runtime.arrays import Bools, Floats
from fespde.runtime.foreign import PetscKsp, PetscSnes, PetscVector
from fespde.runtime.messages import warn
from fespde.stepping.integrals import LowRankJacobian
from fespde.stepping.progress import Iterates, Line, Progress
from fespde.stepping.stopping import Status

petsc_library = ctypes.CDLL(PETSc.__file__)
"""PETSc's C functions, for the calls that petsc4py lacks. They are found through its module."""
petsc_library.SNESLineSearchSetNorms.argtypes = [ctypes.c_void_p, *[ctypes.c_double] * 3]
_LineSearchFunction = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)

_Reason, _LinearReason = PETSc.SNES.ConvergedReason, PETSc.KSP.ConvergedReason
_REASON_NAMES = {code: name for name, code in vars(_Reason).items() if name.startswith("DIVERGED")}
_REASONS = {Status.OUT_OF_ITERATIONS: _Reason.DIVERGED_MAX_IT}
_INDEFINITE = (_LinearReason.DIVERGED_INDEFINITE_MAT, _LinearReason.DIVERGED_INDEFINITE_PC)
# Each SNES has a prefix of its own, since solvers that share one would read each other's options.
_prefixes = (f"fespde{number}_" for number in itertools.count())

_SOLVER = ("snes_", "ksp_", "pc_", "mg_", "sub_", "npc_", "mat_mumps_")
_PRINTING = ("monitor", "view", "converged_reason", "converged_rate")
_STOPPING = ("snes_rtol", "snes_atol", "snes_stol", "snes_max_", "snes_convergence_test")
# These options are dropped, since a step that fails is always an error that names its path.
_ALWAYS_ON = ("snes_error_if_not_converged", "ksp_error_if_not_converged")

# A factorisation takes about as long as so many linear iterations.
_FACTORISATION_COST = 30
# Beyond this ratio of two weights, a single solve would waste more iterations than that.
_WIDEST_RATIO = 16


@dataclass(frozen=True)
class SolverOptions:
    """The PETSc options of a step's SNES, and what they ask for."""

    values: Mapping[str, object]
    """The space's `petsc_options`, and those without a prefix in PETSc's own database."""
    named: tuple[str, ...]
    """The options that the space names, of which PETSc should use every one."""

    @staticmethod
    def of(given: Mapping[str, object]) -> "SolverOptions":
        """The given options, on top of any that come from PETSC_OPTIONS."""
        shared = PETSc.Options().getAll()
        found = {name: value or None for name, value in shared.items() if name.startswith(_SOLVER)}
        values = {}
        for name, value in (found | dict(given)).items():
            switch = str(value).lower() if _prints(name) else ""
            if name not in _ALWAYS_ON and switch != "false":
                values[name] = None if value is True or switch == "true" else value
        return SolverOptions(values, tuple(name for name in given if name in values))

    @property
    def choose_linear_solver(self) -> bool:
        """Whether they may choose a linear solver, so that PETSc needs the Jacobian's entries."""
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
        """Whether they print something about the solver, which is "snes" or "ksp"."""
        return any(name.startswith(solver) and _prints(name) for name in self.values)


def _prints(option: str) -> bool:
    return any(word in option for word in _PRINTING)


class FactorAge:
    """Decides how long a preconditioner that was made for one weight a serves other weights.

    It serves until the iterations that it has needed beyond its usual ones would have paid for a
    new one. So reusing it never costs much more than the best choice in hindsight would have.
    """

    def __init__(self, weight: float) -> None:
        self.weight = weight
        """The a for which the preconditioner was made."""
        self._usual = self._wasted = 0.0

    def record(self, a: float, newton: float, linear: float) -> None:
        """Take note of a solve with the weight a, and of its Newton and linear iterations."""
        if a != self.weight:
            self._wasted = max(0.0, self._wasted + linear - self._usual * newton)
        elif newton:
            self._usual = linear / newton

    def serves(self, a: float) -> bool:
        """Whether the next solve, with the weight a, should still use the preconditioner."""
        return a == self.weight or (
            self._wasted <= _FACTORISATION_COST and are_near(a, self.weight)
        )


def are_near(a: float, other: float) -> bool:
    """Whether the matrices of two weights are alike enough to share a preconditioner."""
    return max(a, other) <= _WIDEST_RATIO * min(a, other)


class StepEquations(Iterates, Protocol):
    """An engine's side of a solve. Its arrays are this rank's entries of PETSc's vectors."""

    progress: Progress
    low_rank: LowRankJacobian | None

    def residual(self, state: Floats, out: Floats) -> None:
        """Write the residual, and enter its measures and those of the state in `progress`."""

    def add_low_rank(self, line: Line, solve: Callable[[Floats], Floats]) -> None:
        """Turn the correction of the sparse Jacobian into that of the whole, with `low_rank`.

        `solve` applies the inverse of the sparse Jacobian to another load.
        """

    def anywhere(self, holds: bool) -> bool:
        """Whether something holds on any rank that shares the vectors."""


class StepSnes:
    """Owns a SNES, and frees it and its options when it is no longer used."""

    def __init__(
        self,
        equations: StepEquations,
        connect: Callable[[PetscSnes], None],
        solution: PetscVector,
        residual: PetscVector,
        options: SolverOptions,
        defaults: Mapping[str, object],
    ) -> None:
        """`connect` gives the SNES its Jacobian and its KSP. `options` override `defaults`."""
        self._options, self._unchecked = options, bool(options.named)
        self.snes = snes = PETSc.SNES().create(solution.comm)
        self.solution, self._prefix = solution, next(_prefixes)
        self._callbacks = callbacks = _SnesCallbacks(
            equations, solution, residual, snes, options.watch("snes")
        )
        self.raised = callbacks.raised
        """A callback that C calls puts its exception here, to be raised after the solve."""
        settings, values = equations.progress.settings, {**defaults, **options.values}
        weakref.finalize(self, _release, callbacks, self._prefix, list(values))
        snes.setOptionsPrefix(self._prefix)
        snes.setType("newtonls")
        snes.setTolerances(rtol=settings.tolerance, atol=0, stol=0, max_it=settings.limit)
        snes.setMaxFunctionEvaluations(2**30)
        snes.setFunction(callbacks.function, residual)
        connect(snes)
        callbacks.searches_line = not {"snes_type", "snes_linesearch_type"} & values.keys()
        if callbacks.searches_line:
            self._search_line = _LineSearchFunction(callbacks.search_line)
            (line_search := snes.getLineSearch()).setType("shell")
            handle = ctypes.c_void_p(line_search.handle)
            petsc_library.SNESLineSearchShellSetApply(handle, self._search_line, None)
        if values:
            self._read_options(values)
        # PETSc's own tests know nothing of paths, so the one here has the last word.
        snes.setConvergenceTest(callbacks.converged)
        if equations.low_rank and options.use_given_jacobian:
            snes.ksp.setPostSolve(callbacks.after_linear_solve)
        settings.tolerance, settings.absolute, _, settings.limit = snes.getTolerances()

    @property
    def linear_iterations(self) -> int:
        """The iterations of PETSc's KSP in the last solve."""
        return int(self.snes.getLinearSolveIterations()) + self._callbacks.extra_iterations

    def solve(self, left_out: Bools | None = None) -> str:
        """Solve from the values in `solution`, but for the paths that are `left_out`.

        Each path's verdict is in the equations' `progress`. If the SNES has failed, this returns
        PETSc's name for the reason, to go into a message.
        """
        callbacks, progress = self._callbacks, self._callbacks.progress
        callbacks.begin()
        if not callbacks.searches_line:
            _forget_secants(self.snes)
        if left_out is not None:
            progress.status[left_out] = Status.NOT_FINITE
        while True:
            try:
                self.snes.solve(None, self.solution)
            except PETSc.Error as error:
                if self._unchecked and error.__cause__ is None:
                    raise self._refusal(error) from None
                raise error.__cause__ or error from None
            if self.raised:
                raise self.raised.pop()
            if callbacks.searches_line or not self._stopped_early():
                break
        if self._unchecked and self.snes.getIterationNumber():
            self._warn_of_unused_options()
        if (code := self.snes.getConvergedReason()) > 0:
            return ""
        linear_failure = code == _Reason.DIVERGED_LINEAR_SOLVE
        if linear_failure and self.snes.ksp.getConvergedReason() in _INDEFINITE:
            progress.status[progress.status == Status.GOING] = Status.INDEFINITE
        elif not np.isfinite(progress.plain).all() and not self.snes.getIterationNumber():
            progress.status[~np.isfinite(progress.plain)] = Status.NOT_FINITE
        return f" ({_REASON_NAMES.get(code, code)})"

    def _read_options(self, values: Mapping[str, object]) -> None:
        database = PETSc.Options(self._prefix)
        for name, value in values.items():
            database[name] = value
        try:
            self.snes.setFromOptions()
        except PETSc.Error as error:
            raise self._refusal(error) from None

    def _warn_of_unused_options(self) -> None:
        """PETSc reads some options only in its first iteration, so this must wait until then."""
        self._unchecked, database = False, PETSc.Options()
        if unused := [n for n in self._options.named if not database.used(self._prefix + n)]:
            warn(f"PETSc did not use the option(s) {', '.join(unused)}. Check the spelling.")

    def _stopped_early(self) -> bool:
        """Whether the SNES has ended with a path unsolved that another solve can finish.

        A SNES such as ksponly does that, and so does PETSc's line search at round-off.
        """
        code, callbacks = self.snes.getConvergedReason(), self._callbacks
        if code < 0 and code != _Reason.DIVERGED_LINE_SEARCH:
            return False
        stepped, callbacks.steps = not callbacks.steps, 0
        return callbacks.going and callbacks.catch_up(stepped)

    def _refusal(self, error: Exception) -> InputError:
        detail = str(error).splitlines()[-1].removeprefix("[0] ")
        return InputError(
            f"PETSc refuses petsc_options = {dict(self._options.values)}: {detail}. "
            "Correct or remove it.",
            "petsc_options",
        )


class _SnesCallbacks:
    """What the SNES calls. None of it refers to the StepSnes, which could then never be freed."""

    def __init__(
        self,
        equations: StepEquations,
        solution: PetscVector,
        residual: PetscVector,
        snes: PetscSnes,
        watched: bool,
    ) -> None:
        """`watched` says whether a monitor prints the norms of the state and the step."""
        self._equations, self.progress, self.snes = equations, equations.progress, snes
        self._solution, self._residual, self._watched = solution, residual, watched
        self._arrays = solution.array, residual.array
        self.searches_line = True
        """Whether our line search moves the state. Otherwise PETSc does, and `catch_up` follows."""
        self.raised: list[BaseException] = []
        self._before: Floats | None = None
        self._residual_before = self._arrays[1]
        self.going, self.steps = True, 0
        """Whether any path is unsolved, and how many steps `catch_up` has followed."""
        self.extra_iterations, self._nested = 0, False

    def begin(self) -> None:
        self.progress.begin()
        self._before, self.going, self.steps, self.extra_iterations = None, True, 0, 0

    def function(self, _snes: PetscSnes, state: PetscVector, out: PetscVector) -> None:
        self._equations.residual(state.array_r, out.array_w)

    def after_linear_solve(
        self, ksp: PetscKsp, right: PetscVector, correction: PetscVector
    ) -> None:
        """Complete a solve with the sparse Jacobian to one with the whole, by further solves."""
        if self._nested or (reason := ksp.getConvergedReason()) < 0:
            return
        iterations = ksp.getIterationNumber()
        given, found = self._work_vectors

        def solve(load: Floats) -> Floats:
            given.array_w[:] = load.ravel()
            found.zeroEntries()
            ksp.solve(given, found)
            self.extra_iterations += ksp.getIterationNumber()
            return np.array(found.array_r).reshape(load.shape)

        self._nested = True
        try:
            line = Line(self._arrays[0], right.array_r, correction.array)
            self._equations.add_low_rank(line, solve)
        finally:
            self._nested = False
        correction.stateIncrease()
        # The SNES is about to ask how its own linear solve went.
        ksp.setConvergedReason(reason)
        ksp.setIterationNumber(iterations)

    def search_line(self, handle: int, _context: int) -> int:
        """The function of a shell line search. C calls it, so no exception can pass through it."""
        try:
            correction = self.snes.getSolutionUpdate()
            line = Line(*self._arrays, correction.array)
            self.progress.search_line(self._equations, line, self._evaluate)
            size, step = (self._solution.norm(), correction.norm()) if self._watched else (0.0, 0.0)
            residual = float(np.sqrt(self.progress.plain @ self.progress.plain))
            return int(petsc_library.SNESLineSearchSetNorms(handle, size, residual, step))
        except BaseException as error:
            self.raised.append(error)
            return 0

    def converged(self, _snes: PetscSnes, iteration: int, _norms: object) -> int:
        """PETSc's code for the state of the solve, which goes on while any path is unsolved."""
        if self.raised:
            return int(_Reason.DIVERGED_LINE_SEARCH)
        self.going = self.progress.judge() if self.searches_line else self.catch_up(iteration > 0)
        if self.going:
            return int(_Reason.ITERATING)
        worst = int(self.progress.status.max())
        failure = _REASONS.get(Status(worst), _Reason.DIVERGED_LOCAL_MIN)
        return int(_Reason.CONVERGED_FNORM_RELATIVE if worst == Status.SOLVED else failure)

    def catch_up(self, stepped: bool) -> bool:
        """Judge a state that PETSc has moved itself, and return whether any path goes on.

        `stepped` says that PETSc has tried a step, even if that has left the state as it was.
        """
        equations, progress, state = self._equations, self.progress, self._arrays[0]
        line = None
        if self._before is not None:
            if not equations.anywhere(bool((correction := self._before - state).any())):
                if not stepped:
                    return self.going
                correction = self.snes.getSolutionUpdate().array.copy()
            equations.take_correction(line := Line(self._before, self._residual_before, correction))
            progress.depart()
            self.steps += 1
        equations.residual(state, residual := np.empty_like(state))
        if line is not None and progress.stagnant():
            equations.examine(line._replace(residual=residual))
        self._before, self._residual_before = state.copy(), residual
        self.going = progress.judge(reopen=True)
        return self.going

    @cached_property
    def _work_vectors(self) -> tuple[PetscVector, PetscVector]:
        return self._residual.duplicate(), self._residual.duplicate()

    def _evaluate(self) -> None:
        self._solution.stateIncrease()
        self.snes.computeFunction(self._solution, self._residual)


def _forget_secants(snes: PetscSnes) -> None:
    """Clear the secants that a quasi-Newton method has kept from another step or another path.

    PETSc has no call for that, but a method whose type is set anew starts afresh.
    """
    if snes.hasNPC():
        _forget_secants(snes.getNPC())
    if snes.getType() == "qn":
        snes.setType("newtonls")
        snes.setFromOptions()


def _release(callbacks: _SnesCallbacks, prefix: str, names: list[str]) -> None:
    """Break the cycle between a SNES and its callbacks, and take its options from the database."""
    callbacks.snes = None
    if names and not PETSc.Sys.isFinalized():
        database = PETSc.Options(prefix)
        for name in names:
            database.delValue(name)
