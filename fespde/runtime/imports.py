"""Importing large packages without the cost of Python's garbage collector."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_MOST_FROZEN_BY_PYTHON = 1000


@contextmanager
def collector_paused() -> Iterator[None]:
    """Imports make many objects that last, and that the collector would scan as they age."""
    enabled, modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        # This makes them old at once. It would also thaw what the program itself has frozen.
        if len(sys.modules) > modules and gc.get_freeze_count() < _MOST_FROZEN_BY_PYTHON:
            gc.freeze()
            gc.unfreeze()
        if enabled:
            gc.enable()
