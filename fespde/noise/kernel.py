"""Noise given by its covariance kernel in space, and its expansion by Nyström's method.

With centres Z, the kernel is replaced by k(x, Z) k(Z, Z)⁻¹ k(Z, y), which never overstates a
variance, and that is diagonalised in L². The sizes of the matrices follow the number of modes, and
not the mesh.
"""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, lru_cache, partial

import numpy as np
import scipy  # its parts are slow to import, and load when first used
import sympy
from numpy.typing import ArrayLike

from fespde.errors import InputError, suggestion
from fespde.expressions.description import fingerprint, formula
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.parameters import checked_parameters
from fespde.expressions.source import shown, to_expression
from fespde.noise.covariance import (
    COMPUTED,
    Covariance,
    Domain,
    Lengths,
    NoiseBasis,
    along_axes,
    checked_lengths,
    described_lengths,
)
from fespde.noise.sample import Sample, canonical_rotation
from fespde.runtime.arrays import Floats
from fespde.runtime.foreign import JsonObject
from fespde.runtime.messages import warn
from fespde.runtime.validation import positive_number, whole_number

_DISTANCE = sympy.Symbol("r", real=True)
_MOST_MODES = 2500  # the expansion's dense matrices then take several GB


@dataclass(frozen=True)
class KernelNoise(Covariance):
    """E W(t, p) W(t, q) = t · variance · kernel(|p − q| / length), in its first `modes` modes.

    Args:
        kernel: "matern"; "gaussian" for exp(−r²/2); an expression in r and the `parameters`; or a
            NumPy function: of an array of distances r, or of two arrays of points p and q, each
            of shape (d, n), with one value for each of the n pairs.
        modes: How many terms of its Karhunen–Loève expansion are kept, at most 2,500.
        length: The correlation length, or one for each axis.
        variance: The factor before the kernel.
        smoothness: Matérn's ν, by default 3/2.
        parameters: Numbers by name.

    Raises:
        InputError: For a kernel that cannot be read, or a number out of range. Once it is used,
            for a kernel that is not symmetric, finite and positive semidefinite.
    """

    kernel: str | Callable[..., ArrayLike]
    modes: int
    _: KW_ONLY
    length: Lengths = 1.0
    variance: float = 1.0
    smoothness: float | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)

    _function: Callable[..., ArrayLike] = field(init=False, repr=False, compare=False)
    _identity: JsonObject = field(init=False, repr=False, compare=False)
    _of_points: bool = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        function, identity = _interpret(self.kernel, self.smoothness, self.parameters)
        checked = {
            "modes": whole_number(self.modes, "modes", maximum=_MOST_MODES),
            "length": checked_lengths(self.length),
            "variance": positive_number(self.variance, "variance"),
            "_function": function,
            "_identity": identity,
            "_of_points": callable(self.kernel) and _argument_count(function) == 2,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def basis(self, domain: Domain) -> NoiseBasis:
        return KernelModes.on(self, domain.sample)

    @property
    def basis_bytes(self) -> int:
        # Measured: Nyström's dense matrices, and the modes on six sample points for each landmark.
        return 56 * max(256, 4 * self.modes) ** 2

    def covariance(self, first: Floats, second: Floats) -> Floats:
        """The covariance between pairs of points.

        The two arrays have the coordinates on their last axis, and broadcast together.
        """
        pair = np.broadcast_arrays(self._scaled(first), self._scaled(second))
        p, q = (points.reshape(-1, points.shape[-1]).T for points in pair)
        arguments = (p, q) if self._of_points else (np.linalg.norm(p - q, axis=0),)
        return self._values(*arguments).reshape(pair[0].shape[:-1])

    def matrix(self, first: Floats, second: Floats) -> Floats:
        """The covariance between each of the points (m, d) and each of the points (n, d)."""
        from scipy.spatial.distance import cdist

        if self._of_points:
            return self.covariance(first[:, None], second)
        distances = cdist(self._scaled(first), self._scaled(second))
        return self._values(distances.ravel()).reshape(distances.shape)

    def _scaled(self, points: Floats) -> Floats:
        return points / along_axes(self.length, points.shape[-1])

    def _values(self, *arguments: Floats) -> Floats:
        """Call the kernel and scale it by the variance. Raises InputError if it fails."""
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self._function(*arguments))
            values = values.astype(float, casting="same_kind", copy=False)
            values = np.broadcast_to(values, arguments[0].shape[-1:])
        except Exception as error:
            raise self.refusal(
                f"failed ({type(error).__name__}: {error}). Use NumPy functions, and return one "
                "real number for each distance, or for each pair of points p[:, i] and q[:, i]."
            ) from error
        if not np.isfinite(values).all():
            bad = int(np.argmin(np.isfinite(values)))
            where = " and ".join(str(argument[..., bad]) for argument in arguments)
            raise self.refusal(f"is {values[bad]} at {where}. Make it finite, also at distance 0.")
        return self.variance * values

    def refusal(self, reason: str) -> InputError:
        """An error that names the kernel, and goes on with `reason`."""
        name = getattr(self.kernel, "__name__", None) or shown(self.kernel)
        return InputError(f"kernel = {name} {reason}", "kernel")

    @property
    def has_python_code(self) -> bool:
        return callable(self.kernel)

    def describe(self) -> JsonObject:
        sizes = {
            "modes": self.modes,
            "length": described_lengths(self.length),
            "variance": self.variance,
        }
        return self._identity | sizes


def _interpret(
    kernel: object, smoothness: object, parameters: object
) -> tuple[Callable[..., ArrayLike], JsonObject]:
    """Return the kernel as a function, with the data that tells it from other kernels."""
    name = kernel.strip().lower().replace("é", "e") if isinstance(kernel, str) else ""
    if name == "matern":
        order = 1.5 if smoothness is None else positive_number(smoothness, "smoothness")
        if order > 20:
            raise InputError(
                f"smoothness = {order:g} is above 20. Use the kernel 'gaussian', its limit.",
                "smoothness",
            )
        return partial(matern, order), {"kind": "matern", "smoothness": order}
    if smoothness is not None:
        raise InputError(
            f"smoothness = {smoothness!r} is for the kernel 'matern' only. Leave it out.",
            "smoothness",
        )
    if name == "gaussian":
        return _gaussian, {"kind": "gaussian"}
    if callable(kernel):
        return kernel, {"kind": "kernel", "kernel": fingerprint(kernel)}
    values = checked_parameters(parameters, ["r"])
    if not name or (name.isalpha() and kernel not in ("r", *values)):
        raise InputError(
            f"kernel = {shown(kernel)} is not known. {suggestion(name, ['matern', 'gaussian'])} "
            "An expression in the distance r, such as 'exp(-r)', works too.",
            "kernel",
        )
    expr = to_expression(str(kernel), key="kernel", variables={"r": _DISTANCE}, parameters=values)
    return partial(_evaluate, expr), {"kind": "kernel", "kernel": formula(expr)}


def _gaussian(r: Floats) -> Floats:
    return np.exp(-0.5 * r * r)


def _evaluate(expr: sympy.Expr, r: Floats) -> Floats:
    return to_numpy(expr, [_DISTANCE])(r)


def _argument_count(function: Callable[..., ArrayLike]) -> int:
    """Count the positional arguments that a function requires."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(
        entry.default is entry.empty and entry.kind < entry.VAR_POSITIONAL for entry in arguments
    )


# The table's range of log z, and its intervals to a unit. Beyond it the kernel underflows.
_LOW, _HIGH, _DENSITY = -40, 7, 1024


def matern(smoothness: float, r: Floats) -> Floats:
    """Matérn's covariance at distances r ≥ 0, to about 1e-13.

    It is 2^(1−ν)/Γ(ν) z^ν K_ν(z) with z = √(2ν) r, where ν is the smoothness.
    """
    z = math.sqrt(2 * smoothness) * r
    if smoothness % 1 == 0.5:
        n = int(smoothness)
        polynomial = [2**k * math.comb(n, k) / math.perm(2 * n, k) for k in range(n, -1, -1)]
        return np.polyval(polynomial, z) * np.exp(-z)
    # A spline, because the Bessel function would take nearly all of a run's set-up.
    place = (np.log(np.clip(z, math.exp(_LOW), math.exp(_HIGH))) - _LOW) * _DENSITY
    interval = place.astype(np.intp)
    place -= interval
    values = np.zeros_like(z)
    for coefficients in _spline(smoothness):
        values *= place
        values += coefficients.take(interval)
    return np.where(z == 0, 1.0, values)


@lru_cache(maxsize=4)
def _spline(smoothness: float) -> Floats:
    """The coefficients of a cubic spline of Matérn's covariance, highest power first.

    Its variable is log z, in which the kernel is smooth even as z goes to 0.
    """
    from scipy.interpolate import CubicSpline
    from scipy.special import kv

    knots = np.arange((_HIGH - _LOW) * _DENSITY + 2)
    z = np.exp(_LOW + knots / _DENSITY)
    with np.errstate(invalid="ignore"):
        values = z**smoothness * kv(smoothness, z) * 2 ** (1 - smoothness) / math.gamma(smoothness)
    return CubicSpline(knots, np.where(np.isfinite(values), values, 1.0)).c


_PAIRS_AT_ONCE = 2**14
_ROWS_AT_ONCE = 512
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class KernelModes:
    """The basis of a `KernelNoise`, whose modes are g(x) = k(x, centres) @ coefficients.

    Modes beyond the kernel's rank are zero.
    """

    noise: KernelNoise
    sample: Sample
    centres: Floats
    coefficients: Floats
    eigenvalues: Floats
    accuracy = COMPUTED

    @staticmethod
    def on(noise: KernelNoise, sample_of: Callable[[int], Sample]) -> "KernelModes":
        """Compute the basis on the domain whose quadrature rules `sample_of` makes."""
        count = max(256, 4 * noise.modes)
        sample = sample_of(6 * count)
        centres, factor = _pivoted_cholesky(noise, sample.spread_out(count))
        gram = np.zeros_like(factor)
        for piece, block in _rows(noise, sample.points, centres):
            features = scipy.linalg.solve_triangular(factor, block.T, lower=True)
            features *= np.sqrt(sample.weights[piece])
            gram += features @ features.T
        eigenvalues, vectors = scipy.linalg.eigh(gram, driver="evd", overwrite_a=True)
        # Some beyond the last mode, so that a repeated eigenvalue there is seen whole.
        rank = min(np.sum(eigenvalues > 10 * _NEGLIGIBLE * eigenvalues[-1]), noise.modes + 64)
        eigenvalues, vectors = eigenvalues[::-1][:rank], vectors[:, ::-1][:, :rank]
        coefficients = scipy.linalg.solve_triangular(factor.T, vectors / np.sqrt(eigenvalues))
        values = _apply(noise, sample.points, centres, coefficients)
        coefficients = coefficients @ canonical_rotation(eigenvalues, values, sample)
        missing = max(noise.modes - rank, 0)
        basis = KernelModes(
            noise,
            sample,
            centres,
            np.pad(coefficients[:, : noise.modes], [(0, 0), (0, missing)]),
            np.pad(eigenvalues[: noise.modes], (0, missing)),
        )
        if basis.dropped_trace > 0.5:
            warn(
                f"The noise's {noise.modes} modes carry only {1 - basis.dropped_trace:.0%} of the "
                "kernel's variance. Raise modes, or check that length is in the mesh's units."
            )
        return basis

    @cached_property
    def dropped_trace(self) -> float:
        points = self.sample.points
        trace = self.sample.weights @ self.noise.covariance(points, points)
        return max(0.0, float(1 - self.eigenvalues.sum() / trace))

    @cached_property
    def wavenumber(self) -> float:
        return self.sample.wavenumber(self.evaluate)

    def evaluate(self, points: Floats) -> Floats:
        return _apply(self.noise, points, self.centres, self.coefficients)


def _rows(noise: KernelNoise, points: Floats, centres: Floats) -> Iterator[tuple[slice, Floats]]:
    """Yield k(points, centres) in blocks that suit BLAS, filled in strips that fit the cache."""
    strip = max(1, _PAIRS_AT_ONCE // len(centres))
    for start in range(0, len(points), _ROWS_AT_ONCE):
        piece = slice(start, start + _ROWS_AT_ONCE)
        strips = np.split(points[piece], range(strip, len(points[piece]), strip))
        yield piece, np.concatenate([noise.matrix(some, centres) for some in strips])


def _apply(noise: KernelNoise, points: Floats, centres: Floats, coefficients: Floats) -> Floats:
    """Compute k(points, centres) @ coefficients, without ever storing the whole matrix."""
    values = np.empty((len(points), coefficients.shape[1]))
    for piece, block in _rows(noise, points, centres):
        values[piece] = block @ coefficients
    return values


def _pivoted_cholesky(noise: KernelNoise, candidates: Floats) -> tuple[Floats, Floats]:
    """Choose centres among the candidates, and return them with the kernel's Cholesky factor.

    This also refuses a kernel that is not a covariance.
    """
    matrix = np.concatenate([block for _, block in _rows(noise, candidates, candidates)])
    largest = np.abs(matrix).max()
    if largest == 0:
        raise noise.refusal("is zero on the whole domain. For no noise, leave the noise out.")
    if np.abs(matrix - matrix.T).max() > 1e-10 * largest:
        raise noise.refusal("is not symmetric, so it is no covariance. Make k(p, q) = k(q, p).")
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(
        matrix, tol=_NEGLIGIBLE * largest, lower=True
    )
    kept, rest = np.split(pivots - 1, [rank])
    # Of a positive semidefinite matrix, nothing is left once its diagonal is used up.
    below = factor[rank:, :rank]
    if np.abs(matrix[np.ix_(rest, rest)] - below @ below.T).max(initial=0) > 1e-7 * largest:
        raise noise.refusal(
            "is not positive definite on this domain, so no noise has it as its covariance. "
            "Use one that is, such as 'matern', 'gaussian' or 'exp(-r)'."
        )
    return candidates[kept], np.tril(factor[:rank, :rank])
