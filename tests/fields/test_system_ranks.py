"""Systems and weak forms give the serial run's paths on several ranks."""

from functools import cache

import numpy as np
import pytest
from support import mpi
from support.systems import SETTINGS, on_a_square

serial = cache(on_a_square)


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "teams"), [(2, (1, 2)), (3, (3,))])
def test_shared_paths_and_a_split_mesh_give_the_serial_run(ranks, teams):
    expected = {each: serial(*each) for each in SETTINGS}
    mpi.run("-m", "support.systems", "found.npz", *teams, ranks=ranks)
    with np.load("found.npz") as found:
        for each, values in expected.items():
            for size in teams:
                key = f"{each} {size}"
                np.testing.assert_allclose(found[key], values, 1e-6, 1e-6, err_msg=key)
