"""The quick way to an array's address is trusted only where it agrees with NumPy."""

import ctypes

import numpy as np
import pytest

from fespde.runtime.library import address_of, checked_address_function


def of_the_owner(array):
    """Right for an array that owns its entries, and wrong for a view into one."""
    owner = array.base if isinstance(array.base, np.ndarray) else array
    return ctypes.c_void_p(owner.ctypes.data)


@pytest.mark.parametrize("function", [address_of, checked_address_function(of_the_owner)])
def test_the_address_leads_to_the_first_entry(function):
    table = np.arange(12.0).reshape(3, 4)
    for array in (table, table[2], np.frombuffer(table[1].tobytes())):
        assert ctypes.c_double.from_address(function(array).value).value == array.flat[0]


def test_a_shortcut_that_agrees_is_kept():
    assert checked_address_function(address_of) is address_of
    assert checked_address_function(of_the_owner) is not of_the_owner
