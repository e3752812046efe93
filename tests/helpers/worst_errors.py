"""Hostile actions behind an override, on a plant whose errors are at their bounds."""

import numpy as np

from barrierbench.algos.overrides import SafeActions
from barrierbench.envs import make_system
from barrierbench.envs.adapters.uncertain_env import UncertainVectorEnv

COUNT = 16


def hostile_run(system, name, rng, steps=400, **settings):
    """The lowest true margin, and the share of steps with the guarantee."""
    env = SafeActions(
        UncertainVectorEnv(system, COUNT, held=np.arange(COUNT) > 3), name, **settings
    )
    env.reset(seed=0)
    margins, guaranteed = [], []
    for step in range(steps):
        if step % 80 == 0:
            actions = rng.uniform(-2, 2, env.action_space.shape)
        info = env.step(actions if step % 7 else actions * np.nan)[4]
        margins.append(system.margin(info["true_state"]))
        guaranteed.append(info["guaranteed"])
    assert env.override.rejected_steps == 0
    return np.min(margins), np.mean(guaranteed)


def assert_only_the_robust_override_is_safe(system_name, name, rng):
    system = make_system(system_name, uncertainty="standard")
    lowest, guaranteed = hostile_run(system, name, rng)
    assert 0 <= lowest < 0.2
    assert guaranteed == 1
    lowest, guaranteed = hostile_run(system, name, rng, steps=100, robust=False)
    assert lowest < -1e-3
    assert guaranteed == 0


def assert_verify_passes_only_the_robust_model(system_name, cli):
    command = "verify", system_name, "--set=uncertainty=standard", "--states=1000", "--episodes=8"
    assert cli(*command)[0] == 0
    for flag in ("--set=robust=false", "--error-scale=4"):
        status, output = cli(*command, flag)
        assert status == 1
        assert "Counterexample to “episodes stay safe under" in output
