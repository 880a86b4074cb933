"""The time grid, and the increments that are asked for by its steps."""

from fractions import Fraction
from itertools import islice

import numpy as np
import pytest

from fespde.stepping.grid import MAX_STEPS, TimeGrid
from fespde.stepping.increments import GivenIncrements, SeededIncrements


def taken(source, grid, paths, first=0):
    """Shape (steps, modes, paths)."""
    return np.array(
        [each.copy() for each in islice(source.over(grid, paths, first), grid.steps - first)]
    )


@pytest.mark.parametrize("grid", [TimeGrid(0.7, 10, 0.1), TimeGrid(1 / 3, MAX_STEPS, 0.125)])
def test_times_are_exact_to_rounding_and_are_found_again(grid):
    assert (grid.time(0), grid.time(grid.steps)) == (grid.start, grid.end)
    for step in (1, 3, grid.steps - 1):
        exact = (
            Fraction(grid.start) + (Fraction(grid.end) - Fraction(grid.start)) * step / grid.steps
        )
        assert grid.time(step) == pytest.approx(float(exact), rel=4e-16, abs=0)
        assert grid.locate(grid.time(step)) == (step, True)
        assert grid.locate(grid.midpoint(step)) == (step, False)
        assert grid.snapped(grid.time(step) + grid.size(step)) == grid.time(step + 1)
    assert grid.locate(grid.midpoint(-1)) is grid.locate(grid.midpoint(grid.steps)) is None


@pytest.mark.parametrize("other", [TimeGrid(1.0, 5), TimeGrid(2.0, 4), TimeGrid(1.0, 4, 0.5)])
def test_a_grid_holds_only_those_with_its_times(other):
    assert TimeGrid(1.0, 12).steps_within(TimeGrid(1.0, 4)) == 3
    with pytest.raises(ValueError, match="does not hold"):
        TimeGrid(1.0, 12).steps_within(other)


@pytest.mark.parametrize("later_end", [None, 1.5, 1.35, 7.5])
@pytest.mark.parametrize("steps", [12, 6, 4])
def test_a_step_has_the_difference_of_the_motion_at_its_ends(later_end, steps):
    source, paths = SeededIncrements.on(TimeGrid(0.75, 12), 7, 2), np.array([9, 2**32 - 1, 0])
    if later_end:
        source = source.continued(TimeGrid(later_end, 12, 0.75), 7, 2)
    grid = source.grid.with_steps(steps)
    motion = np.array([source.at(paths, grid.time(step)) for step in range(1, steps + 1)])
    np.testing.assert_allclose(taken(source, grid, paths, 1), np.diff(motion, axis=0), atol=1e-7)


def test_paths_in_any_order_have_the_increments_of_their_numbers():
    grid, paths = TimeGrid(1.0, 8), np.random.default_rng(0).integers(0, 70, 100)
    seeded = SeededIncrements.on(grid, 3, 5)
    whole = taken(seeded, grid, range(70))
    np.testing.assert_array_equal(taken(seeded, grid, paths), whole[..., paths])
    given = GivenIncrements.checked(whole.transpose(2, 0, 1), range(10, 80), grid, 5)
    np.testing.assert_array_equal(taken(given, grid, paths + 10), whole[..., paths])
    with pytest.raises(ValueError, match="no increments were given"):
        taken(given, grid, np.array([9]))
