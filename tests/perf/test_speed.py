"""The benchmark's comparisons are of equal work."""

import pytest

from barrierbench.algos.settings import SACSettings
from perf.rivals import sb3_sac


@pytest.mark.parametrize("updates_per_step", [0.2, 1.0])
def test_the_rival_sac_makes_as_many_updates_as_the_settings_ask(updates_per_step):
    settings = SACSettings(
        steps_per_epoch=100, warmup_steps=0, updates_per_step=updates_per_step, minibatch=8
    )
    model = sb3_sac("double-integrator", settings)()
    assert model._n_updates == 100 * updates_per_step
