"""Generated problems agree with a dense solver that shares no code with fespde."""

from functools import cache

import pytest
from generated.comparison import check, would_fail
from generated.generator import ENGINES, SCHEMES, draw
from generated.script import script

SEEDS = range(len(ENGINES) * len(SCHEMES))
"""They pair every scheme with every engine."""
QUICK_SEEDS = range(len(SCHEMES))
"""They have every scheme and every engine."""


@cache
def agreement(seed):
    return check(draw(seed))


@pytest.mark.parametrize(
    "seed", [s if s in QUICK_SEEDS else pytest.param(s, marks=pytest.mark.slow) for s in SEEDS]
)
def test_a_problem_agrees_with_the_dense_solver_or_is_refused_by_name(seed):
    print(script(draw(seed)))
    agreed = agreement(seed)
    assert agreed is None or agreed.worst <= 1


@pytest.mark.slow
def test_every_feature_is_compared_closely_enough_to_see_a_small_error_in_it():
    unseen = set().union(*(draw(seed).features for seed in range(500)))
    for seed in SEEDS:
        for feature in sorted(unseen & draw(seed).features):
            if agreement(seed) and would_fail(agreement(seed), draw(seed, altered=feature)):
                unseen.remove(feature)
    assert unseen == set()
