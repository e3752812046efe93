"""One quick case. tests/slow has the other example systems."""

import pytest
from enclosed import assert_trajectories_are_enclosed


@pytest.mark.parametrize("seed", range(3))
def test_the_pendulum_s_trajectories_stay_inside_their_enclosure(seed):
    assert_trajectories_are_enclosed("pendulum:Pendulum", seed)
