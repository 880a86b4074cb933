"""Checks of single arguments, with the messages that the API and case files share."""

import math
from collections.abc import Sequence
from contextlib import suppress
from enum import StrEnum
from numbers import Integral, Real
from typing import overload
from unicodedata import normalize

import numpy as np

from fespde.errors import InputError, suggestion


def whole_number(value: object, key: str, minimum: int = 1, maximum: int = 2**53) -> int:
    """Return `value` as an int within the bounds. A float with no fraction, such as 1e3, counts."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not isinstance(value, Real) or not whole:
        raise InputError(f"{key} = {value!r} is not a whole number. Give one, such as 8.", key)
    number = int(value if isinstance(value, Integral) else float(value))
    if number < minimum:
        raise InputError(f"{key} = {number} is too small. Give {minimum} or more.", key)
    if number > maximum:
        raise InputError(f"{key} = {value!r} is too large. Give {maximum} or less.", key)
    return number


def finite_number(value: object, key: str) -> float:
    """Return `value` as a float, or raise InputError if it is no number, NaN or infinite."""
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):  # of a huge integer
            if math.isfinite(value):
                return float(value)
    raise InputError(f"{key} = {value!r} is not a finite number. Give one, such as 0.5.", key)


def positive_number(value: object, key: str) -> float:
    """Return `value` as a float, or raise InputError unless it is finite and above zero."""
    number = finite_number(value, key)
    if number <= 0:
        raise InputError(f"{key} = {value!r} is not positive. Give a number above 0.", key)
    return number


def spelled(value: object) -> str:
    """Write a name in lower case, with `_` for spaces and hyphens."""
    return normalize("NFKC", str(value)).strip().lower().replace("-", "_").replace(" ", "_")


def choice[Option: StrEnum](value: object, key: str, options: type[Option]) -> Option:
    """The option that `value` spells, in any letter case and with spaces or hyphens for `_`."""
    word = spelled(value)
    try:
        return options(word)
    except ValueError:
        advice = suggestion(word, (option.value for option in options))
        raise InputError(f"{key} = {value!r} is not known. {advice}", key) from None


@overload
def listed[Entry](values: Sequence[Entry]) -> list[Entry]: ...
@overload
def listed[Entry](values: Entry) -> list[Entry]: ...
def listed(values: object) -> list:
    """Return a sequence or an array as a list, and a string or a single value as a list of one."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    return list(values) if isinstance(values, list | tuple | range) else [values]
