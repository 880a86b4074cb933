"""Random damage to a file's bytes."""

import re

_WORD = re.compile(rb"[^\s,]+")
_NUMBER = re.compile(rb"(?<![\w.])-?\d[\d.]*(?:[eE][-+]?\d+)?")
_EXTREMES = b"0 -1 1.5 99 2000000000 99999999999999999999 1e300 1e-320 nan -inf".split()
_SYMBOLS = [*(bytes([c]) for c in b"\"'[]{}()<>=#$*,.\\\n\r\t \0\xff"), b'"""', "−π“".encode()]


def _some(pattern, data, rng):
    spans = [found.span() for found in re.finditer(pattern, data)]
    return rng.choice(spans) if spans else (0, 0)


def cut(data, rng):
    return data[: rng.randrange(len(data) + 1)]


def cut_at_a_line(data, rng):
    return data[: _some(rb"\n", data, rng)[1]]


def drop_line(data, rng):
    start, end = _some(rb"(?m)^.*\n", data, rng)
    return data[:start] + data[end:]


def repeat_line(data, rng):
    start, end = _some(rb"(?m)^.*\n", data, rng)
    return data[:end] + data[start:]


def drop_word(data, rng):
    start, end = _some(_WORD, data, rng)
    return data[:start] + data[end:]


def repeat_word(data, rng):
    start, end = _some(_WORD, data, rng)
    return data[:end] + b" " + data[start:]


def extreme_number(data, rng):
    start, end = _some(_NUMBER, data, rng)
    return data[:start] + rng.choice(_EXTREMES) + data[end:]


def change_byte(data, rng):
    at = rng.randrange(len(data) + 1)
    return data[:at] + rng.randbytes(1) + data[at + 1 :]


def insert_symbol(data, rng):
    at = rng.randrange(len(data) + 1)
    return data[:at] + rng.choice(_SYMBOLS) + data[at:]


def insert_a_long_run(data, rng):
    """For patterns and loops that take quadratic time or worse."""
    at = rng.randrange(len(data) + 1)
    piece = rng.choice([data[at : at + rng.randint(1, 4)], rng.choice(_SYMBOLS)])
    return data[:at] + piece * 40_000 + data[at:]


CUTS = [cut, cut_at_a_line]
SHIFTS = [drop_line, repeat_line, drop_word, repeat_word]
"""After these, a format that counts what it lists can still tell that something is wrong."""
CHANGES = [extreme_number, change_byte, insert_symbol, insert_a_long_run]
"""These may give a sound file of another mesh."""
