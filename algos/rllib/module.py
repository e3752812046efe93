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

from ...common.inputs import InputError
from ...envs.system import Array
from ..networks.modules import Critic, Network
from ..networks.normaliser import Normaliser
from ..networks.policies import CategoricalPolicy, GaussianPolicy
from ..seeding import stream

_MUST_MATCH = ("policy.", "normaliser.")


class PolicyModule(TorchRLModule):
    """What the runner needs: a `policy`, and the inputs for it. `setup` makes the networks."""

    policy: Any

    def setup(self) -> None:
        self.settings = self.model_config["settings"]
        self.rng = stream(self.model_config["seed"], "networks")
        self.observation_size = int(np.prod(self.observation_space.shape))
        self.action_size = int(np.prod(self.action_space.shape))
        normalises = getattr(self.settings, "normalise_observations", False)
        self.normaliser = Normaliser(self.observation_size) if normalises else None

    def require_fit(self) -> None:
        """Raises if a subclass has put in a network that the learner cannot train."""

    def misfits(self, state: Any) -> list[str]:
        """The names of the arrays that keep a saved state from fitting this module."""
        shapes = {name: tuple(array.shape) for name, array in self.state_dict().items()}
        shared = shapes.keys() & state.keys()
        names = [name for name in shared if shapes[name] != np.shape(state[name])]
        names += [name for name in shapes.keys() ^ state.keys() if name.startswith(_MUST_MATCH)]
        return sorted(names)

    def set_state(self, state: Any) -> None:
        if misfits := self.misfits(state):
            raise InputError(
                f"the checkpoint's {misfits[0]} does not fit: it was made with other spaces "
                "(env, env_config), hidden_size, hidden_layers or normalise_observations"
            )
        super().set_state(state)

    def inputs(self, observations: Array, learn: bool = False) -> Array:
        """Rows of flat observations, as the networks take them. With `learn`, the normaliser adds
        them to its statistics."""
        if self.normaliser:
            return self.normaliser(observations, learn)
        return np.asarray(observations, np.float32)

    def sizes(self, inputs: int, outputs: int = 1) -> list[int]:
        return [inputs, *[self.settings.hidden_size] * self.settings.hidden_layers, outputs]


class ActorCritic(PolicyModule):
    """A policy and a reward critic. Subclasses add networks in `setup`."""

    def setup(self) -> None:
        super().setup()
        if isinstance(self.action_space, MultiDiscrete):
            choices = self.action_space.nvec
            self.policy = self.categorical_policy(choices)
            self.action_dist_cls = TorchMultiCategorical.get_partial_dist_cls(
                input_lens=choices.tolist()
            )
        else:
            self.policy = self.gaussian_policy()
            self.action_dist_cls = TorchDiagGaussian
        self.critic = self.new_critic()

    def categorical_policy(self, choices: Array) -> Any:
        sizes = self.sizes(self.observation_size, int(choices.sum()))
        return CategoricalPolicy(sizes, self.rng, choices)

    def gaussian_policy(self) -> Any:
        sizes = self.sizes(self.observation_size, self.action_size)
        return GaussianPolicy(sizes, self.rng, self.settings.initial_log_std)

    def new_critic(self) -> Any:
        return Critic(self.sizes(self.observation_size), self.rng)

    def require_fit(self) -> None:
        is_discrete = isinstance(self.action_space, MultiDiscrete)
        outputs = int(self.action_space.nvec.sum()) if is_discrete else self.action_size
        wanted = {"policy": (CategoricalPolicy if is_discrete else GaussianPolicy, outputs)}
        critics = {"critic", "cost_critic"} & dict(self.named_children()).keys()
        for name, (kind, count) in (wanted | dict.fromkeys(critics, (Critic, 1))).items():
            network = getattr(self, name)
            sizes = network.sizes if isinstance(network, kind) else [0, 0]
            has_ends = (sizes[0], sizes[-1]) == (self.observation_size, count)
            is_plain = type(network).forward is Network.forward
            if not (has_ends and len(set(sizes[1:-1])) == 1 and is_plain):
                raise InputError(
                    f"the {name} of {type(self).__name__} does not fit: this learner trains only a "
                    f"{kind.__name__} with {self.observation_size} inputs, {count} outputs and "
                    "hidden layers of one width. For any other network, subclass TorchPPO"
                )

    def _forward(self, batch: dict[str, Any], **kwargs: Any) -> dict[str, Any]:
        """RLlib's usual entry. The columnar runner skips the tensors and calls `policy.predict`."""
        means = self.policy(
            self.inputs(np.asarray(batch[Columns.OBS]).reshape(-1, self.observation_size))
        )
        if len(self.policy.choices):
            return {Columns.ACTION_DIST_INPUTS: means}
        log_stds = self.policy.log_std.expand_as(means)
        return {Columns.ACTION_DIST_INPUTS: torch.cat([means, log_stds], dim=-1)}
