"""What `speed` compares with: other libraries on our natively batched environments."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.env.single_agent_env_runner import SingleAgentEnvRunner
from sb3_contrib import TRPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from barrierbench.algos.settings import PPOSettings, SACSettings, Settings
from barrierbench.envs.adapters.gym_env import GYM_IDS, make_vector_env
from barrierbench.envs.system import Array


class _BatchedForSB3(VecEnv):
    """Thirty single environments would slow SB3 down through no fault of its own."""

    def __init__(self, name: str, count: int) -> None:
        self._env = env = make_vector_env(name, count, autoreset_mode="Disabled")
        super().__init__(count, env.single_observation_space, env.single_action_space)

    def reset(self) -> Array:
        return self._env.reset(seed=0)[0]

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, _ = self._env.step(self._actions)
        ended = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in ended]
        for index in np.flatnonzero(ended):
            infos[index]["terminal_observation"] = observations[index]
            infos[index]["TimeLimit.truncated"] = not terminated[index]
        return self._env.reset_ended()[0] if ended.any() else observations, rewards, ended, infos

    def close(self) -> None:
        self._env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self._env, attr_name)] * self.num_envs

    def _unused(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("training does not call this")

    set_attr = env_method = env_is_wrapped = _unused


def sb3_trpo(env: str, settings: Settings) -> Callable[[], object]:
    """One epoch of sb3-contrib's TRPO. Its default networks are ours: separate, 64×64, tanh."""
    count, steps = settings.environments, settings.steps_per_epoch
    model = TRPO(
        "MlpPolicy", _BatchedForSB3(env, count), n_steps=steps // count, seed=0, device="cpu"
    )
    model.set_logger(Logger(None, []))
    return lambda: model.learn(steps, reset_num_timesteps=False)


def sb3_ppo(env: str, settings: PPOSettings) -> Callable[[], object]:
    """One epoch of Stable-Baselines3's PPO, with our settings."""
    count, steps = settings.environments, settings.steps_per_epoch
    model = PPO(
        "MlpPolicy",
        _BatchedForSB3(env, count),
        n_steps=steps // count,
        learning_rate=settings.learning_rate,
        batch_size=settings.minibatch,
        n_epochs=settings.passes,
        gamma=settings.discount,
        gae_lambda=settings.gae_lambda,
        clip_range=settings.clip_range,
        seed=0,
        device="cpu",
    )
    model.set_logger(Logger(None, []))
    return lambda: model.learn(steps, reset_num_timesteps=False)


def sb3_sac(env: str, settings: SACSettings) -> Callable[[], object]:
    """One epoch of Stable-Baselines3's SAC, with our settings."""
    count, steps = settings.environments, settings.steps_per_epoch
    # Stable-Baselines3 makes `gradient_steps` updates after every `train_freq` steps of all its
    # environments. Both are integers, so a rate of 0.4 becomes two updates after every five steps.
    updates_per_batch_step = Fraction(settings.updates_per_step * count).limit_denominator(100)
    model = SAC(
        "MlpPolicy",
        _BatchedForSB3(env, count),
        learning_rate=settings.learning_rate,
        buffer_size=settings.buffer_steps,
        learning_starts=settings.warmup_steps,
        batch_size=settings.minibatch,
        tau=settings.target_rate,
        gamma=settings.discount,
        train_freq=updates_per_batch_step.denominator,
        gradient_steps=updates_per_batch_step.numerator,
        n_steps=settings.return_steps,
        policy_kwargs={"net_arch": [settings.hidden_size] * settings.hidden_layers},
        seed=0,
        device="cpu",
    )
    model.set_logger(Logger(None, []))
    return lambda: model.learn(steps, reset_num_timesteps=False)


def stock_runner(env: str, settings: Settings) -> Callable[[], object]:
    """One epoch's sampling, and no learning, by RLlib's own env runner."""
    config = PPOConfig().environment(GYM_IDS[env])
    config.env_runners(
        num_envs_per_env_runner=settings.environments, gym_env_vectorize_mode="vector_entry_point"
    )
    config.rl_module(
        model_config={"fcnet_hiddens": [settings.hidden_size] * settings.hidden_layers}
    )
    runner = SingleAgentEnvRunner(config=config)
    return lambda: runner.sample(num_timesteps=settings.steps_per_epoch)
