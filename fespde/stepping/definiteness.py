"""Whether a step's Jacobian is positive, so that its root can be the one that counts.

J = M − aB counts as positive if M⁻¹J has no real eigenvalue of 0 or less, for then M − saB is
regular for every s from 0 to 1. A rotation, however fast, leaves it positive.
"""

from contextlib import suppress

import numpy as np

from fespde.runtime.arrays import Bools, Floats


def is_positive(matrices: Floats) -> Bools:
    """For finite matrices M⁻¹J of shape (count, n, n)."""
    diagonals = np.einsum("kii->ki", matrices)
    positive = (2 * diagonals > abs(matrices).sum(axis=2)).all(axis=1)  # by Gershgorin's theorem
    if matrices.shape[1] == 1 or not len(doubtful := matrices[~positive]):
        return positive
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(doubtful + doubtful.mT)
        return np.ones(len(matrices), bool)
    eigenvalues = np.linalg.eigvals(doubtful)
    # Rounding splits a repeated eigenvalue into a complex pair.
    real = abs(eigenvalues.imag) <= 1e-4 * abs(eigenvalues.real)
    positive[~positive] = ~(real & (eigenvalues.real <= 0)).any(axis=1)
    return positive
