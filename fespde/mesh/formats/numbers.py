"""The numbers of a file, as text or in binary. No count is trusted beyond what the file holds."""

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from fespde.runtime.arrays import Ints

INT, DOUBLE = "i4", "f8"
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"eE")


class NumberReader(ABC):
    """Reads a file's numbers from front to back, in rows.

    The `kinds` of a row are NumPy's codes for its numbers, such as "i4" and "f8".
    """

    @abstractmethod
    def peek(self, kinds: Sequence[str], most: int) -> np.ndarray:
        """Return the next `most` rows, or as many as are left, without taking them."""

    @abstractmethod
    def _advance(self, kinds: Sequence[str], rows: np.ndarray) -> None:
        """Move past these rows, which `peek` has returned."""

    def rows(self, kinds: Sequence[str], count: int) -> np.ndarray:
        """Take `count` rows, shape (count, len(kinds)). They are integers if all the kinds are."""
        if count < 0:
            raise ValueError("a count is negative")
        rows = self.peek(kinds, int(count))
        if len(rows) < count:
            raise EOFError("a list ends before its last number")
        self._advance(kinds, rows)
        whole = not any(kind.startswith("f") for kind in kinds)
        return rows.astype(np.int64 if whole else float, copy=False)

    def take(self, kind: str, count: int) -> np.ndarray:
        """Take `count` numbers of one kind."""
        return self.rows([kind], count)[:, 0]

    def ints(self, count: int) -> list[int]:
        return self.take(INT, count).tolist()

    def upcoming(self, kinds: Sequence[str]) -> list[int]:
        """Return the next row as integers, without taking it."""
        rows = self.peek(kinds, 1)
        if not len(rows):
            raise EOFError("a list ends before its last number")
        return [int(value) for value in np.nan_to_num(rows[0])]

    def alike(self, kinds: Sequence[str], columns: Sequence[int], most: int) -> np.ndarray:
        """Take rows for as long as they agree with the first in these columns."""
        window = 16
        while True:
            marks = self.peek(kinds, min(window, most))[:, list(columns)]
            differing = np.flatnonzero((marks != marks[:1]).any(axis=1))
            if len(differing) or len(marks) < window:
                return self.rows(kinds, max(1, differing[0] if len(differing) else len(marks)))
            window *= 8


class TextNumbers(NumberReader):
    """Reads numbers that are separated by white space, however they are spread over lines."""

    def __init__(self, text: bytes) -> None:
        self.position = 0
        try:
            with warnings.catch_warnings(action="error"):  # NumPy before 2.3 only warns
                # Of white space alone, NumPy makes the number -1.
                text = text.translate(_FORTRAN_EXPONENTS).strip()
                self.values = np.fromstring(text, sep=" ")
        except (ValueError, DeprecationWarning):
            raise ValueError("a list of numbers has something else in it") from None

    @property
    def left(self) -> int:
        return len(self.values) - self.position

    def peek(self, kinds: Sequence[str], most: int) -> np.ndarray:
        count = min(most, self.left // len(kinds))
        return self.values[self.position :][: count * len(kinds)].reshape(count, len(kinds))

    def _advance(self, kinds: Sequence[str], rows: np.ndarray) -> None:
        whole = rows[:, [not kind.startswith("f") for kind in kinds]]
        if not ((whole == np.rint(whole)) & (np.abs(whole) <= 2**53)).all():
            raise ValueError("a fraction stands where a whole number belongs")
        self.position += rows.size

    def finish(self) -> None:
        """Refuse numbers that no count has announced."""
        if self.left:
            raise ValueError("a list is longer than its count says")


class BinaryNumbers(NumberReader):
    """Reads binary numbers from a position in `data` on, in the byte order "<" or ">"."""

    def __init__(self, data: bytes, position: int, order: str) -> None:
        self.data, self.position, self.order = data, position, order

    def peek(self, kinds: Sequence[str], most: int) -> np.ndarray:
        count = min(most, (len(self.data) - self.position) // _bytes(kinds))
        if len(set(kinds)) == 1:
            flat = np.frombuffer(
                self.data, self.order + kinds[0], count * len(kinds), self.position
            )
            return flat.reshape(count, len(kinds))
        record = np.dtype([("", self.order + kind) for kind in kinds])
        with np.errstate(invalid="ignore"):  # any bytes may be a signalling NaN
            records = np.frombuffer(self.data, record, count, self.position)
            return structured_to_unstructured(records, float)

    def _advance(self, kinds: Sequence[str], rows: np.ndarray) -> None:
        self.position += len(rows) * _bytes(kinds)


def _bytes(kinds: Sequence[str]) -> int:
    return sum(int(kind[1:]) for kind in kinds)


def repeated(kind: str, count: int) -> list[str]:
    """The kinds of a row whose width the file gives."""
    if not 0 <= count <= 100_000:
        raise ValueError(f"a row is said to have {count} numbers")
    return [kind] * count


def without_comments(data: bytes) -> bytes:
    """Remove what follows # on each line, and the marks that editors on Windows add."""
    return re.sub(rb"#[^\n]*", b"", data.removeprefix(b"\xef\xbb\xbf").rstrip(b"\x1a"))


def filled_lines(text: bytes) -> Iterator[list[bytes]]:
    """The words of each line that has any."""
    return filter(None, map(bytes.split, text.splitlines()))


def decoded(name: bytes) -> str:
    """Decode a name as UTF-8 if that is possible, and else as Latin-1."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("latin-1")


class Labels:
    """The numbers by which a file refers to its nodes. If one is repeated, the last counts."""

    def __init__(self, labels: Ints) -> None:
        if not len(labels):
            raise ValueError("it lists no nodes")
        self.order = np.argsort(labels, kind="stable")
        self.rising = labels[self.order]

    def places(self, labels: Ints) -> Ints:
        """The position of each label in the file's list, or −1 if it is not there."""
        found = np.searchsorted(self.rising, labels, side="right") - 1
        return np.where(self.rising[found] == labels, self.order[found], -1)
