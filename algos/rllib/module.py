"""The RLlib module that holds an algorithm's networks."""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import MultiDiscrete
from ray.rllib.core.columns import Columns
from ray.rllib.core.distribution.torch.torch_distribution import (
    TorchDiagGaussian,
    TorchMultiCategorical,
)
from ray.rllib.core.rl_module.torch import TorchRLModule

from ...envs.system import Array
from ...inputs import InputError
from ..networks.modules import Critic
from ..networks.normaliser import Normaliser
from ..networks.policies import CategoricalPolicy, GaussianPolicy
from ..seeding import stream

_MUST_MATCH = ("policy.", "normaliser.")


class ActorCritic(TorchRLModule):
    """A policy and a reward critic. Subclasses add networks in `setup`."""

    def setup(self) -> None:
        self.settings = self.model_config["settings"]
        self.rng = stream(self.model_config["seed"], "networks")
        self.observation_size = int(np.prod(self.observation_space.shape))
        self.action_size = int(np.prod(self.action_space.shape))
        self.policy: Any
        if isinstance(self.action_space, MultiDiscrete):
            choices = self.action_space.nvec
            sizes = self.sizes(self.observation_size, int(choices.sum()))
            self.policy = CategoricalPolicy(sizes, self.rng, choices)
            self.action_dist_cls = TorchMultiCategorical.get_partial_dist_cls(
                input_lens=choices.tolist()
            )
        else:
            sizes = self.sizes(self.observation_size, self.action_size)
            self.policy = GaussianPolicy(sizes, self.rng, self.settings.initial_log_std)
            self.action_dist_cls = TorchDiagGaussian
        self.critic = Critic(self.sizes(self.observation_size), self.rng)
        normalises = self.settings.normalise_observations
        self.normaliser = Normaliser(self.observation_size) if normalises else None

    def set_state(self, state: Any) -> None:
        own = {name: tuple(array.shape) for name, array in self.state_dict().items()}
        unfit = [name for name in own.keys() & state.keys() if own[name] != np.shape(state[name])]
        unfit += [name for name in own.keys() ^ state.keys() if name.startswith(_MUST_MATCH)]
        if unfit:
            raise InputError(
                f"the checkpoint's {min(unfit)} does not fit: it was made with other spaces (env, "
                "env_config), hidden_size, hidden_layers or normalise_observations"
            )
        super().set_state(state)

    def inputs(self, observations: Array) -> Array:
        """Rows of flat observations, as the networks take them."""
        return self.normaliser(observations) if self.normaliser else observations

    def sizes(self, inputs: int, outputs: int = 1) -> list[int]:
        return [inputs, *[self.settings.hidden_size] * self.settings.hidden_layers, outputs]

    def _forward(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Any]:
        """RLlib's usual entry. The columnar runner skips the tensors and calls `policy.predict`."""
        means = self.policy(
            self.inputs(np.asarray(batch[Columns.OBS]).reshape(-1, self.observation_size))
        )
        if len(self.policy.choices):
            return {Columns.ACTION_DIST_INPUTS: means}
        log_stds = self.policy.log_std.expand_as(means)
        return {Columns.ACTION_DIST_INPUTS: torch.cat([means, log_stds], dim=-1)}
