"""Noise given by its covariance in space."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

import numpy as np
import sympy

from fespde.errors import InputError, suggestion
from fespde.expressions.description import fingerprint, formula
from fespde.expressions.evaluation import to_numpy
from fespde.expressions.parameters import checked_parameters
from fespde.expressions.source import shown, to_expression
from fespde.noise.basis import NoiseBasis
from fespde.noise.covariance import Covariance, Domain
from fespde.noise.lengths import Lengths, along_axes, checked_lengths, described_lengths
from fespde.noise.matern import matern
from fespde.runtime.arrays import Floats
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

    kernel: str | Callable[..., Any]
    modes: int
    _: KW_ONLY
    length: Lengths = 1.0
    variance: float = 1.0
    smoothness: float | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)

    _function: Callable[..., Any] = field(init=False, repr=False, compare=False)
    _identity: dict[str, Any] = field(init=False, repr=False, compare=False)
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
        from fespde.noise.kernel_modes import KernelModes  # scipy.linalg is slow to import

        return KernelModes.on(self, domain.sample)

    @property
    def basis_bytes(self) -> int:
        # Measured: Nyström's dense matrices, and the modes on six sample points for each landmark.
        return 56 * max(256, 4 * self.modes) ** 2

    def covariance(self, first: Floats, second: Floats) -> Floats:
        """Between points paired by broadcasting, with their coordinates on the last axis."""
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
        name = getattr(self.kernel, "__name__", None) or shown(self.kernel)
        return InputError(f"kernel = {name} {reason}", "kernel")

    def describe(self) -> dict[str, Any]:
        sizes = {
            "modes": self.modes,
            "length": described_lengths(self.length),
            "variance": self.variance,
        }
        return self._identity | sizes


def _interpret(
    kernel: object, smoothness: object, parameters: object
) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The kernel as a function, and what tells it from others."""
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


def _argument_count(function: Callable[..., Any]) -> int:
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(each.default is each.empty and each.kind < each.VAR_POSITIONAL for each in arguments)
