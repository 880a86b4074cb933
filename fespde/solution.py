"""What `solve` and `load` return."""

from dataclasses import dataclass

from fespde.driver.frames import Ensemble


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Ensemble):
    """The paths of one equation at the saved times, whole on every rank."""

    def __repr__(self) -> str:
        size = f"{len(self.points)} {'components' if self.components else 'nodes'}"
        return (
            f"<Solution: {self.paths} paths ({len(self.values)} kept), {size}, "
            f"{len(self.times)} times up to {self.times[-1]:g}>"
        )
