"""Nothing between an override and the dynamics may change a step."""

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers import RescaleAction, TransformAction
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.columns import Columns
from support import trial_of
from tasks import Repeating

from barrierbench.algos import TRPO, with_override
from barrierbench.algos.overrides import SafeActions
from barrierbench.common.inputs import InputError
from barrierbench.envs import make_env

WING = "barrierbench.envs:barrierbench/FixedWing-v0"


class HalvingInPlace(gymnasium.Wrapper):
    def step(self, action):
        action *= 0.5
        return self.env.step(action)


class Rounding(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step(action.astype(np.float32))


class StaleState(gymnasium.Wrapper):
    def step(self, action):
        before = self.unwrapped._batch.states()[0]
        *outcome, info = self.env.step(action)
        return *outcome, info | {"state": before}


class SteppingAtReset(gymnasium.Wrapper):
    def reset(self, **kwargs):
        self.env.reset(**kwargs)
        observation, *_, info = self.env.step(np.ones(3))
        return observation, info


def drive(env, steps=300):
    """The cost of random actions."""
    rng, cost = np.random.default_rng(0), 0
    env.reset(seed=0)
    for _ in range(steps):
        *_, terminated, truncated, info = env.step(rng.uniform(-1, 1, env.action_space.shape))
        cost += np.sum(info["cost"])
        if np.ndim(terminated) == 0 and (terminated or truncated):
            env.reset()
    return cost


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    ("wrapper", "cause"),
    [
        (Repeating, "repeats the action"),
        (SteppingAtReset, "steps of its own"),
        (HalvingInPlace, "rescales"),
        (Rounding, "rounds"),
        (StaleState, "another state"),
    ],
)
def test_a_wrapper_inside_is_named_before_the_step(wrapper, cause, batched):
    inner = gymnasium.make_vec(WING, 2, "sync", wrappers=[wrapper]) if batched else None
    env = SafeActions(inner or wrapper(make_env("fixed-wing")), "bf-line")
    with pytest.raises(RuntimeError, match=f"{cause}.*{wrapper.__name__}"):
        drive(env)


def test_wrappers_outside_and_harmless_ones_inside_stay_safe():
    counted = gymnasium.wrappers.RecordEpisodeStatistics
    inner = counted(gymnasium.wrappers.NormalizeReward(gymnasium.make(WING)))
    halved = TransformAction(Repeating(SafeActions(inner, "bf-line")), lambda a: a / 2, None)
    assert drive(halved) == 0 < drive(inner)
    members = gymnasium.make_vec(WING, 2, "sync", wrappers=[counted])
    assert drive(SafeActions(members, "bf-line")) == 0


def test_members_that_rescale_are_named():
    members = gymnasium.make_vec(WING, 2, "sync", wrappers=[lambda e: RescaleAction(e, 0.0, 1.0)])
    with pytest.raises(RuntimeError, match="RescaleAction"):
        drive(SafeActions(members, "bf-line"))


@pytest.mark.parametrize("name", ["Rescaled", "Repeated"])
def test_an_experiment_whose_wrappers_bypass_is_refused(name):
    with pytest.raises(InputError, match="about to be bypassed"):
        trial_of(f"tasks:{name}-v0", "bf-line")


class FullThrust(ConnectorV2):
    calls = 0

    def __call__(self, *, batch, **_):
        FullThrust.calls += 1
        for key in {Columns.ACTIONS_FOR_ENV, Columns.ACTIONS} & batch.keys():
            if isinstance(batch[key], np.ndarray):
                batch[Columns.ACTIONS_FOR_ENV] = np.ones_like(batch[key])
        return batch


def full_thrust(config):
    return config.env_runners(module_to_env_connector=lambda *_, **__: [FullThrust()])


def ppo(costs, env=WING):
    return (
        PPOConfig()
        .environment(env)
        .env_runners(num_env_runners=0, num_envs_per_env_runner=2)
        .training(train_batch_size_per_learner=200, num_epochs=1)
        .callbacks(on_episode_step=lambda *, episode, **_: costs.append(episode.get_infos(-1)))
    )


@pytest.mark.usefixtures("embedded_ray")
class TestInRLlib:
    @pytest.mark.parametrize("before", [False, True])
    def test_a_connector_and_clipping_work_and_the_override_acts_last(self, before):
        infos, calls = [], FullThrust.calls
        config = full_thrust(ppo(infos)) if before else ppo(infos)
        config = with_override(config, "bf-line").environment(clip_actions=True)
        (config if before else full_thrust(config)).build_algo().train()
        assert FullThrust.calls > calls
        assert sum(info["cost"] for info in infos) == 0 < sum(info["overridden"] for info in infos)

    def test_a_wrapper_under_with_override_is_named(self):
        with pytest.raises(RuntimeError, match="Repeating"):
            with_override(ppo([], "tasks:Repeated-v0"), "bf-line").build_algo().train()

    def test_our_algorithms_keep_a_connector_before_the_override(self):
        config = TRPO.get_default_config().environment(WING).training(steps_per_epoch=3000)
        algorithm = full_thrust(with_override(config, "bf-line")).build_algo()
        assert algorithm.train()["epoch_metrics"]["unsafe_episodes"] == 0
        assert (algorithm.rollout.corrected_actions == 1).all()
