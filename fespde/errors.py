"""What fespde raises and warns with."""

import difflib
from collections.abc import Iterable


class FespdeError(Exception):
    """The base of every error that fespde raises on purpose."""


class InputError(FespdeError, ValueError):
    """Bad input.

    Args:
        message: The cause and the fix.
        key: The argument at fault, which is kept as an attribute.
    """

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message)
        self.key = key


class SolverError(FespdeError, RuntimeError):
    """A time step could not be solved. The arguments are kept as attributes.

    Args:
        path: The path's number, from 0.
        step: The step's number, from 1.
        time: The time of that step.
        reason: What went wrong, and what would help.
    """

    def __init__(self, path: int, step: int, time: float, reason: str) -> None:
        Exception.__init__(self, path, step, time, reason)  # not InputError's, in StepTooLong
        self.path, self.step, self.time, self.reason = path, step, time, reason

    def __str__(self) -> str:
        return f"path {self.path} failed in step {self.step} (t = {self.time:.6g}): {self.reason}"


class StepTooLong(SolverError, InputError):
    """A step is too long for its equations to have a root that can be trusted.

    More steps would mend that, so it is bad input too, and either base class catches it.
    """

    key = "steps"


class StorageError(FespdeError, OSError):
    """A result or a checkpoint could not be written. What was stored before is intact."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped the run. By custom the exit status is 128 + `signal`."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message, signal)
        self.signal = signal

    def __str__(self) -> str:
        return str(self.args[0])


class StepFailure(Exception):
    """A step failed on the path at `position` in its batch.

    The operator raises this, since it does not know the paths' numbers. The time loop turns it into
    a SolverError, or into StepTooLong if `too_long` is set.
    """

    def __init__(self, position: int, reason: str, too_long: bool = False) -> None:
        super().__init__(position, reason, too_long)
        self.position, self.reason, self.too_long = position, reason, too_long


class FespdeWarning(UserWarning):
    """The run goes on, but its result needs care."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word nearest to a misspelt one, or lists them all."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from: {', '.join(by_lower_case.values())}."
