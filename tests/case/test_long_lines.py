"""Lines that a pattern or the TOML parser could take very long over."""

import time

import pytest
from support.cases import FEM_CASE, edited, read

from fespde.errors import InputError

LINES = {
    "numbers with no commas": "steps = " + "128 " * 21 + "x",
    "escaped quotes": "steps = " + '\\"' * 50_000,
    "a dotted key": "a." * 50_000 + "steps = 10",
    "carriage returns": "\r" * 200_000 + "steps = ",
    "a long word": f"steps = 10\n[solver]\n{'a' * 50_000} = 1",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LINES)
def test_a_long_line_is_refused_quickly(name):
    start = time.process_time()
    with pytest.raises(InputError, match=r"^case\.toml"):
        read(edited(FEM_CASE, "steps = 10", LINES[name]))
    assert time.process_time() - start < 10


def test_a_huge_value_is_not_quoted_in_full():
    with pytest.raises(InputError, match=r"method = 'a+ … a+'.*spectral") as error:
        read(edited(FEM_CASE, '"fem"', f'"{"a" * 50_000}"'))
    assert len(str(error.value)) < 600
