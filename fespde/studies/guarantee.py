"""The order that the theorems guarantee for one study's ladder of levels."""

import math
from typing import Any

from fespde.studies.check import check
from fespde.studies.design import Design
from fespde.studies.plan import Refine


def guarantee(design: Design) -> dict[str, Any]:
    """The order or None, why there is none or a reservation, and if it is proved. Rank-local."""
    refine, (first, *_, last) = design.plan.refine, design.plan.levels
    if refine is Refine.NOISE:
        return {"order": None, "reason": "the theorems do not bound the error of truncated noise"}
    space = None if design.ordinary else design.finest_space
    fewest = min(level.steps for level in design.plan.levels)
    found = check(design.equation, space, t_end=design.stepping.grid.end, steps=fewest)
    order = found.space_order if refine is Refine.SPACE else found.time_order
    if refine is Refine.BOTH and order is not None and found.space_order is not None:
        # The bound is C (h + τ^½), and on this ladder τ ∝ h^power.
        power = math.log(last.steps / first.steps, refine.size(last) / refine.size(first))
        order = round(min(found.space_order, order * max(power, 0)), 6)
    return {"order": order, "reason": found.reason, "proved": found.proved}
