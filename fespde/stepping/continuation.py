"""The root of mass(w) − a·drift(w) = known that continues from the old state as a grows from 0."""

from collections.abc import Callable

from fespde.runtime.arrays import Floats
from fespde.stepping.stopping import Failure

type Attempt = Callable[[float, Floats], tuple[Floats, list[Failure]]]
"""From a share of a and a guess to the root, and the paths on which it was not found."""

_SHORTEST_ADVANCE, _MOST_ATTEMPTS = 2.0**-16, 120


def follow_root(attempt: Attempt, guess: Floats) -> tuple[Floats, float, list[Failure]]:
    """The root as far as it can be followed, the share of a that was reached, and what ended it.

    Newton's method gives up where its Jacobian is not positive, so it cannot jump to another
    branch across a fold. It is then tried again with a shorter advance.
    """
    reached, advance = 0.0, 0.25
    stopped: list[Failure] = []
    for _ in range(_MOST_ATTEMPTS):
        share = min(reached + advance, 1.0)
        root, failures = attempt(share, guess)
        if not failures and share == 1:
            return root, share, []
        if not failures:
            guess, reached, advance = root, share, 2 * (share - reached)
            continue
        stopped, advance = failures, (share - reached) / 4
        if advance < _SHORTEST_ADVANCE:
            break
    return guess, reached, stopped
