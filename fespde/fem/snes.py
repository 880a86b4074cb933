"""A step's SNES. Its function is the residual, and its convergence test judges path by path."""

import itertools
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from fespde.errors import InputError
from fespde.fem.line_search import ShellLineSearch
from fespde.fem.petsc_options import PetscOptions
from fespde.runtime.arrays import Bools, Floats
from fespde.runtime.messages import warn
from fespde.stepping.integrals import LowRankJacobian
from fespde.stepping.progress import Iterates, Line, Progress
from fespde.stepping.stopping import Status

_Reason, _LinearReason = PETSc.SNES.ConvergedReason, PETSc.KSP.ConvergedReason
_REASON_NAMES = {code: name for name, code in vars(_Reason).items() if name.startswith("DIVERGED")}
_REASONS = {Status.OUT_OF_ITERATIONS: _Reason.DIVERGED_MAX_IT}
_prefixes = (f"fespde{number}_" for number in itertools.count())


class StepEquations(Iterates, Protocol):
    """An engine's side of a solve. Arrays are the local entries of PETSc's vectors."""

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


class StepSolver:
    """Owns a SNES, and frees it and its options when it is no longer used."""

    def __init__(
        self,
        equations: StepEquations,
        connect: Callable[[Any], None],
        vectors: tuple[Any, Any],
        options: PetscOptions,
        defaults: Mapping[str, Any],
    ) -> None:
        """`connect` gives the SNES its Jacobian and its linear solver, and `vectors` are for the
        solution and the residual. The `options` override `defaults`."""
        self._options, self._unchecked = options, bool(options.named)
        self.snes = snes = PETSc.SNES().create(vectors[0].comm)
        self._prefix = prefix = next(_prefixes)  # solvers that share one read each other's options
        self._callbacks = callbacks = _Callbacks(equations, *vectors, snes, options.watch("snes"))
        settings, values = equations.progress.settings, {**defaults, **options.values}
        weakref.finalize(self, _release, callbacks, prefix, list(values))
        snes.setOptionsPrefix(prefix)
        snes.setType("newtonls")
        snes.setTolerances(rtol=settings.tolerance, atol=0, stol=0, max_it=settings.limit)
        snes.setMaxFunctionEvaluations(2**30)
        snes.setFunction(callbacks.function, vectors[1])
        connect(snes)
        self._line_search = None
        if "snes_type" not in values and "snes_linesearch_type" not in values:
            self._line_search = ShellLineSearch(snes, callbacks.search_line)
            callbacks.raised = self._line_search.raised
        if values:
            database = PETSc.Options(prefix)
            for name, value in values.items():
                database[name] = value
            try:
                snes.setFromOptions()
            except PETSc.Error as error:
                raise self._refusal(error) from None
        # PETSc's own tests know nothing of paths, so the one here has the last word.
        snes.setConvergenceTest(callbacks.converged)
        if equations.low_rank and options.use_given_jacobian:
            snes.ksp.setPostSolve(callbacks.after_linear_solve)
        callbacks.moves_itself = self._line_search is not None
        settings.tolerance, settings.absolute, _, settings.limit = snes.getTolerances()

    @property
    def raised(self) -> list[BaseException]:
        """For callbacks that C calls: what is put here is raised when the solve has ended."""
        return self._callbacks.raised

    @property
    def linear_iterations(self) -> int:
        """The iterations of PETSc's KSP in the last solve."""
        return int(self.snes.getLinearSolveIterations()) + self._callbacks.extra_iterations

    def solve(self, left_out: Bools | None = None) -> str:
        """From the solution vector's values. Returns PETSc's word on a failure, for a message."""
        callbacks, progress = self._callbacks, self._callbacks.progress
        callbacks.begin()
        if left_out is not None:
            progress.status[left_out] = Status.NOT_FINITE
        while True:
            try:
                self.snes.solve(None, callbacks.solution)
            except PETSc.Error as error:
                if self._unchecked and error.__cause__ is None:
                    raise self._refusal(error) from None
                raise error.__cause__ or error from None
            if callbacks.raised:
                raise callbacks.raised.pop()
            if callbacks.moves_itself or not self._stopped_early():
                break
        if self._unchecked and self.snes.getIterationNumber():
            self._unchecked, database = False, PETSc.Options()
            if unused := [n for n in self._options.named if not database.used(self._prefix + n)]:
                warn(f"PETSc did not use the option(s) {', '.join(unused)}. Check the spelling.")
        if (code := self.snes.getConvergedReason()) > 0:
            return ""
        indefinite = (_LinearReason.DIVERGED_INDEFINITE_MAT, _LinearReason.DIVERGED_INDEFINITE_PC)
        going = progress.status == Status.GOING
        if (
            code == _Reason.DIVERGED_LINEAR_SOLVE
            and self.snes.ksp.getConvergedReason() in indefinite
        ):
            progress.status[going] = Status.INDEFINITE
        elif not np.isfinite(progress.plain).all() and not self.snes.getIterationNumber():
            progress.status[~np.isfinite(progress.plain)] = Status.NOT_FINITE
        return f" ({_REASON_NAMES.get(code, code)})"

    def _stopped_early(self) -> bool:
        """Whether a path is left by a SNES such as ksponly, or by a line search at round-off."""
        code, callbacks = self.snes.getConvergedReason(), self._callbacks
        if code < 0 and code != _Reason.DIVERGED_LINE_SEARCH:
            return False
        stepped, callbacks.steps = not callbacks.steps, 0
        return callbacks.going and callbacks.catch_up(stepped)

    def _refusal(self, error: Any) -> InputError:
        detail = str(error).splitlines()[-1].removeprefix("[0] ")
        return InputError(
            f"PETSc refuses petsc_options = {dict(self._options.values)}: {detail}. "
            "Correct or remove it.",
            "petsc_options",
        )


class _Callbacks:
    """What the SNES calls. None of it refers to the StepSolver, which could then never be freed."""

    def __init__(
        self, equations: StepEquations, solution: Any, residual: Any, snes: Any, watched: bool
    ) -> None:
        self._equations, self.progress, self.snes = equations, equations.progress, snes
        self.solution, self._residual, self._watched = solution, residual, watched
        self._arrays = solution.array, residual.array
        self.moves_itself, self.raised = True, list[BaseException]()
        self._before: Floats | None = None
        self._residual_before = self._arrays[1]
        self.going, self.steps = True, 0
        self.extra_iterations, self._nested = 0, False

    def begin(self) -> None:
        self.progress.begin()
        self._before, self.going, self.steps, self.extra_iterations = None, True, 0, 0

    def function(self, _snes: Any, state: Any, out: Any) -> None:
        self._equations.residual(state.array_r, out.array_w)

    def after_linear_solve(self, ksp: Any, right: Any, correction: Any) -> None:
        """Complete a solve with the sparse Jacobian to one with the whole, by further solves."""
        if self._nested or (reason := ksp.getConvergedReason()) < 0:
            return
        iterations = ksp.getIterationNumber()

        def solve(load: Floats) -> Floats:
            given, found = right.duplicate(), right.duplicate()
            given.array_w[:] = load.ravel()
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

    def search_line(self) -> tuple[float, float, float]:
        correction = self.snes.getSolutionUpdate()
        line = Line(*self._arrays, correction.array)
        self.progress.search_line(self._equations, line, self._evaluate)
        norms = (self.solution.norm(), correction.norm()) if self._watched else (0.0, 0.0)
        plain = self.progress.plain
        return norms[0], float(np.sqrt(plain @ plain)), norms[1]

    def converged(self, _snes: Any, iteration: int, _norms: Any) -> int:
        if self.raised:
            return int(_Reason.DIVERGED_LINE_SEARCH)
        self.going = self.progress.judge() if self.moves_itself else self.catch_up(iteration > 0)
        if self.going:
            return int(_Reason.ITERATING)
        worst = int(self.progress.status.max())
        failure = _REASONS.get(Status(worst), _Reason.DIVERGED_LOCAL_MIN)
        return int(_Reason.CONVERGED_FNORM_RELATIVE if worst == Status.SOLVED else failure)

    def catch_up(self, stepped: bool) -> bool:
        """Judge a state that PETSc has moved itself. Returns whether any path goes on."""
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

    def _evaluate(self) -> None:
        self.solution.stateIncrease()
        self.snes.computeFunction(self.solution, self._residual)


def _release(callbacks: _Callbacks, prefix: str, names: list[str]) -> None:
    callbacks.snes = None  # it holds the callbacks, and they hold it
    if names and not PETSc.Sys.isFinalized():
        database = PETSc.Options(prefix)
        for name in names:
            database.delValue(name)
