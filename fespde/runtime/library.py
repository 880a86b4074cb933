"""Compile C for this processor once, and call it with NumPy arrays."""

import ctypes
import hashlib
import math
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from fespde.errors import FespdeError
from fespde.runtime.cache import cache_directory, cached
from fespde.runtime.foreign import CValue

_HEADERS = Path(__file__).parent
_FLAGS = ("-std=gnu11", "-O3", "-fPIC", "-shared", "-fno-math-errno", "-fno-trapping-math")

type Argument = np.ndarray | int | float | ctypes.Structure | None
type AddressFunction = Callable[[np.ndarray], ctypes.c_void_p]


@dataclass(frozen=True)
class Library:
    """Compiled functions that take pointers, 64-bit integers and doubles, and return int64_t."""

    handle: ctypes.CDLL

    def call(self, name: str, *arguments: Argument) -> int:
        """Call `name`. A Python int goes as int64_t and a float as double, so do not mix them."""
        function = getattr(self.handle, name)
        function.restype = ctypes.c_int64
        return int(function(*map(_for_one_call, arguments)))

    def bind(self, name: str, *arguments: Argument) -> Callable[..., int]:
        """Return the function `name` with its first arguments converted to C once and for all.

        The caller converts the others with `to_c`.
        """
        function = getattr(self.handle, name)
        function.restype = ctypes.c_int64
        return partial(function, *map(to_c, arguments))

    @property
    def lanes(self) -> int:
        """How many doubles a `vec` holds."""
        return self.call("lanes")


def to_c(argument: Argument) -> CValue:
    """Convert an argument to its ctypes form, which keeps an array alive."""
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous:
            raise ValueError("a kernel needs C-contiguous arrays")
        return argument.ctypes.data_as(ctypes.c_void_p)
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    if isinstance(argument, ctypes.Structure):
        return ctypes.byref(argument)
    return None if argument is None else ctypes.c_int64(argument)


def _for_one_call(argument: Argument) -> CValue:
    """Convert an argument more quickly than `to_c`, while the caller keeps it alive."""
    if isinstance(argument, np.ndarray) and argument.flags.c_contiguous:
        return address_of(argument)
    return ctypes.c_int64(argument) if type(argument) is int else to_c(argument)


def _address_from_header(array: np.ndarray) -> ctypes.c_void_p:
    """Read the data pointer that NumPy's C struct has first after Python's object header."""
    return ctypes.c_void_p(ctypes.c_void_p.from_address(id(array) + object.__basicsize__).value)


def _documented_address(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def checked_address_function(shortcut: AddressFunction) -> AddressFunction:
    """Return `shortcut` if it agrees with NumPy's documented interface, and else that interface."""
    array = np.zeros(8)
    trials = (array, array[3:], np.frombuffer(bytes(16)))  # an owner, a view and a read-only one
    # Only in CPython is an object's `id` its address, so elsewhere the trial itself is unsafe.
    agrees = sys.implementation.name == "cpython" and all(
        shortcut(trial).value == trial.ctypes.data for trial in trials
    )
    return shortcut if agrees else _documented_address


address_of = checked_address_function(_address_from_header)
"""The address of an array's first entry, for the calls that are made in every iteration.

It takes a third of the time of `array.ctypes.data`. Unlike `to_c`, it does not check that the array
is contiguous, and does not keep it alive.
"""


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """An array of zeros that starts on a cache line, so that no `vec` straddles two lines."""
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """An uninitialised array that starts on a cache line, for a kernel that writes every entry."""
    return _aligned(np.empty, shape, np.float64)


def _aligned(
    make: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: DTypeLike
) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = make(size + 64, np.uint8)
    return np.ndarray(shape, dtype, raw, -(address_of(raw).value or 0) % 64)


def compile_library(*parts: str | Path, lanes: int | None = None) -> Library:
    """Compile simd.h followed by the given C text and files, or find the result in the cache."""
    texts = [part.read_text("utf-8") if isinstance(part, Path) else part for part in parts]
    header = (_HEADERS / "simd.h").read_text("utf-8")
    width = "" if lanes is None else f"#define LANES {lanes}"
    functions = "#define HAS_LIBMVEC" if _has_libmvec() else ""
    source = "\n".join([width, functions, header, *texts])
    return _load(source, (*compiler(), *_FLAGS, *target_flags()))


@cache
def has_vector_function(name: str) -> bool:
    """Whether simd.h defines `v_name`."""
    header = (_HEADERS / "simd.h").read_text("utf-8")
    return re.search(rf"\bv_{name}\(|(ARY|BY_LANE_\d)\({name}\)", header) is not None


def compiler() -> list[str]:
    """The C compiler's command: CC, or `cc`, looked for first in this Python's environment."""
    name, *arguments = shlex.split(os.environ.get("CC", "")) or ["cc"]
    return [shutil.which(name, path=Path(sys.prefix, "bin")) or name, *arguments]


def require_compiler() -> None:
    """Raise an error if there is no C compiler.

    Call this only when about to compile, since a filled cache serves a node that has no compiler.
    """
    if not shutil.which(name := compiler()[0]):
        raise FespdeError(
            f"no C compiler: {name!r} was not found. Install GCC or Clang (conda: c-compiler; "
            "Debian and Ubuntu: apt install build-essential), or set CC to yours."
        )


def target_flags() -> list[str]:
    """The flags that choose the instruction set: FESPDE_CFLAGS, or those for this processor."""
    return shlex.split(os.environ.get("FESPDE_CFLAGS", "-march=native"))


@cache
def processor() -> str:
    """A text that tells processors apart, since the nodes of a cluster may share one cache."""
    info = Path("/proc/cpuinfo")
    first = info.read_text().split("\n\n")[0].splitlines() if info.exists() else []
    features = [line for line in first if line.startswith(("model name", "flags", "Features"))]
    return "\n".join([platform.machine(), *platform.libc_ver(), *features])


@cache
def _has_libmvec() -> bool:
    """Load glibc's vector functions for all kernels, if it has the whole set, as 2.35 does.

    The compiler cannot tell: conda's brings the headers and libraries of an older glibc.
    """
    try:
        return hasattr(ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL), "_ZGVbN2v_erf")
    except OSError:
        return False


@cache
def _load(source: str, command: tuple[str, ...]) -> Library:
    """Load the library of this source and command, after compiling it if the cache lacks it."""
    key = hashlib.sha256("\0".join([source, *command, processor()]).encode()).hexdigest()
    file = cached(cache_directory("kernels") / f"{key[:32]}.so", partial(_compile, source, command))
    return Library(ctypes.CDLL(str(file)))


def _compile(source: str, compiler_and_flags: tuple[str, ...], file: Path) -> None:
    require_compiler()
    command = [*compiler_and_flags, "-x", "c", "-", "-o", str(file), "-lm"]
    result = subprocess.run(command, input=source, capture_output=True, encoding="utf-8")
    if result.returncode != 0:
        raise FespdeError(f"{shlex.join(command)} failed:\n{result.stderr[-3000:]}")
