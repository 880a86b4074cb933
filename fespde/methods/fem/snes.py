"""A SNES with the user's options, which judges each path by itself and never fails quietly."""

import itertools
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fespde.arrays import Bools, Floats
from fespde.errors import InputError, StepFailure, warn
from fespde.solvers import newton_rule
from fespde.solvers.stepping import Effort, Newton

_Reason = PETSc.SNES.ConvergedReason
_REASON_NAMES = {code: name for name, code in vars(_Reason).items() if name.startswith("DIVERGED")}
_prefixes = (f"fespde{number}_" for number in itertools.count())


def reason(unsolved: object) -> int:
    """What a convergence test tells the SNES."""
    return _Reason.ITERATING if unsolved else _Reason.CONVERGED_FNORM_RELATIVE


class Verdict:
    """The convergence test of a solve for several paths. The arrays may be shared with C."""

    def __init__(self, paths: int) -> None:
        self.norms = np.zeros((3, paths))
        """Of the residual, the state and the rounding: see `newton_rule.residual_target`."""
        self.first, self.target = np.zeros((2, paths))
        self.unsolved: Bools = np.zeros(paths, bool)
        self.iterations = np.zeros(paths, int)
        self.limits = np.zeros(2)
        """The relative tolerance and the absolute one."""

    def judge(self, iteration: int) -> int:
        """PETSc's reason code, given the present `norms`. A solved path stays solved."""
        residual, state, rounding = self.norms
        if iteration == 0:
            self.first[:], self.unsolved[:], self.iterations[:] = residual, True, 0
        else:
            self.iterations += self.unsolved
        target = newton_rule.residual_target(self.limits[0], self.first, state, rounding)
        np.maximum(target, self.limits[1], out=self.target)
        self.unsolved &= ~(residual - self.target <= 0)  # so that inf is never under inf
        return reason(self.unsolved.any())


class StepSolver:
    """Owns a SNES, and frees it and its options when it is no longer used."""

    def __init__(
        self,
        comm: Any,
        verdict: Verdict,
        newton: Newton,
        options: Mapping[str, Any],
        set_up: Callable[[Any], None],
        defaults: Mapping[str, Any] | None = None,
    ) -> None:
        """`set_up` gives the SNES its functions; the user's `options` override it and `defaults`.

        Nothing that it hands to PETSc may refer back to this object, or neither is ever freed.
        """
        self.verdict, self._options, self._unchecked = verdict, options, bool(options)
        self.snes = snes = PETSc.SNES().create(comm)
        self._prefix = prefix = next(_prefixes)  # solvers that share one read each other's options
        options = {**(defaults or {}), **options}
        weakref.finalize(self, _forget, prefix, list(options))
        snes.setOptionsPrefix(prefix)
        snes.setType("newtonls")
        snes.setTolerances(rtol=newton.tolerance, atol=0, stol=0, max_it=newton.max_iterations)
        set_up(snes)
        if options:
            database = PETSc.Options(prefix)
            for name, value in options.items():
                database[name] = None if value is True else value  # a monitor takes no "true"
            try:
                snes.setFromOptions()
            except PETSc.Error as error:
                raise self._refusal(error) from None
        verdict.limits[0], verdict.limits[1], _, self._limit = snes.getTolerances()

    def solve(self, solution: Any, paths: int, effort: Effort) -> None:
        """One SNES solve. Raises StepFailure for the first of `paths` that it leaves unsolved."""
        verdict = self.verdict
        verdict.unsolved[:], verdict.first[:] = True, np.nan
        try:
            self.snes.solve(None, solution)
        except PETSc.Error as error:
            if self._unchecked and error.__cause__ is None:
                raise self._refusal(error) from None
            raise
        if verdict.unsolved[:paths].any():
            raise self._failure(paths)
        iterations = verdict.iterations[:paths].tolist()
        effort.newton_iterations += sum(iterations)
        effort.most_newton_iterations = max(effort.most_newton_iterations, *iterations)
        if self._unchecked and max(iterations):
            self._unchecked, database = False, PETSc.Options()
            if unused := [n for n in self._options if not database.used(self._prefix + n)]:
                warn(f"PETSc did not use the option(s) {', '.join(unused)}. Check the spelling.")

    def _failure(self, paths: int) -> StepFailure:
        verdict, code = self.verdict, self.snes.getConvergedReason()
        residuals: Floats = verdict.norms[0, :paths]
        if not np.isfinite(residuals).all() and self.snes.getIterationNumber() == 0:
            return StepFailure(int(np.argmin(np.isfinite(residuals))), newton_rule.NOT_FINITE)
        name = _REASON_NAMES.get(code, code)
        cause = f"PETSc's SNES stopped with {name}"
        if code == _Reason.DIVERGED_MAX_IT:
            cause = f"{newton_rule.out_of_iterations(self._limit)} ({name})"
        worst = int(np.argmax(verdict.unsolved))
        message = newton_rule.unconverged(cause, residuals[worst], verdict.target[worst])
        return StepFailure(worst, message)

    def _refusal(self, error: Any) -> InputError:
        detail = str(error).splitlines()[-1].removeprefix("[0] ")
        return InputError(
            f"PETSc refuses petsc_options = {dict(self._options)}: {detail}. Correct or remove it.",
            "petsc_options",
        )


def _forget(prefix: str, names: list[str]) -> None:
    if names and not PETSc.Sys.isFinalized():
        database = PETSc.Options(prefix)
        for name in names:
            database.delValue(name)
