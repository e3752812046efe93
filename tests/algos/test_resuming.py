"""The one table of resuming: a trial that is cut after every epoch learns exactly the same.

Whatever keeps state from one epoch to the next needs a row here.
"""

import dataclasses

import pandas as pd
import pytest
from support import BASELINES, OVERRIDES, trial_of, untimed

from barrierbench.bench.run.training import Training

pytestmark = pytest.mark.usefixtures("embedded_ray")

EPOCHS = 3
SMALL = {"steps_per_epoch": 240, "num_envs": 4, "hidden_size": 8}
SMALL_SAC = {"warmup_steps": 100, "minibatch": 32, "buffer_steps": 400}
# Episodes span the cuts, and some end in each epoch.
INTEGRATOR = {"name": "double-integrator", "horizon": 50}
CAR = {"name": "car", "horizon": 50}
SWIMMER = {"name": "swimmer-velocity", "max_episode_steps": 50}
TORCH = "own_learners:Mine"


def behind(override, **settings):
    """The episodes that are played at the end of a trial take longer than these trials."""
    return {"override": override, "final_episodes": 2} | settings


TRIALS = {
    **{name: (CAR, name, {}) for name in BASELINES},
    **{name: (CAR, "trpo", behind(name)) for name in OVERRIDES},
    **{
        f"scale-free {name}": (INTEGRATOR, name, {"cost_limit": 0.5})
        for name in ("lag", "fac", "ppo-pid", "focops", "cup", "p3o", "ppo-saute")
    },
    "long episodes": ("double-integrator", "ppo-lag", {"cost_limit": 0.5}),
    "cup": (INTEGRATOR, "cup", {}),
    "pid": ("hopper-velocity", "lag", {"multiplier_rule": "pid"}),
    "annealing": ("hopper-velocity", "ppo-lag", {"anneal": True}),
    "named costs": ("tasks:Engines-v0", "ppo-lag", {"cost_limit": {"noise": 7, "heat": 2}}),
    "sac-lag": (INTEGRATOR, "sac-lag", SMALL_SAC | {"cost_limit": 0.5}),
    "sac, normalised": (INTEGRATOR, "sac", SMALL_SAC | {"normalise_observations": True}),
    "sac, charged": (
        INTEGRATOR,
        "sac",
        SMALL_SAC | behind("bf-line", override_penalty=1, penalty_ramp=0),
    ),
    "torch": (INTEGRATOR, TORCH, behind("bf-line", passes=2)),
    "torch, discrete": ("tasks:Gears-v0", TORCH, {"passes": 2, "normalise_observations": True}),
    "ppo-pid behind an override": (CAR, "ppo-pid", behind("bf-line")),
    "usl behind an override": ("fixed-wing", "usl", behind("bf-lag", normalise_observations=True)),
    "a penalty": (INTEGRATOR, "trpo", behind("bf-line", override_penalty=1)),
    "uncertainty": (CAR | {"uncertainty": "standard"}, "trpo", behind("bf-line")),
    "a Gymnasium task": ("plugins:Bandit-v0", "lag", {}),
    "a look-ahead": ("trolley:Trolley-v0", "ppo", behind("bf-line")),
    "a look-ahead in MuJoCo": (SWIMMER, "ppo", behind("bf-line")),
    **{
        f"draws from {source}": ({"name": "misread:Drawing-v0", "source": source}, "trpo", {})
        for source in ("numpy", "python", "torch", "own space", "class's space")
    },
}


def trial_for(name):
    env, learner, settings = TRIALS[name]
    return trial_of(env, {"name": learner} | settings, epochs=EPOCHS, **SMALL)


def in_one_go(trial, checkpoints):
    training = Training(trial, str(checkpoints))
    training.advance(1e9)
    return untimed(training.history)


@pytest.mark.parametrize("name", TRIALS)
def test_resuming_changes_nothing(name, tmp_path):
    trial = trial_for(name)
    for _ in range(EPOCHS):
        resumed = Training(trial, str(tmp_path / "resumed"))
        resumed.advance(0)
    whole = in_one_go(trial, tmp_path / "whole")
    assert len(whole) == EPOCHS
    pd.testing.assert_frame_equal(untimed(resumed.history), whole, check_exact=True)


@pytest.mark.parametrize("name", ["trpo", "sac-lag", "torch", "a Gymnasium task"])
def test_another_seed_gives_other_metrics(name, tmp_path):
    trial = trial_for(name)
    first = in_one_go(trial, tmp_path / "first")
    other = in_one_go(dataclasses.replace(trial, seed=1), tmp_path / "other")
    assert other.action_std[0] != first.action_std[0]
