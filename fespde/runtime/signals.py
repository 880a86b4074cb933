"""Holding back Ctrl-C and SIGTERM until the work can stop without loss."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from fespde.errors import Interrupted
from fespde.runtime.clock import SYSTEM_CLOCK, Clock
from fespde.runtime.startup import NAMES, raise_interruption

_UNTOUCHED = (signal.SIG_DFL, signal.default_int_handler, raise_interruption)


@dataclass
class Signals:
    """The signal that has asked this process to stop, if one has."""

    advice: str = ""
    """What the message tells the user after the signal's name."""
    clock: Clock = SYSTEM_CLOCK
    received: signal.Signals | None = None
    _when: float = 0.0

    def interruption(self) -> Interrupted | None:
        """Return the error to raise for the signal, or None if none has come."""
        if self.received is None:
            return None
        message = f"stopped by {NAMES[self.received]}. {self.advice}"
        return Interrupted(message.strip(), int(self.received))

    def note(self, number: int, _frame: object) -> None:
        """Handle a signal by remembering it."""
        if self.received is None:
            self.received, self._when = signal.Signals(number), self.clock.now()
        # Launchers repeat signals at once. A later Ctrl-C comes from someone who will not wait.
        elif number == signal.SIGINT and self.clock.now() > self._when + 1:
            raise Interrupted("stopped by a second Ctrl-C, before the step had ended.", number)


@contextmanager
def held_signals(advice: str = "", clock: Clock = SYSTEM_CLOCK) -> Iterator[Signals]:
    """Raise Interrupted after the block, not inside it. A caller's own handlers stay in place."""
    handlers = {number: signal.getsignal(number) for number in NAMES}
    owners = (getattr(handler, "__self__", None) for handler in handlers.values())
    signals = next(
        (outer for outer in owners if isinstance(outer, Signals)), Signals(advice, clock)
    )
    in_charge = threading.current_thread() is threading.main_thread()
    taken = [number for number in NAMES if in_charge and handlers[number] in _UNTOUCHED]
    for number in taken:
        signal.signal(number, signals.note)
    try:
        yield signals
    finally:
        for number in taken:
            signal.signal(number, handlers[number])
    if interruption := signals.interruption():
        raise interruption
