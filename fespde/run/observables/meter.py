"""Following the observables of one solution from step to step."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fespde.discretisation.observers import Reading
from fespde.run.observables.observable import Memory, Setting, as_observable
from fespde.runtime.arrays import Floats


class Meter:
    """It keeps nothing of a batch itself, so it serves all batches. Collective on the team."""

    def __init__(self, observables: Mapping[str, Any], setting: Setting) -> None:
        self.names = list(observables)
        self._measures = [setting.measure(n, as_observable(e)) for n, e in observables.items()]
        self._updates = list(setting.updates.values())

    @property
    def running(self) -> bool:
        """Whether `follow` has anything to do."""
        return bool(self._updates)

    def follow(self, reading: Reading, memory: Memory, paths: range) -> None:
        """Call it at the first time and after every step, before `read`."""
        with np.errstate(invalid="ignore", over="ignore"):
            for update in self._updates:
                update(reading, memory, paths)

    def read(self, reading: Reading, memory: Memory) -> list[Floats]:
        """Each observable's values, in the order of `names`."""
        with np.errstate(invalid="ignore", over="ignore"):
            return [measure(reading, memory) for measure in self._measures]
