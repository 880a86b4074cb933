"""The vector functions against NumPy, and the compiler's failures."""

import platform

import numpy as np
import pytest
from scipy.special import erf

import fespde as fs
from fespde.runtime.library import compile_library

pytestmark = pytest.mark.kernels

NAMES = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log sqrt floor ceil abs"
FUNCTIONS = {name: getattr(np, name) for name in NAMES.split()} | {"erf": erf, "sign": np.sign}
SOURCE = "\n".join(
    f"void of_{name}(vec *a, int64_t n) {{ for (n /= LANES; n--;) a[n] = v_{name}(a[n]); }}"
    for name in FUNCTIONS
)


def evaluated(name, arguments):
    values = np.array(arguments, float)
    compile_library(SOURCE).call(f"of_{name}", values, len(values))
    return values


@pytest.fixture(params=["-march=native", "-march=x86-64"], autouse=True)
def _instruction_set(request, monkeypatch):
    monkeypatch.setenv("FESPDE_CFLAGS", request.param)


def test_every_function_is_numpys():
    special = [0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 1e-300]
    arguments = np.concatenate([special, np.random.default_rng(1).normal(0, 3, 4000)])
    for name, function in FUNCTIONS.items():
        with np.errstate(all="ignore"):
            expected = function(arguments)
        np.testing.assert_allclose(evaluated(name, arguments), expected, 2e-15, 5e-16, err_msg=name)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_waves_of_large_arguments_err_less_than_the_argument(name):
    arguments = np.geomspace(1, 1e300, 8000)
    found = evaluated(name, arguments)
    allowed = np.where(arguments < 1e6, 5e-16, 2 * np.spacing(arguments))
    assert (np.abs(found - FUNCTIONS[name](arguments)) <= allowed).all()
    assert np.abs(found).max() <= 1 + 1e-15


def test_glibcs_vector_functions_are_used_whatever_headers_the_compiler_has():
    source = "#ifdef VECTOR_ABI\nint64_t whole_vectors(void) { return 1; }\n#endif"
    name, version = platform.libc_ver()
    has_them = name == "glibc" and tuple(map(int, version.split("."))) >= (2, 35)
    expected = has_them and platform.machine() == "x86_64"
    assert hasattr(compile_library(source).handle, "whole_vectors") == expected


def test_a_missing_compiler_is_named_with_what_to_install(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(fs.FespdeError, match=r"no-such-compiler.*build-essential"):
        compile_library(SOURCE)
