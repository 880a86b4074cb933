"""What a SNES calls: for Newton's method as it is, and for a thrifty one."""

from typing import Any

import numpy as np

from fespde.methods.fem.assembled.linear import Matrices
from fespde.methods.fem.assembled.terms import Terms
from fespde.methods.fem.snes import Verdict

# The lumped Jacobian serves while the drift is this small beside K, and the residual falls so.
_SMALL_SHARE, _GOOD_GAIN = 0.05, 0.05
# K's preconditioner serves until the Jacobian's diagonal is so many times K's.
_STIFF = 4
_FIRST_FORCING, _LOOSEST_FORCING = 1e-3, 1e-2


class PlainNewton:
    """The Jacobian is assembled from UFL in each iteration, and the preconditioner made from it."""

    def __init__(self, terms: Terms, matrices: Matrices) -> None:
        self.terms, self.matrices, self.verdict = terms, matrices, Verdict(1)

    def set_up(self, snes: Any) -> None:
        jacobian = self._connect(snes)
        snes.setJacobian(self._differentiate, jacobian)
        snes.ksp.setType("gmres")
        snes.ksp.setTolerances(rtol=1e-6)

    def _connect(self, snes: Any) -> Any:
        jacobian = self.matrices.new()
        snes.setFunction(self._residual, jacobian.createVecLeft())
        snes.setConvergenceTest(self._converged)
        snes.ksp.setTolerances(atol=0, divtol=1e100)
        return jacobian

    def _residual(self, _snes: Any, state: Any, out: Any) -> None:
        out.array_w[:] = self.terms.residual(state.array_r)
        self.verdict.norms[0] = out.norm()  # SNES skips the convergence test if this is not finite

    def _differentiate(self, _snes: Any, state: Any, operator: Any, matrix: Any) -> None:
        self.matrices.fill(matrix, self.terms.jacobian(state.array_r))
        operator.assemble()  # another object if the user asks for a matrix-free one

    def _converged(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        self.verdict.norms[:, 0] = norms[2], *self.terms.scales(snes.getSolution().array_r)
        return self.verdict.judge(iteration)


class ThriftyNewton(PlainNewton):
    """Conjugate gradients, solved no further than Newton can use, with K's preconditioner.

    On a fine mesh the drift's part of the Jacobian is lumped, which changes it by O(h²) and spares
    its assembly. What a step does depends on that step alone, never on earlier paths.
    """

    def set_up(self, snes: Any) -> None:
        jacobian = self._connect(snes)
        self._diagonal = jacobian.createVecLeft()
        self._jacobian_assembled = self._preconditioner_follows = self._lumping = False
        self._previous_norm = 0.0
        constant = jacobian.copy()
        snes.setJacobian(self._differentiate, jacobian, constant)
        snes.ksp.setOperators(jacobian, constant)
        snes.ksp.setType("cg")
        snes.ksp.setNormType(snes.ksp.NormType.UNPRECONDITIONED)

    def _differentiate(self, snes: Any, state: Any, operator: Any, matrix: Any) -> None:
        terms, values, norm = self.terms, state.array_r, self.verdict.norms[0, 0]
        first = snes.getIterationNumber() == 0
        gain, self._previous_norm = 0 if first else norm / self._previous_norm, norm
        forcing = _FIRST_FORCING if first else min(gain**2, _LOOSEST_FORCING)
        if terms.step.implicit == 0:
            forcing = 0
        snes.ksp.setTolerances(rtol=max(forcing, 0.5 * self.verdict.target[0] / norm))

        self._lumping = (first or self._lumping) and gain < _GOOD_GAIN
        if self._lumping:
            lumped = terms.lumped_slope(values)
            self._lumping = terms.split.largest(np.abs(lumped) / terms.diagonal) < _SMALL_SHARE
        stiff = False
        if self._lumping:
            if self._jacobian_assembled:
                self.matrices.fill(operator, terms.constant.data)
            self._diagonal.array_w[:] = terms.diagonal + lumped
            operator.setDiagonal(self._diagonal)
        else:
            self.matrices.fill(operator, terms.jacobian(values))
            diagonal = operator.getDiagonal(self._diagonal).array_r
            stiff = terms.split.largest(diagonal / terms.diagonal) > _STIFF
        self._jacobian_assembled = not self._lumping

        # PETSc makes the preconditioner again only when its matrix has been written to.
        if stiff:
            operator.copy(matrix, operator.Structure.SAME)
        elif self._preconditioner_follows:
            self.matrices.fill(matrix, terms.constant.data)
        self._preconditioner_follows = stiff
